//! Small JSON files that are replaced atomically and synced, such as a node's or a proxy's copy of
//! the ring state. These calls wait for the disk.

use std::io;
use std::path::Path;

use serde::Serialize;
use serde::de::DeserializeOwned;
use thumbring_ring::RingState;

use crate::disk::{Disk, if_found, with_path};

/// Where nodes and proxies keep their copy of the ring state.
pub const RING_FILE: &str = "ring.json";

/// `None` if there is no such file. Errors name the path.
pub fn load<T: DeserializeOwned>(disk: &dyn Disk, path: &Path) -> io::Result<Option<T>> {
    let parse = |bytes: Vec<u8>| Ok(serde_json::from_slice(&bytes)?);
    if_found(disk.read(path).and_then(parse)).map_err(|error| with_path(path, error))
}

/// After a failure the file is as it was, so that a restart trusts nothing unsynced. Callers must not
/// save one path from two threads at once.
pub fn save(disk: &dyn Disk, path: &Path, value: &impl Serialize) -> io::Result<()> {
    let [draft, older] =
        ["tmp", "old"].map(|kind| path.with_extension(format!("{}.{kind}", std::process::id())));
    let folder = path.parent().filter(|folder| *folder != Path::new(""));
    let sync_folder = || disk.sync_folder(folder.unwrap_or(Path::new(".")));
    let remove_leftovers = || [&draft, &older].map(|path| disk.remove_file(path).is_ok());
    let write = || {
        let file = disk.create_new(&draft)?;
        file.write_all(&serde_json::to_vec_pretty(value)?)?;
        file.sync_all()?;
        let kept = disk.hard_link(path, &older);
        disk.rename(&draft, path)?;
        sync_folder().inspect_err(|_| match kept {
            Ok(()) => drop(disk.rename(&older, path)),
            Err(error) if error.kind() == io::ErrorKind::NotFound => drop(disk.remove_file(path)),
            // The filesystem has no links, and the new file is better than none.
            Err(_) => {}
        })
    };
    // After a power cut, a leftover may be another name of the file itself.
    remove_leftovers();
    // Ext4 with no journal can free or reuse an inode that the folder on the disk still names. So the
    // older file keeps a name until the new one is synced, and stays open until that name is gone.
    let older_file = disk.open(path);
    let written = write();
    if remove_leftovers().contains(&true) {
        let _ = sync_folder();
    }
    // There, an inode on the disk would also go on claiming its blocks after they had been reused.
    if let Ok(file) = older_file
        && disk.error_counter(path).is_some()
    {
        let _ = file.sync_all();
    }
    written.map_err(|error| with_path(path, error))
}

/// The ring state kept in a folder, if it has one. It must belong to this cluster.
pub fn load_ring(disk: &dyn Disk, folder: &Path, cluster: &str) -> io::Result<Option<RingState>> {
    let path = folder.join(RING_FILE);
    let Some(json) = load::<serde_json::Value>(disk, &path)? else {
        return Ok(None);
    };
    let refuse = |problem: String| with_path(&path, io::Error::other(problem));
    // A later format need not have this one's fields.
    if let Some(format) = json["format"].as_u64() {
        RingState::check_format(format).map_err(refuse)?;
    }
    let state: RingState =
        serde_json::from_value(json).map_err(|error| refuse(error.to_string()))?;
    state.validate().map_err(refuse)?;
    if state.cluster != cluster {
        let found = &state.cluster;
        return Err(refuse(format!(
            "it is the ring of cluster {found}, not of {cluster}"
        )));
    }
    Ok(Some(state))
}
