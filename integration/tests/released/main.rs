//! Programs written against a release still compile.
//!
//! Each module uses every public item of one release, by its path and with its type. It also builds
//! a pattern for every field and variant, so a struct or enum that changes its shape fails too. The
//! compiler makes all the assertions, and there is nothing to run.

#![allow(
    dead_code,
    deprecated,
    drop_bounds,
    unused_imports,
    clippy::all,
    reason = "generated code"
)]

mod a24b16b;
