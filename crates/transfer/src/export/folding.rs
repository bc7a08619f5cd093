//! Filesystems that ignore case or Unicode form, or that store a name other than the one given.
//!
//! There a path may open another key's file, so each path is checked against its folder's listing.

use std::collections::HashSet;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, statat};
use rustix::io::Errno;

use super::dir::{last_segment, names_in};
use super::temp::TempDir;

pub struct NameFolding {
    /// Accents may change their form, and a final dot or space may be dropped.
    alters_names: bool,
    /// Keyed hashes of the paths that are stored exactly as written. A folder's path with a slash
    /// after it means that all its names are here. `None` if the filesystem folds no names.
    exact_paths: Option<Mutex<HashSet<u64>>>,
    hasher: RandomState,
}

impl NameFolding {
    /// Tries some names in an empty folder.
    pub fn probe(dir: &Arc<TempDir>) -> io::Result<Self> {
        const NAMES: [&str; 5] = ["case", "1\u{e9}", "2e\u{301}", "dot.", "space "];
        let _files = NAMES.map(|name| dir.create_named(name.into()));
        let listed = names_in(&dir.folder)?.collect::<Result<Vec<_>, _>>()?;
        let is_listed = |name: &&str| listed.iter().any(|each| each == name.as_bytes());
        let opens = |name: &&str| statat(&dir.folder, *name, AtFlags::SYMLINK_NOFOLLOW).is_ok();
        let folds = ["CASE", "1e\u{301}"].iter().any(opens);
        Ok(Self {
            alters_names: !NAMES.iter().all(is_listed),
            exact_paths: folds.then(Mutex::default),
            hasher: RandomState::new(),
        })
    }

    /// Whether this path would be stored as it is.
    pub fn preserves(&self, path: &[u8]) -> bool {
        let is_safe = |name: &[u8]| name.is_ascii() && !matches!(name.last(), Some(b'.' | b' '));
        !self.alters_names || path.split(|&byte| byte == b'/').all(is_safe)
    }

    /// For a path that opens: whether `folder` lists its last segment with exactly these bytes.
    pub fn is_exact(&self, folder: &File, path: &[u8]) -> Result<bool, Errno> {
        let Some(exact_paths) = &self.exact_paths else {
            return Ok(true);
        };
        let (mut exact_paths, hash) =
            (exact_paths.lock(), |path: &[u8]| self.hasher.hash_one(path));
        let parent = &path[..path.len() - last_segment(path).len()];
        if !exact_paths.contains(&hash(parent)) {
            for name in names_in(folder)? {
                exact_paths.insert(hash(&[parent, &name?].concat()));
            }
            exact_paths.insert(hash(parent));
        }
        Ok(exact_paths.contains(&hash(path)))
    }

    pub fn add(&self, path: &[u8]) {
        if let Some(exact_paths) = &self.exact_paths {
            exact_paths.lock().insert(self.hasher.hash_one(path));
        }
    }

    pub fn remove(&self, path: &[u8]) {
        if let Some(exact_paths) = &self.exact_paths {
            exact_paths.lock().remove(&self.hasher.hash_one(path));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn where_case_is_ignored_only_the_listed_spelling_counts() {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("Cat.jpg"), "").unwrap();
        let folder = File::open(folder.path()).unwrap();
        let folding = NameFolding {
            alters_names: true,
            exact_paths: Some(Mutex::default()),
            hasher: RandomState::new(),
        };
        let is_exact = |path: &str| folding.is_exact(&folder, path.as_bytes()).unwrap();

        assert!(is_exact("pets/Cat.jpg") && !is_exact("pets/cat.jpg"));
        folding.remove(b"pets/Cat.jpg");
        folding.add(b"pets/cat.jpg");
        assert!(!is_exact("pets/Cat.jpg") && is_exact("pets/cat.jpg"));

        assert!(folding.preserves(b"pets/Cat.jpg"));
        assert!(!folding.preserves(b"pets./cat") && !folding.preserves("caf\u{e9}".as_bytes()));
    }
}
