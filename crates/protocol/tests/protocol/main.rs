//! Tests of the parts of the protocol crate that need no network, a module a topic.

mod batch;
mod config;
mod config_errors;
mod events;
mod purges;
mod ring_file;
mod secrets;
mod support;
mod warnings;
