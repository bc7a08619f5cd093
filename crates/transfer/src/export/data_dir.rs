//! Exporting from a node's data directory, which is only read.

use std::ops::ControlFlow;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use thumbring_protocol::time::now_millis;
use thumbring_ring::{Key, Namespace};
use thumbring_store::offline;
use thumbring_store::offline::holdings::{self, Found, Held};
use tokio::sync::mpsc;

use super::commit::{CommitQueue, Prepared};
use super::destination::{Change, Destination, Need, Update};
use super::temp::ChecksumWriter;
use crate::catalog::Entry;
use crate::disk::{self, CHUNK_BYTES, blocking};
use crate::error::{Error, FileError};
use crate::printable::{printable, printable_bytes, printable_path};
use crate::progress::Outcome;

/// How many files the walk may have open ahead of the threads that copy them.
const WALK_AHEAD: usize = 64;

/// Fails if a data directory cannot be exported to `dir`.
pub fn check(data: &Path, dir: &Path) -> Result<(), Error> {
    let invalid =
        |problem| Error::InvalidOption(format!("--from-data needs a node's directory: {problem}"));
    offline::check(data).map_err(invalid)?;
    let (data, dir) = (data.canonicalize()?, resolve(dir)?);
    if dir.starts_with(&data) || data.starts_with(&dir) {
        let (data, dir) = (printable_path(&data), printable_path(&dir));
        return Err(Error::InvalidOption(format!(
            "{dir} overlaps the node's directory, {data}; export to another folder"
        )));
    }
    Ok(())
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

/// Copies what a data directory holds and the folder lacks.
pub async fn fetch(data: &Path, prefix: &Key, queue: CommitQueue) -> Result<(), Error> {
    let (root, wanted) = (data.to_owned(), prefix.clone());
    let count = blocking(move || holdings::count(&root, &|key| is_under(key, &wanted))).await;
    let count =
        count.map_err(|error| Error::Failed(format!("{}: {error}", printable_path(data))))?;
    queue.destination.progress.start("exporting", count);

    let (sender, mut receiver) = mpsc::channel(WALK_AHEAD);
    let (root, wanted) = (data.to_owned(), prefix.clone());
    let walk = blocking(move || {
        let mut send = |found| match sender.blocking_send(found) {
            Ok(()) => ControlFlow::Continue(()),
            Err(_) => ControlFlow::Break(()),
        };
        holdings::walk(&root, &|key| is_under(key, &wanted), &mut send);
    });
    // This owns the receiver, so an error ends the walk.
    let results = stream::poll_fn(move |context| receiver.poll_recv(context)).map(Ok);
    let take = |found| take(found, data, prefix, &queue);
    let exported = results.try_for_each_concurrent(disk::THREADS, take).await;
    walk.await;
    exported
}

fn is_under(key: &Key, prefix: &Key) -> bool {
    key.namespace() == Namespace::Public && key.name().starts_with(prefix.name())
}

/// Exports or reports one result of the walk.
async fn take(found: Found, data: &Path, prefix: &Key, queue: &CommitQueue) -> Result<(), Error> {
    let progress = &queue.destination.progress;
    match found {
        Found::Held(held) => {
            let (destination, prefix) = (Arc::clone(&queue.destination), prefix.clone());
            let (result, held) =
                blocking(move || (prepare(&held, &prefix, &destination), held)).await;
            return queue.submit(|| printable_path(held.path()), result).await;
        }
        Found::Failed(path, why) => progress.fail(&printable_path(&path), printable(&why)),
        Found::Missing(key) => {
            let key = printable_bytes(key.name());
            let why = format!("its copy of {key} is missing from the files folder");
            progress.fail(&printable_path(data), why);
        }
        Found::LostRecords(why) => progress.mark_incomplete(format_args!(
            "{}: {}. Files may be missing, and deleted or overwritten files may be among those \
             exported",
            printable_path(data),
            printable(&why)
        )),
        Found::Remark(what) => progress.note(&printable_path(data), printable(&what)),
        other => progress.mark_incomplete(printable(&format!("{other:?}"))),
    }
    Ok(())
}

fn prepare(held: &Held, prefix: &Key, destination: &Destination) -> Result<Prepared, FileError> {
    let described = held.describe_full();
    let (key, record) = described.map_err(|error| FileError::Permanent(error.to_string()))?;
    if !is_under(&key, prefix) {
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
            for offset in (0..entry.size).step_by(CHUNK_BYTES) {
                let mut chunk = vec![0; (entry.size - offset).min(CHUNK_BYTES as u64) as usize];
                held.read_exact_at(&mut chunk, offset)?;
                writer.write(&chunk)?;
            }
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
