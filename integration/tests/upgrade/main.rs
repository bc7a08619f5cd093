//! The upgrade from format 1 to format 2.
//!
//! - `logic` runs clusters in this process, and `command` tests what the operator sees.
//! - `fixture` opens data directories that the first release wrote.
//! - `old_release` runs that release's own binary. Its tests are ignored, and `make test-upgrade`
//!   runs them.

mod command;
mod fixture;
mod logic;
mod old_release;
mod samples;

use std::fs;
use std::path::{Path, PathBuf};

use thumbring_integration::{Cluster, eventually};

const ABC: [&str; 3] = ["a", "b", "c"];

/// The formats of a node's `ring.json` and `marker.json`.
fn formats_of(cluster: &Cluster, id: &str) -> [Option<u64>; 2] {
    ["ring.json", "marker.json"].map(|name| cluster.disk(id).state_file(name)?["format"].as_u64())
}

async fn wait_for_format(cluster: &Cluster, ids: &[&str], format: u64) {
    for id in ids {
        eventually(&format!("{id} is in format {format}"), async || {
            let found = formats_of(cluster, id);
            (found == [Some(format); 2]).then_some(()).ok_or(found)
        })
        .await;
    }
}

/// The files at any depth under a folder of the real disk, in order.
fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let each = |path: PathBuf| match path.is_dir() {
        true => files_under(&path),
        false => vec![path],
    };
    let mut files: Vec<_> = entries.flat_map(|entry| each(entry.path())).collect();
    files.sort();
    files
}

/// How many files and tombstones a node keeps outside its segments.
fn unpacked(cluster: &Cluster, id: &str) -> usize {
    files_under(&cluster.disk(id).root().join("files")).len()
}

/// The binary of the first release.
fn old_binary() -> PathBuf {
    let path = std::env::var_os("THUMBRING_OLD_BIN");
    let path = PathBuf::from(path.expect("THUMBRING_OLD_BIN is not set; run `make test-upgrade`"));
    path.canonicalize()
        .unwrap_or_else(|error| panic!("{}: {error}", path.display()))
}
