//! Exporting from a node's data directory, which is only read.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use serde::Deserialize;
use thumbring_protocol::loss::LossLog;
use thumbring_protocol::saved;
use thumbring_protocol::time::now_millis;
use thumbring_ring::{Key, Namespace, RingState};
use thumbring_store::offline;
use tokio::sync::mpsc::Sender;
use walkdir::{DirEntry, WalkDir};

use super::draft::Filling;
use super::folder::{Change, Folder, Need, Step};
use super::submit;
use crate::failure::Failure;
use crate::output::{printable, printable_bytes, printable_path};
use crate::transfer::catalog::Entry;
use crate::transfer::tally::Outcome;
use crate::transfer::{DISK_THREADS, Setback, blocking, chunks};

const RECOVERY_FILE: &str = "recovery.json";

/// The part of that file which an export needs.
#[derive(Default, Deserialize)]
#[serde(default)]
struct Recovery {
    losses: LossLog,
}

/// The folder of stored files in a data directory that can be exported to `dir`.
pub fn files(data: &Path, dir: &Path) -> Result<PathBuf, Failure> {
    let unfit =
        |problem| Failure::Usage(format!("--from-data needs a node's directory: {problem}"));
    let files = offline::files_in(data).map_err(unfit)?;
    let (data, dir) = (data.canonicalize()?, resolved(dir)?);
    if dir.starts_with(&data) || data.starts_with(&dir) {
        let (data, dir) = (printable_path(&data), printable_path(&dir));
        return Err(Failure::Usage(format!(
            "{dir} overlaps the node's directory, {data}; export to another folder"
        )));
    }
    Ok(files)
}

/// Why these directories may not hold all of their cluster's files.
pub fn doubts(directories: &[PathBuf]) -> Vec<String> {
    let mut doubts = Vec::from_iter(left_out(directories));
    let mut losses = LossLog::default();
    for data in directories {
        let name = printable_path(data);
        match saved::load::<Recovery>(&data.join(RECOVERY_FILE)) {
            Ok(recovery) => _ = losses.merge(recovery.unwrap_or_default().losses),
            Err(error) => doubts.push(format!(
                "cannot learn whether files are lost: {}",
                printable(&error.to_string())
            )),
        }
        match offline::quarantined(data) {
            Ok(0) => {}
            Ok(count) => doubts.push(format!(
                "{name}: files in its quarantine folder, which are not exported: {count}. One may \
                 be the only copy of its key"
            )),
            Err(error) => doubts.push(format!("{name}: cannot read its quarantine: {error}")),
        }
    }
    doubts.extend(losses.unacknowledged().map(printable));
    doubts
}

/// Names the members of the directories' latest ring that none of them belongs to.
fn left_out(directories: &[PathBuf]) -> Option<String> {
    let ring = |data: &PathBuf| saved::load::<RingState>(&data.join(saved::RING_FILE)).ok()?;
    let rings = directories.iter().filter_map(ring);
    let Some(ring) = rings.max_by_key(|ring| ring.epoch) else {
        let file = saved::RING_FILE;
        return Some(format!(
            "no directory has a sound {file}, so other nodes may be missing"
        ));
    };
    let given = directories.iter().filter_map(|data| offline::node_of(data));
    let given: Vec<_> = given.collect();
    let ids = ring.members().into_iter().map(|node| node.id.as_str());
    let absent: Vec<_> = ids.filter(|id| !given.iter().any(|it| it == id)).collect();
    (!absent.is_empty()).then(|| {
        format!(
            "nodes not given in this run, whose files may be missing: {}. Repeat --from-data for \
             each",
            absent.join(", ")
        )
    })
}

/// Where a folder is, or will be once it is made.
fn resolved(dir: &Path) -> std::io::Result<PathBuf> {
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

pub async fn export(
    files: PathBuf,
    prefix: &Key,
    folder: Arc<Folder>,
    steps: Sender<Step>,
) -> Result<(), Failure> {
    let (folder, steps, files) = (&folder, &steps, &files);
    let is_stored =
        |entry: &DirEntry| entry.file_type().is_file() && offline::is_stored(entry.path());
    let walk = || {
        let entries = WalkDir::new(files).follow_links(true).into_iter();
        entries.filter(move |entry| entry.as_ref().map_or(true, is_stored))
    };
    folder.tally.start("exporting", walk().count());
    let file = |entry: walkdir::Result<DirEntry>| async move {
        let path = match entry {
            Ok(entry) => entry.into_path(),
            Err(error) => {
                let name = printable_path(error.path().unwrap_or(files));
                let cause = error.io_error().map(ToString::to_string);
                folder
                    .tally
                    .fail(&name, cause.unwrap_or("it is a loop".into()));
                return Ok(());
            }
        };
        let (shared, prefix) = (Arc::clone(folder), prefix.clone());
        let (result, path) = blocking(move || (prepare(&path, &prefix, &shared), path)).await;
        let name = || printable_path(&path);
        match result {
            Ok(Ok(step)) => submit(steps, step).await,
            Ok(Err(outcome)) => folder.tally.settle(name, Ok(outcome)),
            Err(setback) => folder.tally.settle(name, Err(setback)),
        }
    };
    let entries = stream::iter(walk()).map(Ok);
    entries.try_for_each_concurrent(DISK_THREADS, file).await
}

/// The step to commit, or how the file fared if it needs none.
fn prepare(path: &Path, prefix: &Key, folder: &Folder) -> Result<Result<Step, Outcome>, Setback> {
    let opened = offline::open(path);
    let (key, record, file) = opened.map_err(|error| Setback::Lasting(error.to_string()))?;
    if key.namespace() != Namespace::Public || !key.name().starts_with(prefix.name()) {
        return Ok(Err(Outcome::Ignored));
    }
    // Only this machine's clock says that it has expired, so that is never recorded as a delete,
    // and a file that the folder has stays. A run with a better clock then exports it.
    let entry = Entry::stored(key, record);
    let has_expired = !entry.stamp.deleted && entry.has_expired(now_millis());
    let change = match folder.need(&entry, true)? {
        Need::Nothing | Need::Superseded if entry.stamp.deleted || has_expired => {
            return Ok(Err(Outcome::Ignored));
        }
        Need::Nothing => return Ok(Err(Outcome::Unchanged)),
        Need::Superseded => return Ok(Err(Outcome::Skipped)),
        Need::Record if entry.stamp.deleted => Change::Remove("it was deleted"),
        Need::Record => Change::None,
        Need::Bytes(_) if has_expired => {
            folder.tally.warn(format_args!(
                "note: {}: left out, as it has expired by this machine's clock",
                printable_bytes(entry.key.name())
            ));
            Change::Remove("it was replaced by a file that has expired")
        }
        Need::Bytes(occupant) => {
            let mut filling = Filling::new(&folder.tree.drafts)?;
            chunks(&file, entry.size).try_for_each(|chunk| filling.write(&chunk?))?;
            let damaged = || {
                let key = printable_bytes(entry.key.name());
                Setback::Lasting(format!(
                    "this copy of {key} is damaged: it fails its checksum"
                ))
            };
            Change::Place(filling.seal(&entry)?.ok_or_else(damaged)?, occupant)
        }
    };
    Ok(Ok(Step { entry, change }))
}
