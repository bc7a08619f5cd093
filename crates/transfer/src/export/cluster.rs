//! Exporting from a running cluster, through a proxy.

use std::sync::Arc;

use futures_util::{TryStreamExt, stream};
use http::StatusCode;
use thumbring_protocol::time::now_millis;
use thumbring_ring::Key;

use super::commit::{CommitQueue, Prepared};
use super::destination::{Change, Destination, Need, Update};
use super::temp::{ChecksumWriter, TempFile};
use crate::FILES_IN_FLIGHT;
use crate::catalog::{Catalog, Entry};
use crate::client::{KeyState, ProxyClient, Reply, entry_in, has_path};
use crate::disk::{CHUNK_BYTES, blocking};
use crate::error::{Error, FileError};
use crate::printable::{printable, printable_bytes};
use crate::progress::{Outcome, Progress};

/// Reports the cluster's losses that are not yet among the `reported` ones, and adds them there.
pub async fn report_losses(proxy: &ProxyClient, reported: &mut Vec<String>, progress: &Progress) {
    let unknown = |cause| vec![format!("cannot learn whether files are lost: {cause}")];
    for loss in proxy.losses().await.unwrap_or_else(unknown) {
        if !reported.contains(&loss) {
            progress.mark_incomplete(printable(&loss));
            reported.push(loss);
        }
    }
}

/// Downloads the listed files that the folder lacks.
pub async fn fetch(
    proxy: &ProxyClient,
    listing: &Catalog,
    prefix: &Key,
    queue: CommitQueue,
) -> Result<(), Error> {
    let (queue, destination) = (&queue, &queue.destination);
    destination.progress.start("exporting", listing.lines());
    let file = |entry: Entry| async move {
        let key = entry.key.clone();
        let prepared = prepare(proxy, destination, entry).await;
        queue.submit(|| printable_bytes(key.name()), prepared).await
    };
    let entries = stream::iter(listing.entries()).map_err(Error::from);
    entries
        .try_for_each_concurrent(FILES_IN_FLIGHT, file)
        .await?;

    let unlisted = destination.count_unlisted(listing, prefix)?;
    if unlisted > 0 {
        destination.progress.warn(format_args!(
            "Files kept from earlier exports that the cluster no longer has: {unlisted}."
        ));
    }
    if proxy.has_origin {
        let line = "note: files that only the origin has are not exported";
        destination.progress.warn(line);
    }
    Ok(())
}

async fn prepare(
    proxy: &ProxyClient,
    destination: &Arc<Destination>,
    entry: Entry,
) -> Result<Prepared, FileError> {
    let (shared, listed) = (Arc::clone(destination), entry.clone());
    Ok(match blocking(move || shared.need(&listed, false)).await? {
        Need::Nothing => Prepared::Done(Outcome::Unchanged),
        Need::Superseded => Prepared::Done(Outcome::Skipped),
        Need::ManifestLine => Prepared::Commit(Update {
            entry,
            change: Change::None,
        }),
        Need::Bytes(existing) => {
            let attempt = async || download(proxy, destination, &entry).await;
            match proxy.public.retry(attempt).await? {
                Some((entry, temp)) => Prepared::Commit(Update {
                    entry,
                    change: Change::Place(temp, existing),
                }),
                None => Prepared::Done(Outcome::Skipped),
            }
        }
    })
}

/// The listed version or a later one. `None` if the file has gone since it was listed.
async fn download(
    proxy: &ProxyClient,
    destination: &Destination,
    listed: &Entry,
) -> Result<Option<(Entry, TempFile)>, FileError> {
    let key = &listed.key;
    let reply = proxy.get(key).await?;
    match reply.status {
        StatusCode::OK => {}
        StatusCode::NOT_FOUND => {
            reply.text().await?;
            // A 404 alone does not show that it was deleted or has expired. Any web server at a
            // mistaken address would say the same, and so does a cluster that has lost the file.
            let cause = match proxy.locate(key).await? {
                KeyState::Tombstone => return Ok(None),
                KeyState::File if listed.has_expired(now_millis()) => return Ok(None),
                KeyState::File => "the nodes have it, but the public listener says 404",
                KeyState::Absent => {
                    "it was listed, and now no owner has it; run `thumbring verify`"
                }
            };
            return Err(FileError::Transient(cause.into()));
        }
        StatusCode::UNAUTHORIZED => {
            reply.text().await?;
            let why = match has_path(key) {
                true => "it is private",
                false => "no path leads to its key",
            };
            let cause = format!("{why}; give the right --read-token or --upload-token");
            return Err(FileError::Permanent(cause));
        }
        _ => return Err(reply.into_error().await),
    }
    let entry = match entry_in(key, &reply)? {
        entry if entry.stamp < listed.stamp => {
            return Err(FileError::Transient(
                "the proxy has an older version".into(),
            ));
        }
        // A change of ACL keeps the version's clock, and may have made the file private.
        entry if (entry.stamp, entry.checksum) == (listed.stamp, listed.checksum) => Entry {
            private: entry.private || listed.private,
            ..listed.clone()
        },
        entry => entry,
    };
    save_body(reply, entry, destination).await.map(Some)
}

/// Writes a reply's body to a temporary file, and checks it against the entry.
async fn save_body(
    mut reply: Reply<'_>,
    entry: Entry,
    destination: &Destination,
) -> Result<(Entry, TempFile), FileError> {
    let mut writer = None;
    loop {
        let (mut chunks, mut bytes, mut is_last) = (Vec::new(), 0, false);
        while bytes < CHUNK_BYTES / 2 && !is_last {
            let chunk = reply.chunk().await?;
            is_last = chunk.is_none();
            bytes += chunk.as_ref().map_or(0, |chunk| chunk.len());
            chunks.extend(chunk);
        }
        let (temp_dir, so_far) = (Arc::clone(&destination.tree.temp_dir), writer.take());
        let write = move || {
            let mut writer = so_far.map_or_else(|| ChecksumWriter::new(&temp_dir), Ok)?;
            chunks.iter().try_for_each(|chunk| writer.write(chunk))?;
            std::io::Result::Ok(writer)
        };
        if is_last {
            let finish =
                move || std::io::Result::Ok(write()?.finish(&entry)?.map(|it| (entry, it)));
            let damaged = || FileError::Transient("it was damaged on the way".into());
            return blocking(finish).await?.ok_or_else(damaged);
        }
        writer = Some(blocking(write).await?);
    }
}
