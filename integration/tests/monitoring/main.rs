//! The metrics say what happened, and the files in `deploy/` work on them in a real Prometheus.

mod dashboard;
mod exposition;
mod live;
mod nodes;
mod prometheus;
mod promql;
mod proxies;
mod support;
