//! Catching a node in the middle of a compaction, and counting what compaction has freed.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use crate::{Cluster, Disk};

/// A small segment's copy lasts about as long as one sync.
const POLL_EVERY: Duration = Duration::from_micros(150);

/// How far a compaction has got.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    /// The new segment is in `tmp/`.
    Copying,
    /// The old segment has just been replaced or removed, and the index has yet to follow.
    Replacing,
}

impl Stage {
    /// Blocks until a compaction on this disk reaches this stage or the next, and returns which.
    /// `None` if there was no compaction within `limit`.
    pub fn catch(self, disk: &Disk, limit: Duration) -> Option<Self> {
        let inode = |path: &Path| fs::metadata(path).ok().map(|it| it.ino());
        let mut known = BTreeMap::<PathBuf, Option<u64>>::new();
        let deadline = Instant::now() + limit;
        while Instant::now() < deadline {
            for path in disk.segments() {
                known.entry(path).or_insert_with_key(|path| inode(path));
            }
            if known.iter().any(|(path, before)| inode(path) != *before) {
                return Some(Self::Replacing);
            }
            if self == Self::Copying && disk.temporary_files().iter().any(|it| is_copy(it)) {
                return Some(Self::Copying);
            }
            std::thread::sleep(POLL_EVERY);
        }
        None
    }
}

/// Whether a file begins like a segment of a later generation than the first.
fn is_copy(path: &Path) -> bool {
    let mut preamble = [0; 24];
    let read = File::open(path).and_then(|mut file| file.read_exact(&mut preamble));
    read.is_ok() && preamble.starts_with(b"THMBSG") && preamble[20..] != [0; 4]
}

/// What compaction has freed, over all the runs of all nodes. It misses what a node freed between
/// the last sample and its end.
#[derive(Default)]
pub struct Freed {
    /// By node and process id, since a counter begins anew with each process.
    runs: BTreeMap<(String, u32), u64>,
}

impl Freed {
    /// Reads every running node's counter. No node may be frozen.
    pub async fn sample(&mut self, cluster: &mut Cluster) {
        for id in cluster.nodes() {
            if cluster.is_running(&id) {
                let metrics = cluster.metrics(&id).await;
                let run = (id.clone(), cluster.process(&id).pid());
                let bytes = self.runs.entry(run).or_default();
                *bytes = (*bytes).max(metrics.total("thumbring_node_compacted_bytes_total"));
            }
        }
    }

    pub fn bytes(&self) -> u64 {
        self.runs.values().sum()
    }
}
