//! Folders of files, and what a cluster holds.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, UNIX_EPOCH};

use serde_json::Value;
use thumbring_integration::{Cli, Cluster, Output};

/// 2001-09-09, in seconds.
pub const LONG_AGO: u64 = 1_000_000_000;

/// Each regular file's bytes and modification time, by its path in printable ASCII.
pub type Snapshot = BTreeMap<String, (Vec<u8>, i64)>;

pub fn write(dir: &Path, name: impl AsRef<[u8]>, body: impl AsRef<[u8]>) {
    write_dated(dir, name, body, LONG_AGO);
}

pub fn write_dated(dir: &Path, name: impl AsRef<[u8]>, body: impl AsRef<[u8]>, seconds: u64) {
    let path = dir.join(OsStr::from_bytes(name.as_ref()));
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(&path, body).unwrap();
    let time = UNIX_EPOCH + Duration::from_secs(seconds);
    File::open(path).unwrap().set_modified(time).unwrap();
}

/// Follows no link, and leaves out an export's own folder.
pub fn snapshot(dir: &Path) -> Snapshot {
    let (mut files, mut folders) = (Snapshot::new(), vec![dir.to_owned()]);
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
            let (path, metadata) = (entry.path(), entry.metadata().unwrap());
            let name = path.strip_prefix(dir).unwrap().as_os_str().as_bytes();
            let name = name.escape_ascii().to_string();
            if metadata.is_file() {
                files.insert(name, (fs::read(&path).unwrap(), metadata.mtime()));
            } else if metadata.is_dir() && name != ".thumbring" {
                folders.push(path);
            }
        }
    }
    files
}

/// A folder of short text files, as `name=text`.
pub fn texts(dir: &Path) -> Vec<String> {
    let files = snapshot(dir).into_iter();
    let text = |(name, (body, _))| format!("{name}={}", String::from_utf8(body).unwrap());
    files.map(text).collect()
}

/// What `list --json` says, by percent-encoded key.
pub async fn listing(cluster: &Cluster) -> BTreeMap<String, Value> {
    let lines = cluster.run(&["list", "--json"]).await.success();
    let files = lines.lines().map(|line| line.parse::<Value>().unwrap());
    let named = |file: Value| (file["key"].as_str().unwrap().to_owned(), file);
    files.map(named).collect()
}

pub async fn keys(cluster: &Cluster) -> Vec<String> {
    listing(cluster).await.into_keys().collect()
}

/// Asserts how many files were moved, unchanged, skipped and failed, and the exit status to match.
#[track_caller]
pub fn assert_counts(output: &Output, wanted: [usize; 4]) {
    assert_eq!(counts(output), wanted, "{output:#?}");
    assert_eq!(output.code, Some((wanted[3] > 0).into()), "{output:#?}");
}

/// As [`assert_counts`], for a run that says it may be incomplete, and mentions `cause`.
#[track_caller]
pub fn assert_incomplete(output: &Output, wanted: [usize; 4], cause: &str) {
    assert_eq!(counts(output), wanted, "{output:#?}");
    output.assert_failure(1, &["incomplete: ", cause]);
}

fn counts(output: &Output) -> Vec<usize> {
    let summary = output.stdout.lines().last().unwrap_or_default();
    let parts = summary.split(", ").take(4);
    let counts = parts.filter_map(|part| part.split(' ').next()?.parse().ok());
    counts.collect()
}

/// Runs commands with their wall clock shifted by an offset such as `+40d`.
pub fn with_clock(cli: Cli, offset: &str) -> Cli {
    let multiarch = format!("/usr/lib/{}-linux-gnu", std::env::consts::ARCH);
    let folders = [&multiarch, "/usr/lib64", "/usr/lib", "/usr/local/lib"];
    let libraries = folders.map(|folder| format!("{folder}/faketime/libfaketimeMT.so.1"));
    let library = libraries.iter().find(|path| Path::new(path).exists());
    let library = library.expect("libfaketime is missing: install the libfaketime package");
    let cli = cli.env("LD_PRELOAD", library).env("FAKETIME", offset);
    let cli = cli.env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    cli.env("NO_FAKE_STAT", "1")
}
