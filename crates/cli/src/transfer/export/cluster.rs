//! Exporting from a running cluster, through a proxy.

use std::sync::Arc;

use futures_util::{TryStreamExt, stream};
use http::{Method, StatusCode};
use thumbring_protocol::time::now_millis;
use thumbring_ring::Key;
use tokio::sync::mpsc::Sender;

use super::draft::{Draft, Filling};
use super::folder::{Change, Folder, Need, Step};
use super::submit;
use crate::failure::Failure;
use crate::output::printable_bytes;
use crate::transfer::catalog::{Catalog, Entry};
use crate::transfer::remote::{Held, Remote, described};
use crate::transfer::tally::Outcome;
use crate::transfer::{AT_ONCE, CHUNK_BYTES, Setback, blocking};

pub async fn export(
    remote: &Remote,
    listing: &Catalog,
    prefix: &Key,
    folder: Arc<Folder>,
    steps: Sender<Step>,
) -> Result<(), Failure> {
    let (folder, steps) = (&folder, &steps);
    folder.tally.start("exporting", listing.lines());
    let file = |entry: Entry| async move {
        let key = entry.key.clone();
        let name = || printable_bytes(key.name());
        match prepare(remote, folder, entry).await {
            Ok(Ok(step)) => submit(steps, step).await,
            Ok(Err(outcome)) => folder.tally.settle(name, Ok(outcome)),
            Err(setback) => folder.tally.settle(name, Err(setback)),
        }
    };
    let entries = stream::iter(listing.entries()).map_err(Failure::from);
    entries.try_for_each_concurrent(AT_ONCE, file).await?;

    let unlisted = folder.count_unlisted(listing, prefix)?;
    if unlisted > 0 {
        folder.tally.warn(format_args!(
            "Files kept from earlier exports that the cluster no longer has: {unlisted}."
        ));
    }
    if remote.has_origin {
        let line = "note: files that only the origin has are not exported";
        folder.tally.warn(line);
    }
    Ok(())
}

/// The step to commit, or how the file fared if it needs none.
async fn prepare(
    remote: &Remote,
    folder: &Arc<Folder>,
    entry: Entry,
) -> Result<Result<Step, Outcome>, Setback> {
    let (shared, listed) = (Arc::clone(folder), entry.clone());
    Ok(match blocking(move || shared.need(&listed, false)).await? {
        Need::Nothing => Err(Outcome::Unchanged),
        Need::Superseded => Err(Outcome::Skipped),
        Need::Record => Ok(Step {
            entry,
            change: Change::None,
        }),
        Need::Bytes(occupant) => {
            let attempt = async || download(remote, folder, &entry).await;
            let fetched = remote.public.persist(attempt).await?;
            let step = |(entry, draft)| Step {
                entry,
                change: Change::Place(draft, occupant),
            };
            fetched.map(step).ok_or(Outcome::Skipped)
        }
    })
}

/// The listed version or a later one. `None` if the file has gone since it was listed.
async fn download(
    remote: &Remote,
    folder: &Folder,
    listed: &Entry,
) -> Result<Option<(Entry, Draft)>, Setback> {
    let key = &listed.key;
    let mut reply = remote.read(Method::GET, key).await?;
    match reply.status {
        StatusCode::OK => {}
        StatusCode::NOT_FOUND => {
            reply.text().await?;
            // A 404 alone does not show that it was deleted or has expired. Any web server at a
            // mistaken address would say the same, and so does a cluster that has lost the file.
            let cause = match remote.held(key).await? {
                Held::Tombstone => return Ok(None),
                Held::File if listed.has_expired(now_millis()) => return Ok(None),
                Held::File => "the nodes have it, but the public listener says 404",
                Held::Nothing => "it was listed, and now no owner has it; run `thumbring verify`",
            };
            return Err(Setback::Passing(cause.into()));
        }
        StatusCode::UNAUTHORIZED => {
            reply.text().await?;
            let cause = "it is private; give the right --read-token or --upload-token";
            return Err(Setback::Lasting(cause.into()));
        }
        _ => return Err(reply.refusal().await),
    }
    let entry = match described(key, &reply)? {
        entry if entry.stamp < listed.stamp => {
            return Err(Setback::Passing("the proxy has an older version".into()));
        }
        entry if entry.etag() == listed.etag() => listed.clone(),
        entry => entry,
    };

    let mut filling = None;
    loop {
        let (mut chunks, mut bytes, mut is_last) = (Vec::new(), 0, false);
        while bytes < CHUNK_BYTES / 2 && !is_last {
            let chunk = reply.chunk().await?;
            is_last = chunk.is_none();
            bytes += chunk.as_ref().map_or(0, |chunk| chunk.len());
            chunks.extend(chunk);
        }
        let (drafts, so_far) = (Arc::clone(&folder.tree.drafts), filling.take());
        let write = move || {
            let mut filling = so_far.map_or_else(|| Filling::new(&drafts), Ok)?;
            chunks.iter().try_for_each(|chunk| filling.write(chunk))?;
            std::io::Result::Ok(filling)
        };
        if is_last {
            let seal = move || std::io::Result::Ok(write()?.seal(&entry)?.map(|d| (entry, d)));
            let damaged = || Setback::Passing("it was damaged on the way".into());
            return blocking(seal).await?.map(Some).ok_or_else(damaged);
        }
        filling = Some(blocking(write).await?);
    }
}
