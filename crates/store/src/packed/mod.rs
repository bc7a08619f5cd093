//! The packed engine.

#[allow(dead_code)]
mod tree;
