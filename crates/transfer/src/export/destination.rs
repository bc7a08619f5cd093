//! An export's folder with its manifest: what it lacks, and committing that. These calls block.
//!
//! This is a group commit. A batch's temporary files and manifest lines are synced together, and
//! only then are the files renamed. So even after a power cut, a file that has its name is whole
//! and is in the manifest.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags, openat};
use rustix::io::Errno;
use thumbring_protocol::time::now_millis;
use thumbring_ring::Key;

use super::dir::OPEN_FLAGS;
use super::temp::TempFile;
use super::tree::{Fingerprint, Tree};
use crate::catalog::{Catalog, CatalogWriter, Entry};
use crate::disk::checksum_of;
use crate::error::{Error, FileError};
use crate::format::{MANIFEST, META_DIR};
use crate::printable::{printable_bytes, printable_path};
use crate::progress::{Outcome, Progress};

const NOT_OURS: &str = "the file that was there is not as an export left it";
const OBJECTS_NOTE: &str = "note: some files are S3 objects. The export records which of them are \
                            private, but has no bucket settings, public ACLs, metadata or tags";

pub struct Destination {
    pub tree: Arc<Tree>,
    pub progress: Arc<Progress>,
    path: PathBuf,
    /// As it was when the folder was opened.
    manifest: Catalog,
    /// Adds lines to the manifest.
    appender: File,
    /// The positions of the keys that this run has added to the manifest.
    recorded: Mutex<HashSet<u64>>,
}

/// What the folder lacks of one version of a file.
pub enum Need {
    Nothing,
    /// The folder has a later version, or tombstone.
    Superseded,
    /// Only the manifest is behind.
    ManifestLine,
    Bytes(Existing),
}

/// What has the key's name in the folder now.
#[derive(Clone, Copy)]
pub enum Existing {
    /// It may be replaced, since an export wrote it or it has the same bytes.
    Replaceable(Fingerprint),
    /// A later version, which the source no longer has. This may be its last copy.
    Later,
    /// Nothing, or a file that is not as an export left it.
    Other,
}

/// A line for the manifest, and the change to the folder that goes with it.
pub struct Update {
    pub entry: Entry,
    pub change: Change,
}

pub enum Change {
    None,
    Place(TempFile, Existing),
    /// Sets aside the key's file, for this reason.
    Remove(&'static str),
}

impl Destination {
    pub fn open(path: &Path, tree: &Arc<Tree>, progress: &Arc<Progress>) -> Result<Self, Error> {
        let name = printable_path(&path.join(META_DIR).join(MANIFEST));
        let unusable = |error| Error::Failed(format!("cannot use {name}: {error}"));
        let (manifest, appender, damaged) = open_manifest(tree).map_err(unusable)?;
        if let Some(aside) = damaged {
            let aside = printable_path(&path.join(aside));
            progress.note(&name, format!("it had damaged lines; moved to {aside}"));
        }
        Ok(Self {
            tree: Arc::clone(tree),
            progress: Arc::clone(progress),
            path: path.to_owned(),
            manifest,
            appender,
            recorded: Mutex::default(),
        })
    }

    /// What the folder needs in order to have `entry`. A cluster's entry always wins. One node's
    /// copy `may_be_old`, and then it loses to a later version in the folder.
    pub fn need(&self, entry: &Entry, may_be_old: bool) -> io::Result<Need> {
        let known = self.manifest.find(&entry.key)?;
        // The folder's file `is_known` if it has the manifest's bytes, `is_same` if it has the
        // entry's bytes, and `is_dated` if it has the entry's time.
        let (mut is_known, mut is_same, mut is_dated, mut fingerprint) =
            (false, false, false, None);
        if let Some(file) = self.tree.find(&entry.key)? {
            let metadata = file.metadata()?;
            let (size, checksum) = (metadata.len(), checksum_of(&file, metadata.len())?);
            is_known = known
                .as_ref()
                .is_some_and(|k| k.has_contents(size, checksum));
            is_same = entry.has_contents(size, checksum);
            is_dated = u64::try_from(metadata.mtime()) == Ok(entry.modified);
            fingerprint = Some(Fingerprint::of(&metadata));
        }
        // An expired version may be recorded with no file, and still outranks older ones.
        let is_later = |known: &Entry| {
            known.stamp > entry.stamp
                && (known.stamp.deleted || is_known || known.has_expired(now_millis()))
        };
        let is_recorded = known.as_ref() == Some(entry);
        let clock = |entry: &Entry| entry.stamp.version.clock;
        let existing = match fingerprint.filter(|_| is_known || is_same) {
            Some(_) if !is_same && known.as_ref().map(clock) > Some(clock(entry)) => {
                Existing::Later
            }
            Some(fingerprint) => Existing::Replaceable(fingerprint),
            None => Existing::Other,
        };
        Ok(match entry.stamp.deleted {
            _ if may_be_old && known.as_ref().is_some_and(is_later) => Need::Superseded,
            true if is_recorded && fingerprint.is_none() => Need::Nothing,
            true => Need::ManifestLine,
            false if is_same && is_dated && is_recorded => Need::Nothing,
            false if is_same && is_dated => Need::ManifestLine,
            false => Need::Bytes(existing),
        })
    }

