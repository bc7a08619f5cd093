//! Variants on disk. It is only a cache: any file may be missing or damaged, and nothing is synced.
//!
//! The folder is listed at the start, and once more after an upgrade.
//! A file's modification time says when it was made, and
//! its access time when it was last read.

use std::collections::HashSet;
use std::fs::{self, DirBuilder, File, FileTimes};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant, SystemTime};

use bytes::Bytes;
use parking_lot::Mutex;
use thumbring_protocol::time::now_micros;
use thumbring_render::Format;
use tokio::sync::{Notify, Semaphore};
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use xxhash_rust::xxh3::xxh3_64;

use super::Variant;
use super::index::{Index, Item, Name};
use crate::config::Capacity;
use crate::metrics::METRICS;

const FORMAT: u8 = 1;
/// The format number, the picture's place in [`Format::ALL`], and its checksum.
const TRAILER_BYTES: usize = 10;
const DRAFT_PREFIX: &str = "thumbring-draft-";
/// A disk that hangs may hold this many threads, and each request for this long.
const DISK_THREADS: usize = 8;
const PATIENCE: Duration = Duration::from_secs(1);
/// By then a proxy that this one takes over from has stopped writing here.
const HANDOVER: Duration = Duration::from_secs(90);
const LANES: usize = 16_384;

pub struct Folder {
    root: PathBuf,
    limit: u64,
    max_age: Duration,
    state: Mutex<State>,
    /// Has no permits until the folder has been listed.
    disk: Arc<Semaphore>,
    has_doomed: Notify,
    is_failing: AtomicBool,
}

struct State {
    index: Index,
    /// Counts purges by position, so that a render which one overtook is not stored.
    purges: Vec<u32>,
    /// Until the folder has been listed, the positions that were purged.
    purged_early: Option<HashSet<u64>>,
}

/// Where a variant is, or will be unless its key is purged first.
pub struct Place {
    folder: Arc<Folder>,
    name: Name,
    purges: u32,
}

impl Folder {
    /// `None` if the settings turn it off.
    pub fn new(capacity: &Capacity) -> Option<Arc<Self>> {
        let folder = Self {
            root: capacity.folder.clone(),
            limit: Some(capacity.disk.0).filter(|&limit| limit > 0)?,
            max_age: capacity.max_age,
            state: Mutex::new(State {
                index: Index::default(),
                purges: vec![0; LANES],
                purged_early: Some(HashSet::new()),
            }),
            disk: Arc::new(Semaphore::new(0)),
            has_doomed: Notify::new(),
            is_failing: AtomicBool::new(false),
        };
        Some(Arc::new(folder))
    }

    /// Lists the folder, then removes what is purged or too old, for as long as the proxy runs.
    pub async fn keep(self: Arc<Self>, takes_over: bool) {
        let mut listing_due = Some(Instant::now());
        let mut second_listing = takes_over.then(|| Instant::now() + HANDOVER);
        loop {
            let (folder, lists) = (
                Arc::clone(&self),
                listing_due.is_some_and(|at| at <= Instant::now()),
            );
            if lists {
                listing_due = second_listing.take();
            }
            let _ = spawn_blocking(move || {
                if lists {
                    folder.list();
                }
                folder.tidy();
            })
            .await;
            let _ = timeout(Duration::from_secs(1), self.has_doomed.notified()).await;
        }
    }

    /// Drops every variant of the key at this position.
    pub fn forget(&self, position: u64) {
        let state = &mut *self.state.lock();
        let purges = &mut state.purges[position as usize % LANES];
        *purges = purges.wrapping_add(1);
        if let Some(early) = state.purged_early.as_mut().filter(|it| it.len() < 1 << 20) {
            early.insert(position);
        }
        state.index.doom_position(position);
        if !state.index.doomed.is_empty() {
            self.has_doomed.notify_one();
        }
    }

