//! Finding the proxies that were started with a file, and where they listen.
//!
//! The state folder cannot always say: the file may name another by now, several proxies may share
//! one, and an earlier release takes no lock in it. So this asks `/proc`, where there is one.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::fs;
use std::net::{IpAddr, SocketAddr};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// A socket's state in `/proc/net/tcp`.
const LISTENING: &str = "0A";

/// Leaves out the processes that this user may not look into.
pub fn listeners_of_proxies(file: &Path) -> Vec<SocketAddr> {
    let Ok(file) = fs::canonicalize(file) else {
        return Vec::new();
    };
    let sockets: HashSet<_> = entries(Path::new("/proc"))
        .filter(|process| config_of(process).as_ref() == Some(&file))
        .flat_map(|process| entries(&process.join("fd")))
        .flat_map(fs::read_link)
        .collect();
    if sockets.is_empty() {
        return Vec::new();
    }
    let tables = ["/proc/net/tcp", "/proc/net/tcp6"].map(fs::read_to_string);
    let lines = tables.iter().flatten().flat_map(|table| table.lines());
    let listeners = lines.filter_map(listener);
    listeners
        .filter(|it| sockets.contains(&it.1))
        .map(|it| it.0)
        .collect()
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.map(|entry| entry.path())
}

/// The file that a process would reload, if it is a proxy.
fn config_of(process: &Path) -> Option<PathBuf> {
    let command = fs::read(process.join("cmdline")).ok()?;
    let mut words = command.split(|&byte| byte == 0).skip(1);
    words.find(|word| *word == b"proxy")?;
    let file = match words.find(|word| word.starts_with(b"--config")) {
        Some(flag) => flag.strip_prefix(b"--config=").or_else(|| words.next())?,
        None => b"proxy.yaml",
    };
    fs::canonicalize(process.join("cwd").join(OsStr::from_bytes(file))).ok()
}

/// A listening socket's address, and what a descriptor of that socket links to.
fn listener(line: &str) -> Option<(SocketAddr, PathBuf)> {
    let fields: Vec<_> = line.split_whitespace().collect();
    let [_, local, _, LISTENING, _, _, _, _, _, inode, ..] = fields[..] else {
        return None;
    };
    let (host, port) = local.split_once(':')?;
    let word = |at| u32::from_str_radix(host.get(at..at + 8)?, 16).ok();
    let words = (0..host.len()).step_by(8).filter_map(word);
    let bytes: Vec<_> = words.flat_map(u32::to_ne_bytes).collect();
    let host = match <[u8; 4]>::try_from(&bytes[..]) {
        Ok(four) => IpAddr::from(four),
        Err(_) => IpAddr::from(<[u8; 16]>::try_from(bytes).ok()?),
    };
    let address = SocketAddr::new(host, u16::from_str_radix(port, 16).ok()?);
    Some((address, format!("socket:[{inode}]").into()))
}
