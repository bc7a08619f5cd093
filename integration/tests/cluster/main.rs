//! Tests of a whole cluster from the outside. They share one binary to keep link time low.

mod commands;
mod config;
mod data_directory;
mod dev;
mod failover;
mod http;
mod inbox;
mod large_files;
mod names;
mod ring;
mod secrets;
mod uploads;
mod versions;

const ABC: [&str; 3] = ["a", "b", "c"];