    pub fn place(self: &Arc<Self>, name: Name) -> Place {
        Place {
            folder: Arc::clone(self),
            name,
            purges: self.state.lock().purges[name.position as usize % LANES],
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
    fn list(&self) {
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
        if let Some(purged) = state.purged_early.take() {
            purged
                .into_iter()
                .for_each(|it| state.index.doom_position(it));
            self.disk.add_permits(DISK_THREADS);
        }
    }

    fn tidy(&self) {
        let mut state = self.state.lock();
        state.index.trim(self.limit, self.oldest_allowed());
        let (doomed, (files, bytes)) =
            (std::mem::take(&mut state.index.doomed), state.index.size());
        METRICS.variants.disk_files.set(files as i64);
        METRICS.variants.disk_bytes.set(bytes as i64);
        drop(state);
        for name in doomed {
            let _ = fs::remove_file(self.path_of(name));
        }
    }

    fn read(&self, name: Name) -> Option<Variant> {
        if !self
            .state
            .lock()
            .index
            .touch(name, now_micros(), self.oldest_allowed())
        {
            return None;
        }
        // One that is missing or damaged stays listed, since it is about to be written again.
        let (mut file, mut bytes) = (File::open(self.path_of(name)).ok()?, Vec::new());
        file.read_to_end(&mut bytes).ok()?;
        let _ = file.set_times(FileTimes::new().set_accessed(SystemTime::now()));
        decode(bytes)
    }

    fn write(&self, place: &Place, variant: &Variant) -> io::Result<()> {
        let (name, length) = (place.name, (variant.bytes.len() + TRAILER_BYTES) as u64);
        if length > self.limit {
            return Ok(());
        }
        let path = self.path_of(name);
        let parent = path.parent().unwrap_or(&self.root);
        // Private, since some originals are.
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(parent)?;
        let mut draft = tempfile::Builder::new()
            .prefix(DRAFT_PREFIX)
            .tempfile_in(parent)?;
        draft.write_all(&variant.bytes)?;
        draft.write_all(&trailer(variant))?;
        draft.persist(&path)?;

        let (mut state, now) = (self.state.lock(), now_micros());
        state.index.insert(
            name,
            Item {
                length,
                made: now,
                used: now,
            },
        );
        if state.purges[name.position as usize % LANES] != place.purges {
            state.index.doom(name);
        }
        drop(state);
        self.tidy();
        Ok(())
    }
}

impl Place {
    pub async fn read(&self) -> Option<Variant> {
        let (folder, name) = (Arc::clone(&self.folder), self.name);
        on_disk(&self.folder.disk, move || folder.read(name)).await?
    }

    pub async fn write(self, variant: Variant) {
        let folder = Arc::clone(&self.folder);
        let written = on_disk(&folder.disk, move || self.folder.write(&self, &variant)).await;
        let problem = written.unwrap_or(Err(io::ErrorKind::TimedOut.into())).err();
        METRICS
            .variants
            .disk_errors
            .inc_by(problem.is_some().into());
        let was_failing = folder.is_failing.swap(problem.is_some(), Relaxed);
        if let Some(error) = problem.filter(|_| !was_failing) {
            tracing::warn!(
                "variants cannot be kept in {}: {error}",
                folder.root.display()
            );
        }
    }
}

async fn on_disk<T: Send + 'static>(
    disk: &Arc<Semaphore>,
    work: impl FnOnce() -> T + Send + 'static,
) -> Option<T> {
    let done = timeout(PATIENCE, async {
        let permit = Arc::clone(disk).acquire_owned().await.ok()?;
        spawn_blocking(move || (work(), permit).0).await.ok()
    });
    done.await.ok()?
}

fn trailer(variant: &Variant) -> Vec<u8> {
    let format = Format::ALL.iter().position(|&it| it == variant.format);
    let checksum = xxh3_64(&variant.bytes).to_le_bytes();
    [&[FORMAT, format.unwrap_or_default() as u8], &checksum[..]].concat()
}

fn decode(mut bytes: Vec<u8>) -> Option<Variant> {
    let found = bytes.split_off(bytes.len().checked_sub(TRAILER_BYTES)?);
    let variant = Variant {
        format: *Format::ALL.get(usize::from(found[1]))?,
        bytes: Bytes::from(bytes),
    };
    (trailer(&variant) == found).then_some(variant)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_format_1_file_opens_whole_and_a_damaged_one_does_not() {
        let file = b"abc\x01\x02\x50\x39\x2f\x89\x94\x5f\xaf\x78";
        let variant = decode(file.to_vec()).unwrap();
        assert_eq!(
            (variant.format, &variant.bytes[..]),
            (Format::Webp, &b"abc"[..])
        );
        for length in 0..file.len() {
            assert!(decode(file[..length].to_vec()).is_none());
        }
        assert!(decode([b"abd", &file[3..]].concat()).is_none());
    }
}
