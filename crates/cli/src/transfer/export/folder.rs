//! An export folder with its manifest: what it lacks, and taking that in. These calls block.
//!
//! Files arrive in batches. A batch's drafts and manifest lines are synced together and only then
//! renamed, so even after a power cut each file that has its name is whole, and is described.

use std::collections::HashSet;
use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags, openat, renameat};
use rustix::io::Errno;
use thumbring_protocol::time::now_millis;
use thumbring_ring::Key;

use super::draft::Draft;
use super::tree::{Identity, OPEN, Tree};
use crate::failure::Failure;
use crate::output::{printable_bytes, printable_path};
use crate::transfer::catalog::{Catalog, Entry, Writer};
use crate::transfer::layout::{MANIFEST, OWN};
use crate::transfer::tally::{Outcome, Tally};
use crate::transfer::{Setback, checksum_of};

const STRANGER: &str = "the file that was there is not as an export left it";

pub struct Folder {
    pub tree: Arc<Tree>,
    pub tally: Arc<Tally>,
    path: PathBuf,
    /// As it was when the folder was opened.
    manifest: Catalog,
    journal: File,
    /// The positions of the keys recorded since.
    recorded: Mutex<HashSet<u64>>,
}

pub enum Need {
    Nothing,
    /// The folder has a later version, or tombstone.
    Superseded,
    /// Only the manifest is behind.
    Record,
    Bytes(Occupant),
}

/// What has the key's name in the folder now.
#[derive(Clone, Copy)]
pub enum Occupant {
    /// It may be replaced, since an export wrote it or it has the same bytes.
    Disposable(Identity),
    /// A later version, which the source has lost or gone back on. This may be its last copy.
    Later,
    /// Nothing, or a file that is not as an export left it.
    Other,
}

pub struct Step {
    pub entry: Entry,
    pub change: Change,
}

pub enum Change {
    None,
    Place(Draft, Occupant),
    /// Sets aside the key's file, for this reason.
    Remove(&'static str),
}

impl Folder {
    pub fn open(path: &Path, tree: &Arc<Tree>, tally: &Arc<Tally>) -> Result<Self, Failure> {
        let name = printable_path(&path.join(OWN).join(MANIFEST));
        let unusable = |error| Failure::Failed(format!("cannot use {name}: {error}"));
        let (manifest, journal, damaged) = open_manifest(tree).map_err(unusable)?;
        if let Some(aside) = damaged {
            let aside = printable_path(&path.join(aside));
            tally.warn(format_args!(
                "note: {name}: it had damaged lines; moved to {aside}"
            ));
        }
        Ok(Self {
            tree: Arc::clone(tree),
            tally: Arc::clone(tally),
            path: path.to_owned(),
            manifest,
            journal,
            recorded: Mutex::default(),
        })
    }

    /// A cluster has the last word on a key. One node's copy counts only if `may_be_old` is false,
    /// or the folder has nothing later.
    pub fn need(&self, entry: &Entry, may_be_old: bool) -> io::Result<Need> {
        let known = self.manifest.find(&entry.key)?;
        let (mut is_known, mut is_same, mut is_dated, mut identity) = (false, false, false, None);
        if let Some(file) = self.tree.find(&entry.key)? {
            let metadata = file.metadata()?;
            let (size, checksum) = (metadata.len(), checksum_of(&file, metadata.len())?);
            is_known = known.as_ref().is_some_and(|k| k.describes(size, checksum));
            is_same = entry.describes(size, checksum);
            is_dated = u64::try_from(metadata.mtime()) == Ok(entry.modified);
            identity = Some(Identity::of(&metadata));
        }
        // An expired version may be recorded with no file, and still outranks older ones.
        let is_later = |known: &Entry| {
            known.stamp > entry.stamp
                && (known.stamp.deleted || is_known || known.has_expired(now_millis()))
        };
        let is_recorded = known.as_ref() == Some(entry);
        let clock = |entry: &Entry| entry.stamp.version.clock;
        let occupant = match identity.filter(|_| is_known || is_same) {
            Some(_) if !is_same && known.as_ref().map(clock) > Some(clock(entry)) => {
                Occupant::Later
            }
            Some(identity) => Occupant::Disposable(identity),
            None => Occupant::Other,
        };
        Ok(match entry.stamp.deleted {
            _ if may_be_old && known.as_ref().is_some_and(is_later) => Need::Superseded,
            true if is_recorded && identity.is_none() => Need::Nothing,
            true => Need::Record,
            false if is_same && is_dated && is_recorded => Need::Nothing,
            false if is_same && is_dated => Need::Record,
            false => Need::Bytes(occupant),
        })
    }

