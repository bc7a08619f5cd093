//! Tests of a whole cluster from the outside. They share one binary to keep link time low.

mod check;
mod commands;
mod config;
mod data_directory;
mod dev;
mod failover;
mod http;
mod in_process;
mod inbox;
mod large_files;
mod leaving;
mod names;
mod open_files;
mod parallel_writes;
mod ring;
mod secrets;
mod uploads;
mod versions;

use thumbring_integration::{Builder, Cluster};

const ABC: [&str; 3] = ["a", "b", "c"];

/// A cluster whose every read goes to the nodes. A cache hit would hide a failover that is broken.
fn uncached(nodes: usize) -> Builder {
    Cluster::of(nodes).proxy_yaml("cache: { memory: 0 }")
}
