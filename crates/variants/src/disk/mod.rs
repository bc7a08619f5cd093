//! The disk cache of variants. Any file in it may be missing or damaged, and nothing is synced.
//!
//! The folder is scanned at the start, and once more after an upgrade. A file's modification time
//! says when it was made, and its access time when it was last read.
//!
//! - `index`: which files there are, and which to evict next
//! - `format`: what a file holds

mod format;
mod index;

use std::collections::HashSet;
use std::fs::{self, DirBuilder, File, FileTimes};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use thumbring_protocol::time::now_micros;
use tokio::sync::{Notify, Semaphore};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, timeout};

use crate::config::Capacity;
use crate::metrics::METRICS;
use crate::name::Name;
use crate::variant::Variant;
use index::{Index, Item};

const DRAFT_PREFIX: &str = "thumbring-draft-";
/// A disk that hangs can block this many threads.
const DISK_THREADS: usize = 8;
/// How long a request waits for the disk before it goes on without it.
const DISK_TIMEOUT: Duration = Duration::from_secs(1);
const EVICT_EVERY: Duration = Duration::from_secs(1);
/// After this long, the process that this one takes over from has stopped writing here.
const HANDOVER: Duration = Duration::from_secs(90);
const PURGE_COUNTERS: usize = 16_384;
const MAX_EARLY_PURGES: usize = 1 << 20;

pub struct DiskCache {
    root: PathBuf,
    limit: u64,
    max_age: Duration,
    state: Mutex<State>,
    /// One permit for each disk thread. There are none until the folder has been scanned.
    threads: Arc<Semaphore>,
    has_evicted: Notify,
    is_failing: AtomicBool,
}

struct State {
    index: Index,
    /// Counts purges by position, so that a render which a purge overtook is not kept.
    purge_counts: Vec<u32>,
    /// The positions that were purged before the first scan ended. `None` afterwards.
    early_purges: Option<HashSet<u64>>,
}

/// Where one variant is read from, or written to unless its key is purged first.
pub struct Entry {
    cache: Arc<DiskCache>,
    name: Name,
    purge_count: u32,
}

impl State {
    fn purge_count(&mut self, position: u64) -> &mut u32 {
        &mut self.purge_counts[position as usize % PURGE_COUNTERS]
    }
}

impl DiskCache {
    /// `None` if the settings turn it off.
    pub fn new(capacity: &Capacity) -> Option<Arc<Self>> {
        let cache = Self {
            root: capacity.folder.clone(),
            limit: Some(capacity.disk.0).filter(|&limit| limit > 0)?,
            max_age: capacity.max_age,
            state: Mutex::new(State {
                index: Index::default(),
                purge_counts: vec![0; PURGE_COUNTERS],
                early_purges: Some(HashSet::new()),
            }),
            threads: Arc::new(Semaphore::new(0)),
            has_evicted: Notify::new(),
            is_failing: AtomicBool::new(false),
        };
        Some(Arc::new(cache))
    }

    /// Scans the folder, and then keeps removing files that are purged or too old. Never returns.
    pub async fn maintain(self: &Arc<Self>, takes_over: bool) {
        let mut next_scan = Some(Instant::now());
        let mut second_scan = takes_over.then(|| Instant::now() + HANDOVER);
        loop {
            let is_scan_due = next_scan.is_some_and(|at| at <= Instant::now());
            if is_scan_due {
                next_scan = second_scan.take();
            }
            let cache = Arc::clone(self);
            let pass = spawn_blocking(move || {
                if is_scan_due {
                    cache.scan();
                }
                cache.evict();
            });
            let _ = pass.await;
            let _ = timeout(EVICT_EVERY, self.has_evicted.notified()).await;
        }
    }

    /// Drops every variant of the key at this position. The files are removed in the background.
    pub fn purge(&self, position: u64) {
        let state = &mut *self.state.lock();
        let count = state.purge_count(position);
        *count = count.wrapping_add(1);
        if let Some(early) = &mut state.early_purges
            && early.len() < MAX_EARLY_PURGES
        {
            early.insert(position);
        }
        state.index.evict_position(position);
        if !state.index.evicted.is_empty() {
            self.has_evicted.notify_one();
        }
    }

    /// Take the entry before the render starts, so that it notices a purge during the render.
    pub fn entry(self: &Arc<Self>, name: Name) -> Entry {
        Entry {
            cache: Arc::clone(self),
            name,
            purge_count: *self.state.lock().purge_count(name.position),
        }
    }

    fn subfolder(&self, first_byte: u8) -> PathBuf {
        self.root.join(format!("{first_byte:02x}"))
    }

    fn path_of(&self, name: Name) -> PathBuf {
        self.subfolder((name.position >> 56) as u8)
            .join(name.to_string())
    }

