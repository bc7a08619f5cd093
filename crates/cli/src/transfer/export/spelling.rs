//! Filesystems that take two names for one, or store a name other than the one given.
//!
//! On those, a path that opens may be another key's, so it is held against the folder's listing.

use std::collections::HashSet;
use std::fs::File;
use std::hash::{BuildHasher, RandomState};
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::fs::{AtFlags, statat};
use rustix::io::Errno;

use super::draft::Draft;
use super::tree::{last_segment, names_in};

pub struct Spelling {
    /// Accents may change their form, and a final dot or space may be dropped.
    alters: bool,
    /// Only where case or Unicode form is ignored: keyed hashes of the paths known to be spelt so.
    /// A folder's path with a slash after it means that all its names are here.
    exact: Option<Mutex<HashSet<u64>>>,
    hasher: RandomState,
}

impl Spelling {
    /// Tries some names in an empty folder.
    pub fn probe(folder: &Arc<File>) -> io::Result<Self> {
        const NAMES: [&str; 5] = ["case", "1\u{e9}", "2e\u{301}", "dot.", "space "];
        let _drafts = NAMES.map(|name| Draft::named(folder, name.into()));
        let listed = names_in(&**folder)?.collect::<Result<Vec<_>, _>>()?;
        let is_listed = |name: &&str| listed.iter().any(|each| each == name.as_bytes());
        let opens = |name: &&str| statat(&**folder, *name, AtFlags::SYMLINK_NOFOLLOW).is_ok();
        let folds = ["CASE", "1e\u{301}"].iter().any(opens);
        Ok(Self {
            alters: !NAMES.iter().all(is_listed),
            exact: folds.then(Mutex::default),
            hasher: RandomState::new(),
        })
    }

    /// Whether this path would be stored as it is.
    pub fn keeps(&self, path: &[u8]) -> bool {
        let is_safe = |name: &[u8]| name.is_ascii() && !matches!(name.last(), Some(b'.' | b' '));
        !self.alters || path.split(|&byte| byte == b'/').all(is_safe)
    }

    /// Whether the last segment of a path that exists is spelt so in its `folder`.
    pub fn is_exact(&self, folder: &File, path: &[u8]) -> Result<bool, Errno> {
        let Some(exact) = &self.exact else {
            return Ok(true);
        };
        let (mut exact, hash) = (exact.lock(), |path: &[u8]| self.hasher.hash_one(path));
        let parent = &path[..path.len() - last_segment(path).len()];
        if !exact.contains(&hash(parent)) {
            for name in names_in(folder)? {
                exact.insert(hash(&[parent, &name?].concat()));
            }
            exact.insert(hash(parent));
        }
        Ok(exact.contains(&hash(path)))
    }

    pub fn learn(&self, path: &[u8]) {
        if let Some(exact) = &self.exact {
            exact.lock().insert(self.hasher.hash_one(path));
        }
    }

    pub fn forget(&self, path: &[u8]) {
        if let Some(exact) = &self.exact {
            exact.lock().remove(&self.hasher.hash_one(path));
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
        let spelling = Spelling {
            alters: true,
            exact: Some(Mutex::default()),
            hasher: RandomState::new(),
        };
        let is_exact = |path: &str| spelling.is_exact(&folder, path.as_bytes()).unwrap();

        assert!(is_exact("pets/Cat.jpg") && !is_exact("pets/cat.jpg"));
        spelling.forget(b"pets/Cat.jpg");
        spelling.learn(b"pets/cat.jpg");
        assert!(!is_exact("pets/Cat.jpg") && is_exact("pets/cat.jpg"));

        assert!(spelling.keeps(b"pets/Cat.jpg"));
        assert!(!spelling.keeps(b"pets./cat") && !spelling.keeps("caf\u{e9}".as_bytes()));
    }
}
