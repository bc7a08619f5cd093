//! Tests of the ring crate, a module a topic. Random cases use a fixed seed, so every run is alike.

mod agreement;
mod attributes;
mod keys;
mod placement;
mod reads;
mod records;
mod rings;
mod spans;
mod states;
mod strategies;
mod versions;