    fn oldest_allowed(&self) -> u64 {
        now_micros().saturating_sub(self.max_age.as_micros() as u64)
    }

    /// Files with other names are left alone, in case the setting names the wrong folder.
    fn scan(&self) {
        let micros = |seconds: i64, nanos: i64| {
            let time = seconds
                .saturating_mul(1_000_000)
                .saturating_add(nanos / 1000);
            time.clamp(0, now_micros() as i64) as u64
        };
        let folders = (0..=255).filter_map(|byte| fs::read_dir(self.subfolder(byte)).ok());
        for entry in folders.flatten().flatten() {
            let text = entry.file_name().into_string().unwrap_or_default();
            let Ok(file) = entry.metadata() else { continue };
            let item = Item {
                length: file.len(),
                made: micros(file.mtime(), file.mtime_nsec()),
                used: micros(file.atime(), file.atime_nsec()),
            };
            let is_abandoned =
                Duration::from_micros(now_micros().saturating_sub(item.made)) > HANDOVER;
            match Name::parse(&text) {
                Some(name) => self.state.lock().index.insert(name, item),
                None if text.starts_with(DRAFT_PREFIX) && is_abandoned => {
                    drop(fs::remove_file(entry.path()))
                }
                None => {}
            }
        }
        let state = &mut *self.state.lock();
        if let Some(purged) = state.early_purges.take() {
            for position in purged {
                state.index.evict_position(position);
            }
            self.threads.add_permits(DISK_THREADS);
        }
    }

    /// Applies the limits on age and size, and removes every evicted file from the disk.
    fn evict(&self) {
        let mut state = self.state.lock();
        state.index.trim(self.limit, self.oldest_allowed());
        let evicted = std::mem::take(&mut state.index.evicted);
        let (files, bytes) = state.index.size();
        METRICS.disk_files.set(files as i64);
        METRICS.disk_bytes.set(bytes as i64);
        drop(state);
        for name in evicted {
            let _ = fs::remove_file(self.path_of(name));
        }
    }

    fn read(&self, name: Name) -> Option<Variant> {
        let (now, oldest) = (now_micros(), self.oldest_allowed());
        if !self.state.lock().index.touch(name, now, oldest) {
            return None;
        }
        // A missing or damaged file stays in the index, since it is about to be written again.
        let (mut file, mut bytes) = (File::open(self.path_of(name)).ok()?, Vec::new());
        file.read_to_end(&mut bytes).ok()?;
        let _ = file.set_times(FileTimes::new().set_accessed(SystemTime::now()));
        format::decode(bytes)
    }

    fn write(&self, entry: &Entry, variant: &Variant) -> io::Result<()> {
        let name = entry.name;
        let length = (variant.bytes.len() + format::TRAILER_BYTES) as u64;
        if length > self.limit {
            return Ok(());
        }
        let path = self.path_of(name);
        let parent = path.parent().unwrap_or(&self.root);
        // Private, since some originals are private.
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(parent)?;
        let mut draft = tempfile::Builder::new()
            .prefix(DRAFT_PREFIX)
            .tempfile_in(parent)?;
        draft.write_all(&variant.bytes)?;
        draft.write_all(&format::trailer(variant))?;
        draft.persist(&path)?;

        let (mut state, now) = (self.state.lock(), now_micros());
        let item = Item {
            length,
            made: now,
            used: now,
        };
        state.index.insert(name, item);
        if *state.purge_count(name.position) != entry.purge_count {
            state.index.evict(name);
        }
        drop(state);
        self.evict();
        Ok(())
    }

    /// `None` if no thread finished the work within [`DISK_TIMEOUT`].
    async fn on_disk_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Option<T> {
        let done = timeout(DISK_TIMEOUT, async {
            let permit = Arc::clone(&self.threads).acquire_owned().await.ok()?;
            spawn_blocking(move || (work(), permit).0).await.ok()
        });
        done.await.ok()?
    }
}

impl Entry {
    pub async fn read(&self) -> Option<Variant> {
        let (cache, name) = (Arc::clone(&self.cache), self.name);
        self.cache.on_disk_thread(move || cache.read(name)).await?
    }

    /// Every failure is counted, but only the first of a series is logged.
    pub async fn write(self, variant: Variant) {
        let cache = Arc::clone(&self.cache);
        let written = cache.on_disk_thread(move || self.cache.write(&self, &variant));
        let written = written.await.unwrap_or(Err(io::ErrorKind::TimedOut.into()));
        METRICS.disk_errors.inc_by(written.is_err().into());
        let was_failing = cache.is_failing.swap(written.is_err(), Relaxed);
        if let Some(error) = written.err().filter(|_| !was_failing) {
            let root = cache.root.display();
            tracing::warn!("variants cannot be kept in {root}: {error}");
        }
    }
}
