//! Importing an export, or part of one: its manifest and its escaped files. These calls block.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use thumbring_protocol::time::now_millis;
use thumbring_ring::{Key, Namespace};
use walkdir::WalkDir;

use super::exclude::Excludes;
use super::found::{Found, classify, relative};
use crate::catalog::{Catalog, Entry};
use crate::error::Error;
use crate::format::{self, ESCAPED_DIR, MANIFEST, META_DIR, TEMP_DIR};
use crate::printable::{printable_bytes, printable_path};
use crate::progress::Progress;

pub struct Backup {
    top: PathBuf,
    escaped: PathBuf,
    /// The folder's path within the export: empty, or ending in a slash.
    within: Vec<u8>,
    manifest: Catalog,
    _lock: File,
}

impl Backup {
    /// The export that `dir` is, or is in. It is locked against writers until this is dropped.
    pub fn containing(dir: &Path, progress: &Progress) -> Result<Option<Self>, Error> {
        let owner = dir.metadata()?.uid();
        let is_export = |top: &&Path| {
            let manifest = top.join(META_DIR).join(MANIFEST).metadata();
            // Anyone can leave a manifest in a shared parent folder, so the owners must match.
            manifest.is_ok_and(|file| file.is_file() && (*top == dir || file.uid() == owner))
                && !top.join(META_DIR).is_symlink()
        };
        let Some(top) = dir.ancestors().find(is_export) else {
            return Ok(None);
        };
        let (meta_dir, name) = (top.join(META_DIR), printable_path(top));
        let unusable = |e| Error::Failed(format!("cannot use {name}/{META_DIR}/{MANIFEST}: {e}"));
        let lock = File::open(&meta_dir).map_err(unusable)?;
        if let Err(fs::TryLockError::WouldBlock) = lock.try_lock_shared() {
            return Err(Error::Failed(format!("an export is writing to {name}")));
        }
        let manifest = File::open(meta_dir.join(MANIFEST)).and_then(Catalog::read);
        let manifest = manifest.map_err(unusable)?;
        if meta_dir.join(TEMP_DIR).exists() {
            progress.warn(format_args!(
                "The last export to {name} did not finish cleanly, so files may be missing from it."
            ));
        }
        if manifest.damaged > 0 {
            let why = "it has damaged lines, whose files lose their type, expiry and privacy";
            progress.fail(&printable_path(&meta_dir.join(MANIFEST)), why);
        }
        let mut within = relative(top, dir).to_vec();
        within.extend((top != dir).then_some(b'/'));
        Ok(Some(Self {
            top: top.to_owned(),
            escaped: meta_dir.join(ESCAPED_DIR),
            within,
            manifest,
            _lock: lock,
        }))
    }

    /// Whether the folder is the whole export.
    pub fn is_top(&self) -> bool {
        self.within.is_empty()
    }

    pub fn entry(&self, name: &[u8]) -> io::Result<Option<Entry>> {
        let key = Key::exact(Namespace::Public, &[&self.within, name].concat());
        key.map_or(Ok(None), |key| self.manifest.find(&key))
    }

    /// Fails each file that the manifest has and the folder lacks. Otherwise a partial copy of an
    /// export would pass for the whole.
    pub fn report_missing(&self, excludes: &Excludes, progress: &Progress) -> io::Result<()> {
        for entry in self.manifest.entries() {
            let entry = entry?;
            let (key, is_live) = (
                &entry.key,
                !entry.stamp.deleted && !entry.has_expired(now_millis()),
            );
            let is_here = || {
                self.top.join(OsStr::from_bytes(key.name())).is_file()
                    || self.escaped.join(format::escape(key)).is_file()
            };
            let name = key.name().strip_prefix(&self.within[..]);
            if is_live && name.is_some_and(|name| !excludes.covers(name)) && !is_here() {
                let why = "it was exported here, and is missing";
                progress.fail(&printable_bytes(key.name()), why);
            }
        }
        Ok(())
    }

    pub fn escaped_files(&self) -> impl Iterator<Item = Found> {
        let is_absent = matches!(self.escaped.try_exists(), Ok(false));
        let entries = (!is_absent).then(|| WalkDir::new(&self.escaped).follow_root_links(false));
        let entries = entries.into_iter().flatten();
        entries.filter_map(|entry| match classify(&self.escaped, entry)? {
            Found::File { path, name } => Some(match format::unescape(&name) {
                Some(key) => {
                    let name = key.name().strip_prefix(&self.within[..])?.to_vec();
                    Found::File { path, name }
                }
                None => Found::Failed(path, "its name is not an escaped key".into()),
            }),
            other => Some(other),
        })
    }
}
