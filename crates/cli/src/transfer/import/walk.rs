//! Finding the files to import, and the key of each. These calls block.
//!
//! The folder is walked twice. The first walk counts, and finds the keys that several files want.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use thumbring_ring::{Key, Namespace};
use tokio::sync::mpsc::Sender;
use walkdir::{DirEntry, WalkDir};

use super::source::Source;
use crate::failure::Failure;
use crate::output::{printable_bytes, printable_path};
use crate::transfer::args::ImportOptions;
use crate::transfer::catalog::{Catalog, Entry};
use crate::transfer::layout::{self, DRAFTS, ESCAPED, MANIFEST, OWN};
use crate::transfer::tally::Tally;

/// Below this depth, what is left of the outer folders' listings is held in memory.
const OPEN_FOLDERS: usize = 64;

pub struct Job {
    pub path: PathBuf,
    pub key: Key,
    pub follow_links: bool,
    /// Different files want this key, so this one may not replace whichever got it before.
    pub has_rivals: bool,
    pub listed: Option<Entry>,
    pub exported: Option<Entry>,
}

pub struct Walk {
    dir: PathBuf,
    prefix: Key,
    flatten: bool,
    follow_links: bool,
    export: Option<Export>,
    tally: Arc<Tally>,
}

/// The export that the folder is, or is part of.
struct Export {
    top: PathBuf,
    escaped: PathBuf,
    /// The folder's path within the export: empty, or ending in a slash.
    within: Vec<u8>,
    manifest: Catalog,
    _lock: File,
}

pub struct Survey {
    pub files: usize,
    /// The positions of the keys that several files may want, in order.
    contested: Vec<u64>,
}

enum Found {
    /// `name` is relative to the folder, and no longer escaped.
    File {
        path: PathBuf,
        name: Vec<u8>,
    },
    Skipped(PathBuf, &'static str),
    Failed(PathBuf, String),
}

impl Walk {
    pub fn new(options: &ImportOptions, prefix: Key, tally: Arc<Tally>) -> Result<Self, Failure> {
        let dir = &options.dir;
        let unusable = |e| Failure::Usage(format!("cannot read {}: {e}", printable_path(dir)));
        let whole = fs::read_dir(dir).and_then(|_| dir.canonicalize());
        Ok(Self {
            export: Export::around(&whole.map_err(unusable)?, &tally)?,
            dir: dir.clone(),
            prefix,
            flatten: options.flatten,
            follow_links: options.follow_links,
            tally,
        })
    }

    pub fn survey(&self) -> Survey {
        let (mut files, mut positions) = (0, Vec::new());
        for found in self.all() {
            files += 1;
            if let Found::File { name, .. } = found
                && (self.flatten || self.export.is_some())
            {
                positions.extend(self.key(&name).map(|key| key.position()));
            }
        }
        positions.sort_unstable();
        let runs = positions.chunk_by(u64::eq).filter(|run| run.len() > 1);
        let contested = runs.map(|run| run[0]).collect();
        Survey { files, contested }
    }

    /// Stops early, and without error, when nobody takes the jobs.
    pub fn send(
        &self,
        survey: &Survey,
        listing: &Catalog,
        jobs: &Sender<Job>,
    ) -> Result<(), Failure> {
        let send = |path, name: &[u8], key: Key, has_rivals| {
            let exported = self.export.as_ref().map(|export| export.recall(name));
            let job = Job {
                path,
                follow_links: self.follow_links,
                has_rivals,
                listed: listing.find(&key)?,
                exported: exported.transpose()?.flatten(),
                key,
            };
            io::Result::Ok(jobs.blocking_send(job).is_ok())
        };
        let (mut contests, mut unhashed) = (BTreeMap::<Key, Vec<_>>::new(), 0);
        for found in self.all() {
            match found {
                Found::Skipped(path, why) => self.tally.skip(&printable_path(&path), why),
                Found::Failed(path, why) => self.tally.fail(&printable_path(&path), why),
                Found::File { path, name } => match self.key(&name) {
                    Err(why) => self.tally.fail(&printable_path(&path), why),
                    Ok(key) => {
                        unhashed += usize::from(self.flatten && flattened(&name).is_none());
                        if survey.contested.binary_search(&key.position()).is_ok() {
                            contests.entry(key).or_default().push((path, name));
                        } else if !send(path, &name, key, false)? {
                            return Ok(());
                        }
                    }
                },
            }
        }
        for (key, mut files) in contests {
            files.sort();
            let (path, name) = files.remove(0);
            let has_rivals = self.report_clashes(&key, &path, &files);
            if !send(path, &name, key, has_rivals)? {
                return Ok(());
            }
        }
        if let Some(export) = &self.export {
            export.report_missing(&self.tally)?;
        }
        if unhashed > 0 {
            self.tally.warn(format_args!(
                "Files that keep their paths, not being under three hex folders: {unhashed}."
            ));
        }
        Ok(())
    }

