//! The prefixes whose export has not finished. These calls block.
//!
//! The temporary folder marks an export as unfinished. It is removed only once later runs have
//! covered all of these prefixes, so that a run for one prefix cannot vouch for the rest.

use std::fs::File;
use std::io::{self, Read, Write};
use std::sync::Arc;

use rustix::fs::{AtFlags, Mode, OFlags, openat, unlinkat};
use rustix::io::Errno;
use thumbring_ring::Key;

use super::dir::OPEN_FLAGS;
use super::temp::TempDir;
use crate::format::{TEMP_DIR, UNFINISHED_PREFIXES};

const MAX_BYTES: u64 = 1 << 20;

pub struct Unfinished {
    /// The prefixes of earlier runs that this run's does not cover.
    others: Vec<Key>,
}

impl Unfinished {
    /// Records this run's prefix. `was_marked` says whether an earlier run left its mark.
    pub fn begin(
        meta_dir: &File,
        temp_dir: &Arc<TempDir>,
        prefix: &Key,
        was_marked: bool,
    ) -> io::Result<Self> {
        // With no list to go by, any key may be missing.
        let earlier = was_marked.then(|| load(meta_dir).unwrap_or_else(|| vec![Key::public(b"")]));
        let mut others = earlier.unwrap_or_default();
        others.retain(|other| !other.name().starts_with(prefix.name()));
        save(
            meta_dir,
            temp_dir,
            &[&others[..], std::slice::from_ref(prefix)].concat(),
        )?;
        Ok(Self { others })
    }

    /// Records that this run is complete. Returns the prefixes that are still unfinished.
    pub fn end(&self, meta_dir: &File, temp_dir: &Arc<TempDir>) -> io::Result<&[Key]> {
        if self.others.is_empty() {
            match unlinkat(meta_dir, UNFINISHED_PREFIXES, AtFlags::empty()) {
                Ok(()) | Err(Errno::NOENT) => unlinkat(meta_dir, TEMP_DIR, AtFlags::REMOVEDIR)?,
                Err(error) => return Err(error.into()),
            }
        } else {
            save(meta_dir, temp_dir, &self.others)?;
        }
        Ok(&self.others)
    }
}

fn load(meta_dir: &File) -> Option<Vec<Key>> {
    let file = openat(
        meta_dir,
        UNFINISHED_PREFIXES,
        OPEN_FLAGS | OFlags::NONBLOCK,
        Mode::empty(),
    )
    .ok()?;
    let mut json = Vec::new();
    File::from(file)
        .take(MAX_BYTES)
        .read_to_end(&mut json)
        .ok()?;
    serde_json::from_slice(&json).ok()
}

fn save(meta_dir: &File, temp_dir: &Arc<TempDir>, prefixes: &[Key]) -> io::Result<()> {
    let (temp, mut file) = temp_dir.create()?;
    file.write_all(&serde_json::to_vec(prefixes)?)?;
    Ok(temp.rename_to(meta_dir, UNFINISHED_PREFIXES.as_bytes())?)
}
