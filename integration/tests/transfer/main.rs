//! `thumbring import`, `export` and `list`, against real clusters.

mod export;
mod faults;
mod from_data;
mod import;
mod round_trip;
mod support;
