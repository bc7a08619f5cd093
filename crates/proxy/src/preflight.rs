//! Whether a proxy could start or reload on this machine, found without changing anything.

use std::fs::{self, File};
use std::io;
use std::net::SocketAddr;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use rustix::fs::Access;
use rustix::io::Errno;
use thumbring_protocol::listen;
use thumbring_store::{OsDisk, state_file};

use crate::config::{Config, LogTarget};
use crate::http::sockets::LISTENERS;
pub use crate::writable::folder;
use crate::{access_log, writable};

/// In the state folder. Each proxy that has its sockets holds a shared lock on it.
const RUNNING: &str = "running.lock";
const MAX_LINKS: usize = 40;

/// Fails as a start would. The addresses in `held` count as free, as do those of a proxy that runs
/// on this state folder, so this also says whether a running proxy could reload.
pub fn proxy(config: &Config, held: &[SocketAddr]) -> io::Result<()> {
    folder(&config.state)?;
    if let LogTarget::File(path) = &config.access_log.to
        && !access_log::is_stderr(path)
    {
        let appendable = appendable(path, &config.state);
        appendable.map_err(|error| access_log::cannot_open(path, &error))?;
    }
    if let Some((_, nodes)) = &config.nodes {
        state_file::load_ring(&OsDisk, &config.state, &nodes.cluster)?;
    }
    listeners(
        config,
        &[held, &held_by_running_proxy(&config.state)].concat(),
    )
}

/// The addresses in `held` may be in use.
pub(crate) fn listeners(config: &Config, held: &[SocketAddr]) -> io::Result<()> {
    let mut earlier = Vec::new();
    for address in config.listeners() {
        let resolved = listen::resolve(&address.0)?;
        if let Some(other) = earlier.iter().find(|&&it| listen::overlap(it, resolved)) {
            return Err(io::Error::other(format!(
                "cannot listen on {address}: the port is already in use by the listener on \
                 {other}; give each its own"
            )));
        }
        earlier.push(resolved);
        let is_held = held.iter().any(|&it| listen::overlap(it, resolved));
        match listen::probe(&address.0) {
            Err(error) if error.kind() == io::ErrorKind::AddrInUse && is_held => {}
            result => result?,
        }
    }
    Ok(())
}

/// Tells [`proxy`] who holds the ports, until the file is dropped.
pub(crate) fn note_running(state: &Path) -> io::Result<File> {
    let mut options = File::options();
    let file = options.create(true).read(true).append(true);
    let file = file.open(state.join(RUNNING))?;
    file.lock_shared()?;
    Ok(file)
}

fn held_by_running_proxy(state: &Path) -> Vec<SocketAddr> {
    // With no lock file, the last proxy was of an earlier release, and may well be running.
    let has_stopped = File::open(state.join(RUNNING)).is_ok_and(|file| file.try_lock().is_ok());
    let listeners = fs::read_to_string(state.join(LISTENERS)).unwrap_or_default();
    let listeners = listeners.lines().filter(|_| !has_stopped);
    listeners.flat_map(str::parse).collect()
}

fn appendable(path: &Path, state: &Path) -> io::Result<()> {
    let names_folder = path.as_os_str().as_encoded_bytes().ends_with(b"/");
    match fs::metadata(path) {
        Ok(found) if found.file_type().is_socket() => Err(Errno::NXIO.into()),
        Ok(found) if found.is_file() || found.is_dir() => {
            File::options().append(true).open(path).map(drop)
        }
        // Opening a pipe would wait for its reader, and closing it would end that reader.
        Ok(_) => writable::check_access(path, Access::WRITE_OK),
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        Err(_) if names_folder || state.starts_with(path) => Err(Errno::ISDIR.into()),
        Err(_) => {
            let follow = |link: &PathBuf| Some(link.parent()?.join(fs::read_link(link).ok()?));
            let links = std::iter::successors(Some(path.to_owned()), follow);
            let target = links.take(MAX_LINKS).last().unwrap_or_default();
            match target.parent().unwrap_or(&target) {
                // A start makes the state folder before it opens the log.
                parent if state.starts_with(parent) && !parent.exists() => Ok(()),
                parent => writable::existing_folder(parent),
            }
        }
    }
}
