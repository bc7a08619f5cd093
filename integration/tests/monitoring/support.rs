//! Reading single series, and the repository's own files.

use std::fs;
use std::ops::RangeBounds;
use std::path::{Path, PathBuf};

use thumbring_integration::{CLUSTER, Cluster, Metrics, eventually};

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}

pub fn read(path: &str) -> String {
    fs::read_to_string(in_repository(path)).unwrap_or_else(|error| panic!("{path}: {error}"))
}

/// `series` is written as a scrape has it, with its labels in the order of their names.
pub fn value(metrics: &Metrics, series: &str) -> Option<f64> {
    let mut samples = metrics.0.lines().filter_map(|line| line.rsplit_once(' '));
    let (_, value) = samples.find(|(name, _)| *name == series)?;
    Some(value.parse().expect("a number"))
}

/// Waits until a process shows a series with a value in this range, and returns the value.
pub async fn shows(
    cluster: &Cluster,
    process: &str,
    series: &str,
    wanted: impl RangeBounds<f64>,
) -> f64 {
    let (from, to) = (wanted.start_bound(), wanted.end_bound());
    let what = format!("{process} shows {series} between {from:?} and {to:?}");
    eventually(&what, async || {
        let value = value(&cluster.metrics(process).await, series);
        value.filter(|value| wanted.contains(value)).ok_or(value)
    })
    .await
}

pub async fn shows_exactly(cluster: &Cluster, process: &str, series: &str, wanted: u64) {
    shows(cluster, process, series, wanted as f64..=wanted as f64).await;
}

/// Waits until a process has no such series.
pub async fn lacks(cluster: &Cluster, process: &str, series: &str) {
    eventually(&format!("{process} lacks {series}"), async || {
        value(&cluster.metrics(process).await, series).map_or(Ok(()), Err)
    })
    .await;
}

pub async fn post_malformed_event(cluster: &Cluster, id: &str) {
    let inbox = format!("{CLUSTER}:inbox:{id}");
    let words = ["XADD", &inbox, "*", "not", "an event"];
    cluster.redis::<String>(&words).await;
}
