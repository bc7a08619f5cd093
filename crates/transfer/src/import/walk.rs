//! Finding the files to import, and the key of each. These calls block.
//!
//! The folder is walked twice. The first walk counts, finds the keys that several files map to, and
//! warns of hidden files before any is sent.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io, iter};

use thumbring_ring::{Key, KeyError, MAX_KEY_BYTES, Namespace};
use tokio::sync::mpsc::Sender;
use walkdir::{DirEntry, WalkDir};

use super::exclude::{Excludes, hidden_part};
use super::found::{Found, classify, is_meta_dir, relative};
use super::options::ImportOptions;
use super::restore::Backup;
use super::source::SourceFile;
use crate::catalog::{Catalog, Entry};
use crate::client::has_path;
use crate::error::Error;
use crate::format::META_DIR;
use crate::printable::{printable, printable_bytes, printable_path};
use crate::progress::{Outcome, Progress};

/// Below this depth, what is left of the outer folders' listings is held in memory.
const OPEN_FOLDERS: usize = 64;

pub struct Job {
    pub path: PathBuf,
    pub key: Key,
    pub follow_links: bool,
    pub is_hidden: bool,
    /// Files with different bytes map to this key, so this file may not replace the cluster's.
    pub has_name_clash: bool,
    /// The key's entry in the cluster's listing.
    pub listed: Option<Entry>,
    /// The file's entry in the manifest, if the folder is an export.
    pub exported: Option<Entry>,
}

pub struct Walk {
    dir: PathBuf,
    prefix: Key,
    flatten: bool,
    follow_links: bool,
    dry_run: bool,
    excludes: Excludes,
    backup: Option<Backup>,
    progress: Arc<Progress>,
}

pub struct Scan {
    pub files: usize,
    /// The positions of the keys that several files may map to, in order.
    shared_positions: Vec<u64>,
}

impl Walk {
    pub fn new(options: &ImportOptions, progress: Arc<Progress>) -> Result<Self, Error> {
        let dir = &options.dir;
        let unusable =
            |e| Error::InvalidOption(format!("cannot read {}: {e}", printable_path(dir)));
        let absolute = fs::read_dir(dir).and_then(|_| dir.canonicalize());
        Ok(Self {
            excludes: Excludes::new(&options.exclude, dir)?,
            backup: Backup::containing(&absolute.map_err(unusable)?, &progress)?,
            dir: dir.clone(),
            prefix: options.prefix.clone(),
            flatten: options.flatten,
            follow_links: options.follow_links,
            dry_run: options.dry_run,
            progress,
        })
    }

    /// The first walk.
    pub fn scan(&self) -> Scan {
        let (mut files, mut positions, mut warned_of) = (0, Vec::new(), Vec::new());
        for found in self.entries() {
            files += 1;
            let Found::File { name, .. } = found else {
                continue;
            };
            if !self.keeps_paths() {
                positions.extend(self.key(&name).map(|key| key.position()));
            }
            // An export needs no warning, since its files were in a cluster already. A hidden
            // folder gets one warning, since its files come one after another.
            if let Some(part) = hidden_part(&name).filter(|_| self.backup.is_none())
                && part != warned_of
            {
                warned_of = part.to_vec();
                self.progress.warn(format_args!(
                    "warning: {}: Thumbring serves hidden files too; --exclude leaves them out",
                    printable_path(&self.dir.join(OsStr::from_bytes(part)))
                ));
            }
        }
        for pattern in self.excludes.unused().map(printable) {
            let line = format!("warning: --exclude '{pattern}' matches nothing");
            self.progress.warn(line);
        }
        positions.sort_unstable();
        let runs = positions.chunk_by(u64::eq).filter(|run| run.len() > 1);
        let shared_positions = runs.map(|run| run[0]).collect();
        Scan {
            files,
            shared_positions,
        }
    }

    /// The second walk. It stops early, and without an error, if the receiver of the jobs has gone.
    pub fn send_jobs(
        &self,
        scan: &Scan,
        listing: &Catalog,
        jobs: &Sender<Job>,
    ) -> Result<(), Error> {
        let send = |path, name: &[u8], key: Key, has_name_clash| {
            let exported = self.backup.as_ref().map(|backup| backup.entry(name));
            let job = Job {
                path,
                follow_links: self.follow_links,
                is_hidden: hidden_part(name).is_some(),
                has_name_clash,
                listed: listing.find(&key)?,
                exported: exported.transpose()?.flatten(),
                key,
            };
            io::Result::Ok(jobs.blocking_send(job).is_ok())
        };
        let (mut clashes, mut unhashed) = (BTreeMap::<Key, Vec<_>>::new(), 0);
        for found in self.entries() {
            match found {
                Found::Excluded(path) if self.dry_run => {
                    self.progress.skip(&printable_path(&path), "it is excluded");
                }
                Found::Excluded(_) => self.progress.count(Outcome::Skipped),
                Found::Skipped(path, why) => self.progress.skip(&printable_path(&path), why),
                Found::Failed(path, why) => self.progress.fail(&printable_path(&path), why),
                Found::File { path, name } => match self.key(&name) {
                    Err(why) => self.progress.fail(&printable_path(&path), why),
                    Ok(key) => {
                        unhashed += usize::from(self.flatten && flattened(&name).is_none());
                        if scan.shared_positions.binary_search(&key.position()).is_ok() {
                            clashes.entry(key).or_default().push((path, name));
                        } else if !send(path, &name, key, false)? {
                            return Ok(());
                        }
                    }
                },
            }
        }
        for (key, mut files) in clashes {
            files.sort();
            let (path, name) = files.remove(0);
            let has_name_clash = self.report_clashes(&key, &path, &files);
            if !send(path, &name, key, has_name_clash)? {
                return Ok(());
            }
        }
        if let Some(backup) = &self.backup {
            backup.report_missing(&self.excludes, &self.progress)?;
        }
        if unhashed > 0 {
            self.progress.warn(format_args!(
                "Files that keep their paths, not being under three hex folders: {unhashed}."
            ));
        }
        Ok(())
    }

