//! What outlives a rebuild of the index: the settings, the locks, and whether records were lost.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::time::UNIX_EPOCH;

use parking_lot::{Mutex, MutexGuard};
use thumbring_ring::Record;

use super::index::Budget;
use super::segment::LOST_RECORDS;
use super::segment::manifest::Manifest;
use super::segment::record::MAX_DATA_BYTES;
use crate::directory::SEGMENTS;
use crate::disk::{Disk, FileHandle, if_found};
use crate::error::Error;
use crate::hashed::engine::Hashed;

const STRIPE_BITS: u32 = 12;
const MIN_SEGMENT_BYTES: u64 = 64 * 1024;
/// Offsets have 32 bits, and a segment may run over its size by one record.
const MAX_SEGMENT_BYTES: u64 = 1 << 30;

/// The settings of format 2. A store in format 1 keeps them for its upgrade.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Packing {
    /// A file of up to this many bytes goes into a segment. With 0, not even a tombstone does.
    pub pack_under: u64,
    /// The memory that the index may use.
    pub index_cache: u64,
    /// A segment is sealed at about this size. The store lowers it to fit a small disk or reserve.
    pub segment_bytes: u64,
}

impl Packing {
    /// The highest `pack_under`. The store treats a higher value as this one.
    pub const MAX_PACK_UNDER: u64 = MAX_DATA_BYTES;
}

impl Default for Packing {
    fn default() -> Self {
        Self {
            pack_under: 1 << 20,
            index_cache: 64 << 20,
            segment_bytes: 64 << 20,
        }
    }
}

pub(crate) struct Context {
    /// Keeps the large files, and owns the quarantine, the ballast and `tmp/`.
    pub hashed: Arc<Hashed>,
    pub disk: Arc<dyn Disk>,
    pub root: PathBuf,
    /// `segments/`, as it was when the store opened.
    pub folder: FileHandle,
    pub budget: Budget,
    pub segment_bytes: u64,
    pack_under: u64,
    /// How many snapshots are being made.
    pub freezes: Arc<AtomicUsize>,
    pub rebuilds: AtomicU64,
    /// A failed sync has undone removals, and no call to sync them has said so yet.
    pub has_lost_removals: AtomicBool,
    has_lost_records: AtomicBool,
    /// Whoever changes a key's file in the hashed folders, or moves its record to quarantine, holds
    /// the key's stripe. Stripes are locked in order, and before the log.
    stripes: Vec<Mutex<()>>,
}

impl Context {
    pub fn open(hashed: &Arc<Hashed>, packing: Packing) -> io::Result<Self> {
        let (disk, root) = (Arc::clone(hashed.disk()), hashed.root().to_owned());
        let path = root.join(SEGMENTS);
        disk.create_dir_all(&path)?;
        disk.sync_folder(&root)?;
        Manifest::clear_drafts(&*disk, &root)?;
        let folder = disk.open(&path)?;
        // On a full disk, compaction writes the new segment into the reserve.
        let fits_reserve = Some(hashed.reserve() / 2).filter(|&bytes| bytes > 0);
        let fits = (folder.space()?.total_bytes / 64).min(fits_reserve.unwrap_or(u64::MAX));
        Ok(Self {
            hashed: Arc::clone(hashed),
            budget: Budget::of(packing.index_cache),
            segment_bytes: packing
                .segment_bytes
                .min(fits.clamp(MIN_SEGMENT_BYTES, MAX_SEGMENT_BYTES)),
            pack_under: packing.pack_under.min(Packing::MAX_PACK_UNDER),
            freezes: Arc::default(),
            rebuilds: AtomicU64::new(0),
            has_lost_removals: AtomicBool::new(false),
            has_lost_records: if_found(disk.metadata(&path.join(LOST_RECORDS)))?
                .is_some()
                .into(),
            stripes: (0..1 << STRIPE_BITS).map(|_| Mutex::default()).collect(),
            folder,
            disk,
            root,
        })
    }

    pub fn packs(&self, record: &Record) -> bool {
        self.pack_under > 0 && record.length <= self.pack_under
    }

    pub fn place(&self) -> (&dyn Disk, &Path) {
        (&*self.disk, &self.root)
    }

    /// Milliseconds since 1970.
    pub fn now(&self) -> u64 {
        let since = self.disk.now().duration_since(UNIX_EPOCH);
        since.unwrap_or_default().as_millis() as u64
    }

    pub fn is_frozen(&self) -> bool {
        self.freezes.load(Ordering::Acquire) > 0
    }

    /// Whether `segments/` is still the folder that the store opened.
    pub fn is_in_place(&self) -> io::Result<bool> {
        let (found, opened) = (
            self.disk.metadata(&self.root.join(SEGMENTS)),
            self.folder.metadata()?,
        );
        Ok(if_found(found)?
            .is_some_and(|it| (it.device, it.inode) == (opened.device, opened.inode)))
    }

    pub fn sync_folder(&self) -> io::Result<()> {
        self.hashed
            .durably(&self.root.join(SEGMENTS), || self.folder.sync_all())
    }

    pub fn lock_stripe(&self, position: u64) -> MutexGuard<'_, ()> {
        self.stripes[stripe_of(position)].lock()
    }

    pub fn lock_stripes(&self, positions: impl Iterator<Item = u64>) -> Vec<MutexGuard<'_, ()>> {
        let mut stripes: Vec<_> = positions.map(stripe_of).collect();
        stripes.sort_unstable();
        stripes.dedup();
        stripes
            .into_iter()
            .map(|at| self.stripes[at].lock())
            .collect()
    }

    pub fn has_lost_records(&self) -> bool {
        self.has_lost_records.load(Ordering::Acquire)
    }

    /// The evidence of a loss goes with the next manifest, so this must succeed before that is saved.
    pub fn note_lost_records(&self, why: &str) -> Result<(), Error> {
        tracing::error!(
            "records are lost from {}: {why}",
            self.root.join(SEGMENTS).display()
        );
        self.has_lost_records.store(true, Ordering::Release);
        self.hashed
            .with_ballast(|| Ok(self.disk.write(&self.lost_records(), &[])?))?;
        Ok(self.sync_folder()?)
    }

    pub fn forget_lost_records(&self) -> Result<(), Error> {
        if_found(self.disk.remove_file(&self.lost_records()))?;
        self.sync_folder()?;
        self.has_lost_records.store(false, Ordering::Release);
        Ok(())
    }

    fn lost_records(&self) -> PathBuf {
        self.root.join(SEGMENTS).join(LOST_RECORDS)
    }
}

fn stripe_of(position: u64) -> usize {
    (position >> (64 - STRIPE_BITS)) as usize
}
