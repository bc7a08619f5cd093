//! Tests of single values. Errors and warnings are tested on a real document, `nodes.yaml`, in the
//! protocol crate.

mod secrets;
mod values;