    /// Records and syncs a batch, and then gives its files their names.
    pub fn commit(&self, updates: Vec<Update>) -> Result<(), Error> {
        let lines: Vec<_> = updates
            .iter()
            .flat_map(|update| update.entry.line())
            .collect();
        (&self.appender).write_all(&lines)?;
        self.tree.sync()?;
        let is_object = |it: &Update| it.entry.private || it.entry.s3_etag.is_some();
        if updates.iter().any(is_object) && !self.tree.has_objects.swap(true, Relaxed) {
            self.progress.warn(OBJECTS_NOTE);
        }
        let mut recorded = self.recorded.lock();
        recorded.extend(updates.iter().map(|update| update.entry.key.position()));
        let is_exported = |key: &Key| {
            recorded.contains(&key.position()) || matches!(self.manifest.find(key), Ok(Some(_)))
        };
        for update in &updates {
            let name = || printable_bytes(update.entry.key.name());
            self.progress
                .record(name, self.apply(update, &is_exported))?;
        }
        Ok(())
    }

    /// How many files under a prefix the folder has and a listing does not.
    pub fn count_unlisted(&self, listing: &Catalog, prefix: &Key) -> io::Result<usize> {
        let mut count = 0;
        for entry in self.manifest.entries() {
            let key = entry?.key;
            let is_gone = key.name().starts_with(prefix.name()) && listing.find(&key)?.is_none();
            count += usize::from(is_gone && matches!(self.tree.find(&key), Ok(Some(_))));
        }
        Ok(count)
    }

    fn apply(
        &self,
        update: &Update,
        is_exported: &dyn Fn(&Key) -> bool,
    ) -> Result<Outcome, FileError> {
        let (key, bytes) = (&update.entry.key, update.entry.size);
        let (outcome, aside, why) = match &update.change {
            Change::Place(temp, existing) => {
                let (replaceable, why) = match *existing {
                    Existing::Replaceable(fingerprint) => (Some(fingerprint), NOT_OURS),
                    Existing::Later => (None, "the folder had a later version than the cluster"),
                    Existing::Other => (None, NOT_OURS),
                };
                let aside = self.tree.place(key, temp, replaceable, is_exported)?;
                (Outcome::Moved { bytes }, aside, why)
            }
            Change::Remove(why) => (Outcome::Ignored, self.tree.remove(key)?, *why),
            Change::None => return Ok(Outcome::Unchanged),
        };
        if let Some(aside) = aside {
            let aside = printable_path(&self.path.join(aside));
            let remark = format!("{why}; moved to {aside}");
            self.progress.note(&printable_bytes(key.name()), remark);
        }
        Ok(outcome)
    }
}

/// The manifest, a file that adds to it, and where the old one is kept if it was damaged.
fn open_manifest(tree: &Tree) -> io::Result<(Catalog, File, Option<String>)> {
    let mut aside = None;
    let flags = OPEN_FLAGS | OFlags::RDWR | OFlags::APPEND;
    let old = match openat(&tree.meta_dir, MANIFEST, flags, Mode::empty()) {
        Err(Errno::NOENT) => None,
        file => {
            let mut file = File::from(file?);
            let old = Catalog::read(file.try_clone()?)?;
            // A snapshot made of hard links must keep the manifest that it has.
            let is_shared = file.metadata()?.nlink() > 1;
            if !(is_shared || old.damaged > 0 || old.is_truncated || old.is_mostly_outdated()) {
                return Ok((old, file, None));
            }
            // Keep a copy, since the damage may be a misread, or a person may recover the lines.
            if old.damaged > 0 {
                let (temp, mut copy) = tree.temp_dir.create()?;
                file.rewind()?;
                io::copy(&mut file, &mut copy)?;
                aside = Some(tree.keep_aside(&temp, &Key::public(MANIFEST.as_bytes()))?);
                tree.sync()?;
            }
            Some(old)
        }
    };
    let (temp, file) = tree.temp_dir.create()?;
    let mut writer = CatalogWriter::new(file.try_clone()?)?;
    for entry in old.iter().flat_map(Catalog::entries) {
        writer.push(&entry?)?;
    }
    let manifest = writer.finish()?;
    file.sync_all()?;
    temp.rename_to(&tree.meta_dir, MANIFEST.as_bytes())?;
    Ok((manifest, file, aside))
}