    /// Returns whether any of the others has different bytes.
    fn report_clashes(&self, key: &Key, first: &Path, others: &[(PathBuf, Vec<u8>)]) -> bool {
        let sum = |path| {
            let source = Source::open(path, self.follow_links).ok();
            source.map(|source| (source.size, source.checksum))
        };
        let (first_sum, key) = (sum(first), printable_bytes(key.name()));
        let clash = format!("name clash: {} also becomes {key}", printable_path(first));
        let mut any_differs = false;
        for (path, _) in others {
            if first_sum.is_some() && sum(path) == first_sum {
                let why = format!("{clash}, and has the same bytes");
                self.tally.skip(&printable_path(path), why);
            } else {
                any_differs = true;
                self.tally.fail(&printable_path(path), &clash);
            }
        }
        any_differs
    }

    fn key(&self, name: &[u8]) -> Result<Key, String> {
        let name = flattened(name).filter(|_| self.flatten).unwrap_or(name);
        let key = Key::new(Namespace::Public, &[self.prefix.name(), name].concat());
        let key = key.map_err(|error| error.to_string())?;
        // An escaped name can spell anything, such as a way out of the prefix.
        let as_url = Key::from_path(format!("/{}", key.encoded_name()).as_bytes());
        match !key.is_folder() && as_url.as_ref() == Ok(&key) {
            true => Ok(key),
            false => Err("no URL leads to its key".into()),
        }
    }

    fn all(&self) -> impl Iterator<Item = Found> {
        let is_top = self.export.as_ref().is_some_and(|e| e.within.is_empty());
        let is_own = move |entry: &DirEntry| {
            let is_inside = entry.depth() > 1 && entry.path().parent().is_some_and(is_named_own);
            is_inside || (is_top && entry.depth() == 1 && entry.file_name() == OWN)
        };
        let plain = WalkDir::new(&self.dir).follow_links(self.follow_links);
        let plain = plain.min_depth(1).max_open(OPEN_FOLDERS).into_iter();
        let plain = plain.filter_entry(move |entry| !is_own(entry));
        let plain = plain.filter_map(|entry| classify(&self.dir, entry));
        plain.chain(self.export.iter().flat_map(Export::escaped_files))
    }
}

impl Export {
    fn around(dir: &Path, tally: &Tally) -> Result<Option<Self>, Failure> {
        let owner = dir.metadata()?.uid();
        let is_export = |top: &&Path| {
            let manifest = top.join(OWN).join(MANIFEST).metadata();
            // Anyone can leave one in a shared parent folder.
            manifest.is_ok_and(|file| file.is_file() && (*top == dir || file.uid() == owner))
                && !top.join(OWN).is_symlink()
        };
        let Some(top) = dir.ancestors().find(is_export) else {
            return Ok(None);
        };
        let (own, name) = (top.join(OWN), printable_path(top));
        let unusable = |e| Failure::Failed(format!("cannot use {name}/{OWN}/{MANIFEST}: {e}"));
        let lock = File::open(&own).map_err(unusable)?;
        if let Err(fs::TryLockError::WouldBlock) = lock.try_lock_shared() {
            return Err(Failure::Failed(format!("an export is writing to {name}")));
        }
        let manifest = File::open(own.join(MANIFEST)).and_then(Catalog::read);
        let manifest = manifest.map_err(unusable)?;
        if own.join(DRAFTS).exists() {
            tally.warn(format_args!(
                "The last export to {name} did not finish, so files may be missing from it."
            ));
        }
        if manifest.damaged > 0 {
            let why = "it has damaged lines, whose files lose their content type and expiry";
            tally.fail(&printable_path(&own.join(MANIFEST)), why);
        }
        let mut within = relative(top, dir).to_vec();
        within.extend((top != dir).then_some(b'/'));
        Ok(Some(Self {
            top: top.to_owned(),
            escaped: own.join(ESCAPED),
            within,
            manifest,
            _lock: lock,
        }))
    }

