//! `thumbring import`, `export` and `list`, against real clusters.

mod backups;
mod exclude;
mod export;
mod faults;
mod from_data;
mod hidden;
mod import;
mod moving;
mod objects;
mod round_trip;
mod support;

#[allow(dead_code, reason = "the edge tests use the rest")]
#[path = "../edge/mock.rs"]
mod mock;
#[allow(dead_code, reason = "the NGINX tests use the rest")]
#[path = "../nginx/support.rs"]
mod nginx;
