//! Exporting from a node's data directory, which is only read.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use thumbring_protocol::time::now_millis;
use thumbring_ring::{Key, Namespace};
use thumbring_store::offline;
use walkdir::{DirEntry, WalkDir};

use super::commit::{CommitQueue, Prepared};
use super::destination::{Change, Destination, Need, Update};
use super::temp::ChecksumWriter;
use crate::catalog::Entry;
use crate::disk::{self, blocking, chunks};
use crate::error::{Error, FileError};
use crate::printable::{printable_bytes, printable_path};
use crate::progress::Outcome;

/// The folder of stored files in a data directory. Fails if it cannot be exported to `dir`.
pub fn files_in(data: &Path, dir: &Path) -> Result<PathBuf, Error> {
    let invalid =
        |problem| Error::InvalidOption(format!("--from-data needs a node's directory: {problem}"));
    let files = offline::files_in(data).map_err(invalid)?;
    let (data, dir) = (data.canonicalize()?, resolve(dir)?);
    if dir.starts_with(&data) || data.starts_with(&dir) {
        let (data, dir) = (printable_path(&data), printable_path(&dir));
        return Err(Error::InvalidOption(format!(
            "{dir} overlaps the node's directory, {data}; export to another folder"
        )));
    }
    Ok(files)
}

/// Where a folder is, or will be once it is made.
fn resolve(dir: &Path) -> std::io::Result<PathBuf> {
    let mut path = PathBuf::new();
    for part in std::path::absolute(dir)?.components() {
        if part == std::path::Component::ParentDir {
            path.pop();
        } else {
            path.push(part);
            path = path.canonicalize().unwrap_or(path);
        }
    }
    Ok(path)
}

/// Copies the stored files that the folder lacks.
pub async fn fetch(files: PathBuf, prefix: &Key, queue: CommitQueue) -> Result<(), Error> {
    let (queue, destination, files) = (&queue, &queue.destination, &files);
    let is_stored =
        |entry: &DirEntry| entry.file_type().is_file() && offline::is_stored(entry.path());
    let walk = || {
        let entries = WalkDir::new(files).follow_links(true).into_iter();
        entries.filter(move |entry| entry.as_ref().map_or(true, is_stored))
    };
    destination.progress.start("exporting", walk().count());
    let file = |entry: walkdir::Result<DirEntry>| async move {
        let path = match entry {
            Ok(entry) => entry.into_path(),
            Err(error) => {
                let name = printable_path(error.path().unwrap_or(files));
                let cause = error.io_error().map(ToString::to_string);
                destination
                    .progress
                    .fail(&name, cause.unwrap_or("it is a loop".into()));
                return Ok(());
            }
        };
        let (shared, prefix) = (Arc::clone(destination), prefix.clone());
        let (result, path) = blocking(move || (prepare(&path, &prefix, &shared), path)).await;
        queue.submit(|| printable_path(&path), result).await
    };
    let entries = stream::iter(walk()).map(Ok);
    entries.try_for_each_concurrent(disk::THREADS, file).await
}

fn prepare(path: &Path, prefix: &Key, destination: &Destination) -> Result<Prepared, FileError> {
    let opened = offline::open(path);
    let (key, record, file) = opened.map_err(|error| FileError::Permanent(error.to_string()))?;
    if key.namespace() != Namespace::Public || !key.name().starts_with(prefix.name()) {
        return Ok(Prepared::Done(Outcome::Ignored));
    }
    // Expiry rests on this machine's clock alone. So it is never recorded as a delete, and a file
    // that the folder already has stays. If the clock was wrong, a later run exports the file.
    let entry = Entry::from_record(key, record);
    let has_expired = !entry.stamp.deleted && entry.has_expired(now_millis());
    let change = match destination.need(&entry, true)? {
        Need::Nothing | Need::Superseded if entry.stamp.deleted || has_expired => {
            return Ok(Prepared::Done(Outcome::Ignored));
        }
        Need::Nothing => return Ok(Prepared::Done(Outcome::Unchanged)),
        Need::Superseded => return Ok(Prepared::Done(Outcome::Skipped)),
        Need::ManifestLine if entry.stamp.deleted => Change::Remove("it was deleted"),
        Need::ManifestLine => Change::None,
        Need::Bytes(_) if has_expired => {
            let name = printable_bytes(entry.key.name());
            let remark = "left out, as it has expired by this machine's clock";
            destination.progress.note(&name, remark);
            Change::Remove("it was replaced by a file that has expired")
        }
        Need::Bytes(existing) => {
            let mut writer = ChecksumWriter::new(&destination.tree.temp_dir)?;
            chunks(&file, entry.size).try_for_each(|chunk| writer.write(&chunk?))?;
            let damaged = || {
                let key = printable_bytes(entry.key.name());
                FileError::Permanent(format!(
                    "this copy of {key} is damaged: it fails its checksum"
                ))
            };
            Change::Place(writer.finish(&entry)?.ok_or_else(damaged)?, existing)
        }
    };
    Ok(Prepared::Commit(Update { entry, change }))
}
