//! The last record for each key in a directory's segments.

use std::collections::HashMap;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use thumbring_store::disk::Metadata;
use thumbring_store::offline::log::{Logged, replay};

use super::Disk;

/// A node would have to compact without a pause to use these up.
const MAX_ATTEMPTS: usize = 100;

/// The segments as of one moment.
pub(super) struct Log {
    /// By ring position.
    pub last: HashMap<u64, Logged>,
    segments: Vec<(PathBuf, Option<Metadata>)>,
}

/// The latest replay of each directory. Tests poll key by key, and a replay reads every record.
#[derive(Clone, Default)]
pub(crate) struct LogCache(Arc<Mutex<HashMap<PathBuf, Arc<Log>>>>);

impl Disk {
    /// Has every record that was written before the call. A directory in format 1 has none.
    pub(super) fn log(&self) -> Arc<Log> {
        let mut failure = None;
        for _ in 0..MAX_ATTEMPTS {
            let segments = self.segment_metadata();
            let known = self.logs.0.lock().get(&self.root).cloned();
            if let Some(log) = known.filter(|it| it.segments == segments) {
                return log;
            }
            let mut last = HashMap::new();
            let replayed = replay(self.filesystem(), &self.root, |logged| {
                last.insert(logged.key.position(), logged);
                Ok(())
            });
            let log = Arc::new(Log { last, segments });
            // Compaction may have dropped a record whose successor the replay did not reach.
            if replayed.is_ok() && !self.has_compacted_since(&log) {
                let mut cache = self.logs.0.lock();
                cache.insert(self.root.clone(), Arc::clone(&log));
                return log;
            }
            failure = replayed.err();
        }
        panic!("cannot replay {}: {failure:?}", self.root.display());
    }

    /// Whether a segment has been replaced or removed, so that the log's offsets are of no use.
    pub(super) fn has_compacted_since(&self, log: &Log) -> bool {
        let inode = |metadata: Option<Metadata>| metadata.map(|it| it.inode);
        let now = |path| self.filesystem().metadata(path).ok();
        (log.segments.iter()).any(|(path, then)| inode(now(path)) != inode(*then))
    }

    /// A change in place may leave a segment's length and even its times as they were.
    pub(super) fn forget_log(&self) {
        self.logs.0.lock().remove(&self.root);
    }

    fn segment_metadata(&self) -> Vec<(PathBuf, Option<Metadata>)> {
        let describe = |path: PathBuf| {
            let metadata = self.filesystem().metadata(&path).ok();
            (path, metadata)
        };
        self.segments().into_iter().map(describe).collect()
    }
}

impl fmt::Debug for LogCache {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("LogCache")
    }
}
