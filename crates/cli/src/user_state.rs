//! The files in the user's home through which a command finds what earlier commands started.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use thumbring_ring::NodeId;

/// In the folder of a `thumbring dev`, which holds it locked while it runs.
pub const DEV_LOCK: &str = "dev.lock";

/// Makes this the cluster that commands find by default. Without a home they need `--config`.
pub fn set_dev_folder(folder: &Path) {
    if let Some(pointer) = dev_pointer() {
        let _ = pointer.parent().map(fs::create_dir_all);
        let _ = fs::write(pointer, folder.as_os_str().as_bytes());
    }
}

/// The `proxy.yaml` of the last `thumbring dev` to start, if it is still running.
pub fn running_dev_config() -> Option<PathBuf> {
    let folder = PathBuf::from(OsString::from_vec(fs::read(dev_pointer()?).ok()?));
    let lock = File::open(folder.join(DEV_LOCK)).ok()?;
    let is_running = lock.try_lock_shared().is_err();
    is_running.then(|| folder.join("proxy.yaml"))
}

/// The file that names a node's data directory, wherever that is.
pub fn node_pointer(cluster: &str, id: &NodeId) -> Option<PathBuf> {
    Some(state_home()?.join(format!("nodes/{id}@{cluster}.json")))
}

fn dev_pointer() -> Option<PathBuf> {
    Some(state_home()?.join("dev"))
}

fn state_home() -> Option<PathBuf> {
    let given = std::env::var_os("XDG_STATE_HOME").filter(|path| !path.is_empty());
    let default = || Some(std::env::home_dir()?.join(".local/state"));
    Some(given.map(PathBuf::from).or_else(default)?.join("thumbring"))
}