    fn recall(&self, name: &[u8]) -> io::Result<Option<Entry>> {
        let key = Key::new(Namespace::Public, &[&self.within, name].concat());
        key.map_or(Ok(None), |key| self.manifest.find(&key))
    }

    /// A copy of an export that was cut short would otherwise pass for the whole.
    fn report_missing(&self, tally: &Tally) -> io::Result<()> {
        for entry in self.manifest.entries() {
            let Entry { key, stamp, .. } = entry?;
            let is_here = || {
                self.top.join(OsStr::from_bytes(key.name())).is_file()
                    || self.escaped.join(layout::escape(&key)).is_file()
            };
            if !stamp.deleted && key.name().starts_with(&self.within) && !is_here() {
                let why = "it was exported here, and is missing";
                tally.fail(&printable_bytes(key.name()), why);
            }
        }
        Ok(())
    }

    fn escaped_files(&self) -> impl Iterator<Item = Found> {
        let is_absent = matches!(self.escaped.try_exists(), Ok(false));
        let entries = (!is_absent).then(|| WalkDir::new(&self.escaped).follow_root_links(false));
        let entries = entries.into_iter().flatten();
        entries.filter_map(|entry| match classify(&self.escaped, entry)? {
            Found::File { path, name } => Some(match layout::unescape(&name) {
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

/// `None` for a folder.
fn classify(top: &Path, entry: walkdir::Result<DirEntry>) -> Option<Found> {
    let entry = match entry {
        Ok(entry) => entry,
        Err(error) => {
            let why = error.io_error().map(ToString::to_string);
            let why = why.unwrap_or("it is a link to a folder that it is in".into());
            return Some(Found::Failed(error.path().unwrap_or(top).into(), why));
        }
    };
    let (kind, path) = (entry.file_type(), entry.into_path());
    if kind.is_dir() {
        // Its files are not under their keys, and some may be private or deleted.
        let why = "it is an export's own folder; import that export by itself, manifest included";
        is_named_own(&path).then(|| Found::Failed(path, why.into()))
    } else if kind.is_file() {
        let name = relative(top, &path).to_vec();
        Some(Found::File { path, name })
    } else if kind.is_symlink() {
        let why = "it is a symbolic link; --follow-links imports what it leads to";
        Some(Found::Skipped(path, why))
    } else {
        Some(Found::Skipped(path, "it is a socket, a pipe or a device"))
    }
}

fn is_named_own(path: &Path) -> bool {
    path.file_name().is_some_and(|name| name == OWN)
}

fn relative<'a>(top: &Path, path: &'a Path) -> &'a [u8] {
    let path = path.strip_prefix(top).expect("it was found under there");
    path.as_os_str().as_bytes()
}

/// What follows three folders of two hex digits each.
fn flattened(name: &[u8]) -> Option<&[u8]> {
    let (folders, rest) = name.split_at_checked(9)?;
    let is_hex = |f: &[u8]| f[0].is_ascii_hexdigit() && f[1].is_ascii_hexdigit() && f[2] == b'/';
    folders.chunks(3).all(is_hex).then_some(rest)
}
