//! Finding the files to import, and the key of each. These calls block.
//!
//! The folder is walked twice. The first walk counts, finds the keys that several files want, and
//! warns of hidden files before any is sent.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io, iter};

use thumbring_ring::{Key, Namespace};
use tokio::sync::mpsc::Sender;
use walkdir::{DirEntry, WalkDir};

use super::exclude::{Excludes, hidden_part};
use super::restore::Export;
use super::source::Source;
use crate::failure::Failure;
use crate::output::{printable, printable_bytes, printable_path};
use crate::transfer::args::ImportOptions;
use crate::transfer::catalog::{Catalog, Entry};
use crate::transfer::layout::OWN;
use crate::transfer::tally::{Outcome, Tally};

/// Below this depth, what is left of the outer folders' listings is held in memory.
const OPEN_FOLDERS: usize = 64;

pub struct Job {
    pub path: PathBuf,
    pub key: Key,
    pub follow_links: bool,
    pub is_hidden: bool,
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
    dry_run: bool,
    excludes: Excludes,
    export: Option<Export>,
    tally: Arc<Tally>,
}

pub struct Survey {
    pub files: usize,
    /// The positions of the keys that several files may want, in order.
    contested: Vec<u64>,
}

pub enum Found {
    /// `name` is relative to the folder, and no longer escaped.
    File {
        path: PathBuf,
        name: Vec<u8>,
    },
    /// A file, or a folder with all that is in it.
    Excluded(PathBuf),
    Skipped(PathBuf, &'static str),
    Failed(PathBuf, String),
}

impl Walk {
    pub fn new(options: &ImportOptions, prefix: Key, tally: Arc<Tally>) -> Result<Self, Failure> {
        let dir = &options.dir;
        let unusable = |e| Failure::Usage(format!("cannot read {}: {e}", printable_path(dir)));
        let whole = fs::read_dir(dir).and_then(|_| dir.canonicalize());
        Ok(Self {
            excludes: Excludes::new(&options.exclude, dir)?,
            export: Export::around(&whole.map_err(unusable)?, &tally)?,
            dir: dir.clone(),
            prefix,
            flatten: options.flatten,
            follow_links: options.follow_links,
            dry_run: options.dry_run,
            tally,
        })
    }

    pub fn survey(&self) -> Survey {
        let (mut files, mut positions, mut warned_of) = (0, Vec::new(), Vec::new());
        for found in self.all() {
            files += 1;
            let Found::File { name, .. } = found else {
                continue;
            };
            if !self.keeps_paths() {
                positions.extend(self.key(&name).map(|key| key.position()));
            }
            // An export's files were in a cluster already. A folder's files come one after another.
            if let Some(part) = hidden_part(&name).filter(|_| self.export.is_none())
                && part != warned_of
            {
                warned_of = part.to_vec();
                self.tally.warn(format_args!(
                    "warning: {}: Thumbring serves hidden files too; --exclude leaves them out",
                    printable_path(&self.dir.join(OsStr::from_bytes(part)))
                ));
            }
        }
        for pattern in self.excludes.unused().map(printable) {
            let line = format!("warning: --exclude '{pattern}' matches nothing");
            self.tally.warn(line);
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
                is_hidden: hidden_part(name).is_some(),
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
                Found::Excluded(path) if self.dry_run => {
                    self.tally.skip(&printable_path(&path), "it is excluded");
                }
                Found::Excluded(_) => self.tally.count(Outcome::Skipped),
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
            export.report_missing(&self.excludes, &self.tally)?;
        }
        if unhashed > 0 {
            self.tally.warn(format_args!(
                "Files that keep their paths, not being under three hex folders: {unhashed}."
            ));
        }
        Ok(())
    }

    /// Whether the keys are the files' own paths, as they were on an old server.
    pub fn keeps_paths(&self) -> bool {
        !self.flatten && self.export.is_none()
    }

    pub fn keys(&self) -> impl Iterator<Item = Key> {
        self.all().filter_map(|found| match found {
            Found::File { name, .. } => self.key(&name).ok(),
            _ => None,
        })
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
        let is_top = self.export.as_ref().is_some_and(Export::is_top);
        let is_own = move |entry: &DirEntry| {
            let is_inside = entry.depth() > 1 && entry.path().parent().is_some_and(is_named_own);
            is_inside || (is_top && entry.depth() == 1 && entry.file_name() == OWN)
        };
        let entries = WalkDir::new(&self.dir).follow_links(self.follow_links);
        let entries = entries.min_depth(1).max_open(OPEN_FOLDERS).into_iter();
        let mut entries = entries.filter_entry(move |entry| !is_own(entry));
        let plain = iter::from_fn(move || {
            let entry = entries.next()?;
            let (path, is_folder) = match &entry {
                Ok(entry) => (entry.path(), entry.file_type().is_dir()),
                Err(error) => (error.path().unwrap_or(&self.dir), true),
            };
            let name = relative(&self.dir, path);
            if name.is_empty() || !self.excludes.names(name, is_folder) {
                return Some(classify(&self.dir, entry));
            }
            if is_folder && entry.is_ok() {
                entries.skip_current_dir();
            }
            Some(Some(Found::Excluded(path.to_owned())))
        });
        let escaped = self.export.iter().flat_map(Export::escaped_files);
        plain.flatten().chain(escaped.map(|found| match found {
            Found::File { path, name } if self.excludes.covers(&name) => Found::Excluded(path),
            other => other,
        }))
    }
}

/// `None` for a folder.
pub fn classify(top: &Path, entry: walkdir::Result<DirEntry>) -> Option<Found> {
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

pub fn relative<'a>(top: &Path, path: &'a Path) -> &'a [u8] {
    let path = path.strip_prefix(top).expect("it was found under there");
    path.as_os_str().as_bytes()
}

/// What follows three folders of two hex digits each.
fn flattened(name: &[u8]) -> Option<&[u8]> {
    let (folders, rest) = name.split_at_checked(9)?;
    let is_hex = |f: &[u8]| f[0].is_ascii_hexdigit() && f[1].is_ascii_hexdigit() && f[2] == b'/';
    folders.chunks(3).all(is_hex).then_some(rest)
}
