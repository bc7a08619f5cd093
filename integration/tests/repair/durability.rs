//! Finding, in a node's system calls, when a key became durable and when the node said so.

use std::path::Path;

use bytes::BytesMut;
use thumbring_integration::DiskLayout;
use thumbring_protocol::link::{Frame, Reply, Request};
use thumbring_ring::Key;

use crate::trace::{Call, Trace};

pub const WRITES: &[&str] = &[
    "write", "writev", "pwrite64", "pwritev", "pwritev2", "sendto", "sendmsg",
];
pub const READS: &[&str] = &["read", "readv", "recvfrom", "recvmsg"];
pub const SYNCS: &[&str] = &["fsync", "fdatasync", "syncfs"];
pub const RENAMES: &[&str] = &["rename", "renameat", "renameat2"];
pub const MKDIRS: &[&str] = &["mkdir", "mkdirat"];

/// The rename that put a key's present file in its place.
pub fn last_rename<'a>(trace: &'a Trace, key: &str) -> &'a Call {
    let is_it =
        |call: &&Call| call.is(RENAMES) && call.succeeded() && call.string(1).ends_with(key);
    trace
        .calls
        .iter()
        .rfind(is_it)
        .expect("a rename into place")
}

pub fn last_write<'a>(trace: &'a Trace, path: &str) -> &'a Call {
    let is_it = |call: &&Call| call.is(WRITES) && call.succeeded() && call.target() == path;
    trace.calls.iter().rfind(is_it).expect("a write")
}

/// Asserts that every step of storing a key was synced, in order. Returns where the last sync ended.
pub fn durable_at(trace: &Trace, layout: DiskLayout, key: &str) -> usize {
    if layout == DiskLayout::Packed {
        return record_durable_at(trace, key);
    }
    let rename = last_rename(trace, key);
    if layout == DiskLayout::Unpacked {
        let intent = record_durable_at(trace, key);
        assert!(intent < rename.began, "renamed before the intent's sync");
    }
    let is_above_file =
        |call: &&Call| call.has("/files/") && rename.string(1).starts_with(call.string(0));
    let new_folders: Vec<_> = successes(trace, MKDIRS).filter(is_above_file).collect();
    assert_eq!(
        new_folders.len(),
        2,
        "the trace should show both levels of folders being made"
    );
    let parents = new_folders
        .iter()
        .map(|mkdir| parent_sync_after(trace, mkdir, mkdir.string(0)));
    parents.fold(name_durable_at(trace, rename), usize::max)
}

/// A key's first record needs its own sync, and its segment's name.
fn record_durable_at(trace: &Trace, key: &str) -> usize {
    let is_it = |call: &&Call| call.target().ends_with(".seg") && call.has(key);
    let append = successes(trace, WRITES).find(is_it).expect("an append");
    let rename = last_rename(trace, append.target());
    let named = name_durable_at(trace, rename);
    sync_after(trace, append, Path::new(append.target())).max(named)
}

/// Asserts write, sync, rename and folder sync, in that order.
fn name_durable_at(trace: &Trace, rename: &Call) -> usize {
    let draft = rename.string(0);
    let synced = sync_after(trace, last_write(trace, draft), Path::new(draft));
    assert!(synced < rename.began, "renamed before the sync");
    parent_sync_after(trace, rename, rename.string(1))
}

fn successes<'a>(trace: &'a Trace, names: &'a [&str]) -> impl Iterator<Item = &'a Call> {
    let calls = trace.calls.iter();
    calls.filter(move |call| call.is(names) && call.succeeded())
}

fn sync_after(trace: &Trace, call: &Call, path: &Path) -> usize {
    let covers = |sync: &Call| sync.is(&["syncfs"]) || Path::new(sync.target()) == path;
    let sync = successes(trace, SYNCS).find(|sync| sync.began > call.ended && covers(sync));
    sync.unwrap_or_else(|| panic!("no sync of {} after {call:?}", path.display()))
        .ended
}

fn parent_sync_after(trace: &Trace, call: &Call, path: &str) -> usize {
    sync_after(
        trace,
        call,
        Path::new(path).parent().expect("a parent folder"),
    )
}

/// The earliest success that the node sent in reply to a request about `key`.
pub fn first_success<'a>(trace: &'a Trace, key: &str) -> Option<&'a Call> {
    let is_request = |call: &&Call| call.is(READS) && call.has(key) && call.has(" HTTP/1.1\\r");
    let reply_to = |request: &Call| {
        let mut later = trace.calls.iter().filter(|call| call.began > request.ended);
        later.find(|call| call.is(WRITES) && call.target() == request.target())
    };
    let replies = trace.calls.iter().filter(is_request).filter_map(reply_to);
    replies
        .filter(|reply| reply.has("HTTP/1.1 2"))
        .chain(successes_on_links(trace, key))
        .min_by_key(|reply| reply.began)
}

/// The writes to links that say that `key` is stored. Replies come in any order, so ids match them.
fn successes_on_links<'a>(trace: &'a Trace, key: &str) -> Vec<&'a Call> {
    let mut found = Vec::new();
    let is_upgrade = |call: &&Call| call.is(WRITES) && call.has("HTTP/1.1 101");
    for upgrade in trace.calls.iter().filter(is_upgrade) {
        let on_link =
            |call: &&Call| call.began > upgrade.began && call.target() == upgrade.target();
        let (mut received, mut sent, mut ids) = (BytesMut::new(), BytesMut::new(), Vec::new());
        for call in trace.calls.iter().filter(on_link) {
            let stream = if call.is(READS) {
                &mut received
            } else {
                &mut sent
            };
            stream.extend(call.bytes_moved());
            while let Some(frame) = Frame::take(stream).expect("the trace has all of the stream") {
                let (id, is_ours) = (frame.id, |it: &Key| it.name() == key.as_bytes());
                match (Request::decode(frame.clone()), Reply::decode(frame)) {
                    (Ok(Request::Put(put, _)), _) if is_ours(&put.key) => ids.push(id),
                    (Ok(Request::Confirm(confirm)), _) if is_ours(&confirm.key) => ids.push(id),
                    (_, Ok(Reply::Stored(_))) if ids.contains(&id) => found.push(call),
                    _ => {}
                }
            }
        }
    }
    found
}

pub fn first_xack<'a>(trace: &'a Trace, _key: &str) -> Option<&'a Call> {
    trace
        .calls
        .iter()
        .find(|call| call.is(WRITES) && call.has("XACK"))
}
