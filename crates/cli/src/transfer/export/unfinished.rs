//! Which keys the runs that did not finish were to export. These calls block.
//!
//! The drafts' folder marks an export as unfinished. It goes only once later runs have covered all
//! of those keys, so that a run for one prefix cannot vouch for the rest.

use std::fs::File;
use std::io::{self, Read, Write};
use std::sync::Arc;

use rustix::fs::{AtFlags, Mode, OFlags, openat, renameat, unlinkat};
use rustix::io::Errno;
use thumbring_ring::Key;

use super::draft::Draft;
use super::tree::OPEN;
use crate::transfer::layout::{DRAFTS, PREFIXES};

const MAX_BYTES: u64 = 1 << 20;

pub struct Unfinished {
    /// The prefixes of earlier runs that this run's does not cover.
    others: Vec<Key>,
}

impl Unfinished {
    /// Records this run's prefix. `was_marked` says whether an earlier run left its mark.
    pub fn begin(
        own: &File,
        drafts: &Arc<File>,
        prefix: &Key,
        was_marked: bool,
    ) -> io::Result<Self> {
        // With no list to go by, any key may be missing.
        let earlier = was_marked.then(|| load(own).unwrap_or_else(|| vec![Key::public(b"")]));
        let mut others = earlier.unwrap_or_default();
        others.retain(|other| !other.name().starts_with(prefix.name()));
        save(
            own,
            drafts,
            &[&others[..], std::slice::from_ref(prefix)].concat(),
        )?;
        Ok(Self { others })
    }

    /// Records that this run is whole. Returns the prefixes that are still unfinished.
    pub fn end(&self, own: &File, drafts: &Arc<File>) -> io::Result<&[Key]> {
        if self.others.is_empty() {
            match unlinkat(own, PREFIXES, AtFlags::empty()) {
                Ok(()) | Err(Errno::NOENT) => unlinkat(own, DRAFTS, AtFlags::REMOVEDIR)?,
                Err(error) => return Err(error.into()),
            }
        } else {
            save(own, drafts, &self.others)?;
        }
        Ok(&self.others)
    }
}

fn load(own: &File) -> Option<Vec<Key>> {
    let file = openat(own, PREFIXES, OPEN | OFlags::NONBLOCK, Mode::empty()).ok()?;
    let mut json = Vec::new();
    File::from(file)
        .take(MAX_BYTES)
        .read_to_end(&mut json)
        .ok()?;
    serde_json::from_slice(&json).ok()
}

fn save(own: &File, drafts: &Arc<File>, prefixes: &[Key]) -> io::Result<()> {
    let (draft, mut file) = Draft::new(drafts)?;
    file.write_all(&serde_json::to_vec(prefixes)?)?;
    Ok(renameat(&**drafts, draft.name(), own, PREFIXES)?)
}