    /// Whether the keys are the files' own paths, as they were on an old server.
    pub fn keeps_paths(&self) -> bool {
        !self.flatten && self.backup.is_none()
    }

    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.entries().filter_map(|found| match found {
            Found::File { name, .. } => self.key(&name).ok(),
            _ => None,
        })
    }

    /// Reports the `others`, which lose the key to `first`. Returns whether any has other bytes.
    fn report_clashes(&self, key: &Key, first: &Path, others: &[(PathBuf, Vec<u8>)]) -> bool {
        let sum = |path| {
            let source = SourceFile::open(path, self.follow_links).ok();
            source.map(|source| (source.size, source.checksum))
        };
        let (first_sum, key) = (sum(first), printable_bytes(key.name()));
        let clash = format!("name clash: {} also becomes {key}", printable_path(first));
        let mut any_differs = false;
        for (path, _) in others {
            if first_sum.is_some() && sum(path) == first_sum {
                let why = format!("{clash}, and has the same bytes");
                self.progress.skip(&printable_path(path), why);
            } else {
                any_differs = true;
                self.progress.fail(&printable_path(path), &clash);
            }
        }
        any_differs
    }

    fn key(&self, name: &[u8]) -> Result<Key, String> {
        let kept = flattened(name).filter(|_| self.flatten).unwrap_or(name);
        let whole = [self.prefix.name(), kept].concat();
        let exact = Key::exact(Namespace::Public, &whole);
        // A file's name can spell anything. Only an export can vouch for a key that S3 alone can make.
        let is_exported = |backup: &Backup| matches!(backup.entry(name), Ok(Some(_)));
        match exact {
            Ok(key) if has_path(&key) => Ok(key),
            Ok(key) if !whole.is_empty() && self.backup.as_ref().is_some_and(is_exported) => {
                Ok(key)
            }
            _ if whole.len() > MAX_KEY_BYTES => Err(KeyError::TooLong.to_string()),
            _ => Err("no URL leads to its key".into()),
        }
    }

    fn entries(&self) -> impl Iterator<Item = Found> {
        let is_top = self.backup.as_ref().is_some_and(Backup::is_top);
        let is_metadata = move |entry: &DirEntry| {
            let is_inside = entry.depth() > 1 && entry.path().parent().is_some_and(is_meta_dir);
            is_inside || (is_top && entry.depth() == 1 && entry.file_name() == META_DIR)
        };
        let entries = WalkDir::new(&self.dir).follow_links(self.follow_links);
        let entries = entries.min_depth(1).max_open(OPEN_FOLDERS).into_iter();
        let mut entries = entries.filter_entry(move |entry| !is_metadata(entry));
        let plain = iter::from_fn(move || {
            let entry = entries.next()?;
            let (path, is_folder) = match &entry {
                Ok(entry) => (entry.path(), entry.file_type().is_dir()),
                Err(error) => (error.path().unwrap_or(&self.dir), true),
            };
            let name = relative(&self.dir, path);
            if name.is_empty() || !self.excludes.matches(name, is_folder) {
                return Some(classify(&self.dir, entry));
            }
            if is_folder && entry.is_ok() {
                entries.skip_current_dir();
            }
            Some(Some(Found::Excluded(path.to_owned())))
        });
        let escaped = self.backup.iter().flat_map(Backup::escaped_files);
        plain.flatten().chain(escaped.map(|found| match found {
            Found::File { path, name } if self.excludes.covers(&name) => Found::Excluded(path),
            other => other,
        }))
    }
}

/// What follows three folders of two hex digits each.
fn flattened(name: &[u8]) -> Option<&[u8]> {
    let (folders, rest) = name.split_at_checked(9)?;
    let is_hex = |f: &[u8]| f[0].is_ascii_hexdigit() && f[1].is_ascii_hexdigit() && f[2] == b'/';
    folders.chunks(3).all(is_hex).then_some(rest)
}