    pub fn commit(&self, steps: Vec<Step>) -> Result<(), Failure> {
        let lines: Vec<_> = steps.iter().flat_map(|step| step.entry.line()).collect();
        (&self.journal).write_all(&lines)?;
        self.tree.sync()?;
        let mut recorded = self.recorded.lock();
        recorded.extend(steps.iter().map(|step| step.entry.key.position()));
        let is_exported = |key: &Key| {
            recorded.contains(&key.position()) || matches!(self.manifest.find(key), Ok(Some(_)))
        };
        for step in &steps {
            let name = || printable_bytes(step.entry.key.name());
            self.tally.settle(name, self.apply(step, &is_exported))?;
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

    fn apply(&self, step: &Step, is_exported: &dyn Fn(&Key) -> bool) -> Result<Outcome, Setback> {
        let (key, bytes) = (&step.entry.key, step.entry.size);
        let (outcome, aside, why) = match &step.change {
            Change::Place(draft, occupant) => {
                let (disposable, why) = match *occupant {
                    Occupant::Disposable(identity) => (Some(identity), STRANGER),
                    Occupant::Later => (None, "the folder had a later version than the cluster"),
                    Occupant::Other => (None, STRANGER),
                };
                let aside = self.tree.place(key, draft, disposable, is_exported)?;
                (Outcome::Moved { bytes }, aside, why)
            }
            Change::Remove(why) => (Outcome::Ignored, self.tree.remove(key)?, *why),
            Change::None => return Ok(Outcome::Unchanged),
        };
        if let Some(aside) = aside {
            let (name, aside) = (printable_bytes(key.name()), self.path.join(aside));
            let line = format!("note: {name}: {why}; moved to {}", printable_path(&aside));
            self.tally.warn(line);
        }
        Ok(outcome)
    }
}

/// The manifest, a file that adds to it, and where the old one is kept if it was damaged.
fn open_manifest(tree: &Tree) -> io::Result<(Catalog, File, Option<String>)> {
    let mut aside = None;
    let flags = OPEN | OFlags::RDWR | OFlags::APPEND;
    let old = match openat(&tree.own, MANIFEST, flags, Mode::empty()) {
        Err(Errno::NOENT) => None,
        file => {
            let mut file = File::from(file?);
            let old = Catalog::read(file.try_clone()?)?;
            // A snapshot made of hard links must keep the manifest that it has.
            let is_shared = file.metadata()?.nlink() > 1;
            if !(is_shared || old.damaged > 0 || old.is_cut_short || old.is_mostly_outdated()) {
                return Ok((old, file, None));
            }
            // The lines may only have been misread, or a person may yet make them out.
            if old.damaged > 0 {
                let (draft, mut copy) = Draft::new(&tree.drafts)?;
                file.rewind()?;
                io::copy(&mut file, &mut copy)?;
                aside = Some(tree.keep_aside(&draft, &Key::public(MANIFEST.as_bytes()))?);
                tree.sync()?;
            }
            Some(old)
        }
    };
    let (draft, file) = Draft::new(&tree.drafts)?;
    let mut writer = Writer::new(file.try_clone()?)?;
    for entry in old.iter().flat_map(Catalog::entries) {
        writer.push(&entry?)?;
    }
    let manifest = writer.finish()?;
    file.sync_all()?;
    renameat(&*tree.drafts, draft.name(), &tree.own, MANIFEST)?;
    Ok((manifest, file, aside))
}
