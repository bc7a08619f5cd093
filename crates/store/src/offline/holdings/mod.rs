//! What a data directory holds for each key, in either format, found with no index.
//!
//! The last record for a key in the log counts. A file in the hashed folders counts if it is newer than
//! that record, or if the log has none. So the log is read from its newest segment to its oldest, and
//! the folders are read last. Memory holds about 30 bytes for each key, and no key itself.
//!
//! The node may be running. Each key that it holds throughout is then found once, at a version that it
//! had during the walk.
//!
//! - `walk`: choosing what counts for each key
//! - `segments`: reading the segments in the right order, while the node may compact them
//! - `folders`: finding files in `files/`

mod folders;
mod segments;
mod walk;

use std::collections::BTreeSet;
use std::io;
use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use thumbring_ring::{FullRecord, Key, Record};

use self::folders::KeyId;
use crate::disk::{FileHandle, OsDisk, Wait};
use crate::error::Error;
use crate::packed::segment::ids_in;
use crate::packed::segment::manifest::Manifest;
use crate::packed::segment::record::Kind;
use crate::packed::segment::replay::Identified;

/// One result of a [`walk`].
#[derive(Debug)]
#[non_exhaustive]
pub enum Found {
    /// The file or tombstone that counts for one key.
    Held(Held),
    /// A file or folder that cannot be used, and why.
    Failed(PathBuf, String),
    /// The log says that this key's file is in the hashed folders, and that version is not there.
    Missing(Key),
    /// Records may be lost, for this reason. Any key may then be absent, and a file that was deleted or
    /// overwritten may be found.
    LostRecords(String),
    /// Something is amiss, and no acknowledged write is known to be affected.
    Remark(String),
}

/// An open file or tombstone. It stays readable whatever a running node does to it.
#[derive(Debug)]
pub struct Held {
    path: PathBuf,
    file: Arc<FileHandle>,
    /// Where in `file` its bytes begin.
    start: u64,
    /// `None` if the trailer has yet to be read.
    described: Option<(Key, FullRecord)>,
}

impl Held {
    /// The segment or the stored file.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// As [`Held::describe_full`], without the attributes.
    pub fn describe(&self) -> Result<(Key, Record), Error> {
        let (key, record) = self.describe_full()?;
        Ok((key, record.into_record()))
    }

    /// This may read the disk, so that several threads can share that work.
    pub fn describe_full(&self) -> Result<(Key, FullRecord), Error> {
        match &self.described {
            Some(described) => Ok(described.clone()),
            None => super::describe(&self.path, &**self.file),
        }
    }

    /// Reads part of the upload. The caller must check the whole against the record's `checksum`.
    pub fn read_exact_at(&self, buffer: &mut [u8], offset: u64) -> io::Result<()> {
        self.file
            .read_exact_at(buffer, self.start + offset, Wait::ForDisk)
    }
}

/// Calls `visit` with each result, until it breaks. Records of keys that are not `wanted` are passed
/// over, but files in the hashed folders are found whatever their keys.
pub fn walk(
    root: &Path,
    wanted: &dyn Fn(&Key) -> bool,
    visit: &mut dyn FnMut(Found) -> ControlFlow<()>,
) {
    let _ = walk::Walk::new(root, wanted, visit).run();
}

/// How many keys a [`walk`] of a sound directory finds. This reads the header of every record.
///
/// It fails only if the log needs a later release. A walk would take that for lost records.
pub fn count(root: &Path, wanted: &dyn Fn(&Key) -> bool) -> Result<usize, Error> {
    let mut held = BTreeSet::new();
    let manifest = if_known(Manifest::load(&OsDisk, root))?.flatten();
    for id in ids_in(&OsDisk, root).unwrap_or_default() {
        let replayed = Identified::open(&OsDisk, root, id, manifest.as_ref()).and_then(|segment| {
            segment.replay(0, |_, header| {
                match header.kind {
                    _ if !wanted(&header.key) => {}
                    Kind::Data | Kind::Pointer => _ = held.insert(KeyId::of(&header.key)),
                    Kind::Removal => _ = held.remove(&KeyId::of(&header.key)),
                    Kind::Intent | Kind::Mark => {}
                }
                Ok(())
            })
        });
        if_known(replayed)?;
    }
    let is_new = |path: &PathBuf| !held.contains(&KeyId::of_file(path));
    let files = folders::stored_files(root).filter_map(Result::ok);
    Ok(held.len() + files.filter(is_new).count())
}

/// `None` after any error but one that asks for a later release.
fn if_known<T>(result: Result<T, Error>) -> Result<Option<T>, Error> {
    match result {
        Err(error) if error.needs_later_release() => Err(error),
        other => Ok(other.ok()),
    }
}
