//! Tests of the parts of the protocol crate that need no socket, a module a topic.

mod batch;
mod client;
mod config;
mod config_errors;
mod events;
mod frames;
mod links;
mod mixed_releases;
mod purges;
mod ring_file;
mod secrets;
mod storage_settings;
mod support;
mod warnings;
