//! A node acknowledges only what a power cut could not take back.
//!
//! A killed process keeps its page cache, so no crash test can show a missing sync. These tests read
//! the order of a real node's system calls instead. Each sync is slowed down, so that an
//! acknowledgement that did not wait for it would overtake it.

use std::path::Path;

use bytes::BytesMut;
use futures_util::future::join_all;
use thumbring_integration::{Cluster, content, eventually, wait_until};
use thumbring_protocol::link::{Frame, Reply, Request};
use thumbring_ring::Key;

use crate::trace::{Call, Trace};

const WRITES: &[&str] = &[
    "write", "writev", "pwrite64", "pwritev", "sendto", "sendmsg",
];
const READS: &[&str] = &["read", "readv", "recvfrom", "recvmsg"];
const SYNCS: &[&str] = &["fsync", "fdatasync", "syncfs"];
const RENAMES: &[&str] = &["rename", "renameat", "renameat2"];
const MKDIRS: &[&str] = &["mkdir", "mkdirat"];

/// Nodes a and b, with b traced.
async fn traced(wait_for: &str) -> Cluster {
    traced_with(wait_for, "delay_enter=20ms").await
}

/// As [`traced`], with this done to each `syncfs` on the data's filesystem.
async fn traced_with(wait_for: &str, shared_sync: &str) -> Cluster {
    let names = [WRITES, READS, SYNCS, RENAMES, MKDIRS].concat();
    // The question mark allows for calls that an architecture does not have.
    let calls = format!("trace=?{}", names.join(",?"));
    // Strings are shown in full, so that every frame of a link can be read.
    let options = [
        "-s",
        "1000000",
        "-e",
        &calls,
        "-e",
        "inject=fsync,fdatasync:delay_enter=20ms",
        "-e",
        &format!("inject=syncfs:{shared_sync}"),
    ];
    let plan = Cluster::of(2).uploads(&format!("wait_for: {wait_for}"));
    Trace::wrap(plan, "b", &options).start().await
}

/// Keys that are spelled the same in a URL and in a file name.
fn plain_keys() -> impl Iterator<Item = String> {
    (0..).map(|number| format!("traced{number}x"))
}

fn plain_key(cluster: &Cluster, primary: &str) -> String {
    let placement = cluster.placement();
    let mut keys = plain_keys();
    keys.find(|key| placement.owners(key)[0] == primary)
        .expect("a key")
}

/// The rename that put a key's present file in its place.
fn last_rename<'a>(trace: &'a Trace, key: &str) -> &'a Call {
    let is_it =
        |call: &&Call| call.is(RENAMES) && call.succeeded() && call.string(1).ends_with(key);
    trace
        .calls
        .iter()
        .rfind(is_it)
        .expect("a rename into place")
}

fn last_write<'a>(trace: &'a Trace, path: &str) -> &'a Call {
    let is_it = |call: &&Call| call.is(WRITES) && call.succeeded() && call.target() == path;
    trace.calls.iter().rfind(is_it).expect("a write")
}

/// Asserts write, sync, rename and folder syncs, in that order. Returns where the last one ended.
fn durable_at(trace: &Trace, key: &str) -> usize {
    let all = |names| {
        trace
            .calls
            .iter()
            .filter(move |call| call.is(names) && call.succeeded())
    };
    let sync_after = |call: &Call, path: &Path| {
        let covers = |sync: &Call| sync.is(&["syncfs"]) || Path::new(sync.target()) == path;
        let is_it = |sync: &&Call| sync.began > call.ended && covers(sync);
        let sync = all(SYNCS).find(is_it);
        sync.unwrap_or_else(|| panic!("no sync of {} after {call:?}", path.display()))
            .ended
    };
    let parent_sync_after = |call: &Call, path: &str| {
        sync_after(call, Path::new(path).parent().expect("a parent folder"))
    };

    let rename = last_rename(trace, key);
    let (draft, file) = (rename.string(0), rename.string(1));
    let last_write = last_write(trace, draft);
    assert!(
        sync_after(last_write, Path::new(draft)) < rename.began,
        "renamed before the sync"
    );

    let is_above_file = |call: &&Call| call.has("/files/") && file.starts_with(call.string(0));
    let new_folders: Vec<_> = all(MKDIRS).filter(is_above_file).collect();
    assert_eq!(
        new_folders.len(),
        2,
        "the trace should show both levels of folders being made"
    );
    let parents = new_folders
        .iter()
        .map(|mkdir| parent_sync_after(mkdir, mkdir.string(0)));
    parents.fold(parent_sync_after(rename, file), usize::max)
}

/// The earliest success that the node sent in reply to a request about `key`.
fn first_success<'a>(trace: &'a Trace, key: &str) -> Option<&'a Call> {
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
    let mut successes = Vec::new();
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
                    (_, Ok(Reply::Stored(_))) if ids.contains(&id) => successes.push(call),
                    _ => {}
                }
            }
        }
    }
    successes
}

fn first_xack<'a>(trace: &'a Trace, _key: &str) -> Option<&'a Call> {
    trace
        .calls
        .iter()
        .find(|call| call.is(WRITES) && call.has("XACK"))
}

async fn assert_durable_before(
    acknowledgement: for<'a> fn(&'a Trace, &str) -> Option<&'a Call>,
    cluster: &Cluster,
    key: &str,
) {
    let (trace, acknowledged) = eventually("b's acknowledgement is in the trace", async || {
        let trace = Trace::of(cluster, "b");
        let began = acknowledgement(&trace, key).map(|call| call.began);
        began.map(|began| (trace, began)).ok_or("none")
    })
    .await;
    assert!(
        durable_at(&trace, key) < acknowledged,
        "acknowledged before the last sync"
    );
}

#[tokio::test]
async fn a_primary_syncs_an_upload_before_it_replies() {
    let cluster = traced("all").await;
    let key = plain_key(&cluster, "b");

    assert_eq!(
        cluster.put(&key, content(&key, 1_000_000)).await.copies(),
        2
    );

    assert_durable_before(first_success, &cluster, &key).await;
}

#[tokio::test]
async fn a_primary_syncs_a_tombstone_before_it_replies() {
    let cluster = traced("all").await;
    let key = plain_key(&cluster, "b");

    assert_eq!(cluster.proxy(0).delete(&key).expect(404).await.copies(), 2);

    assert_durable_before(first_success, &cluster, &key).await;
}

#[tokio::test]
async fn a_secondary_syncs_its_copy_before_it_confirms() {
    let cluster = traced("all").await;
    let key = plain_key(&cluster, "a");

    assert_eq!(cluster.put(&key, b"cover").await.copies(), 2);

    assert_durable_before(first_success, &cluster, &key).await;
}

#[tokio::test]
async fn a_consumer_syncs_its_copy_before_it_acknowledges_the_event() {
    let cluster = traced("one").await;
    let key = plain_key(&cluster, "a");

    cluster.put(&key, b"cover").await;

    assert_durable_before(first_xack, &cluster, &key).await;
}

#[tokio::test]
async fn writes_that_share_syncs_each_wait_for_one_that_covers_them() {
    assert_a_burst_is_durable("delay_enter=20ms").await;
}

#[tokio::test]
async fn writes_sync_for_themselves_when_a_shared_sync_is_slow() {
    assert_a_burst_is_durable("delay_enter=1s").await;
}

async fn assert_a_burst_is_durable(shared_sync: &str) {
    let cluster = traced_with("all", shared_sync).await;
    let keys: Vec<_> = plain_keys().take(64).collect();

    for stored in join_all(keys.iter().map(|key| cluster.put(key, b"cover"))).await {
        assert_eq!(stored.copies(), 2);
    }

    for key in &keys {
        assert_durable_before(first_success, &cluster, key).await;
    }
    let expected = cluster.log("b").contains("concurrent writes share syncs");
    wait_until("a shared sync is in the trace", async || {
        let trace = Trace::of(&cluster, "b");
        let mut since_uploads = trace.calls.iter().skip_while(|call| !call.has("traced"));
        since_uploads.any(|call| call.is(&["syncfs"])) || !expected
    })
    .await;
}

#[tokio::test]
async fn what_a_failed_shared_sync_covered_is_written_again() {
    // Each thread's first succeeds, which spares the one that a node makes as it starts.
    let cluster = traced_with("all", "error=EIO:when=2+").await;
    let shares = cluster.log("b").contains("concurrent writes share syncs");
    let mut keys = Vec::new();

    wait_until("a shared sync has failed", async || {
        let burst: Vec<_> = plain_keys().skip(keys.len()).take(32).collect();
        join_all(burst.iter().map(|key| cluster.put(key, b"cover"))).await;
        keys.extend(burst);
        cluster.log("b").contains("a shared sync failed") || !shares
    })
    .await;

    cluster.wait_until_caught_up().await;
    assert_eq!(cluster.put("later.png", b"cover").await.copies(), 2);
    let trace = Trace::of(&cluster, "b");
    let is_failure = |call: &&Call| call.is(&["syncfs"]) && !call.succeeded();
    let failure = trace.calls.iter().find(is_failure);
    assert_eq!(failure.is_some(), shares);
    for key in &keys {
        assert!(cluster.disk("b").holds(key, b"cover"), "b lacks {key}");
        let written = last_write(&trace, last_rename(&trace, key).string(0));
        let durable = durable_at(&trace, key);
        assert!(first_success(&trace, key).is_none_or(|reply| durable < reply.began));
        // A sync of its own that ended just then may have been counted before the failure was.
        let is_its_folder = |call: &&Call| call.ended == durable && call.is(&["fsync"]);
        let last_sync = trace.calls.iter().find(is_its_folder);
        let began = last_sync.map_or(durable, |sync| sync.began);
        assert!(
            failure.is_none_or(|failure| !(written.ended..began).contains(&failure.ended)),
            "{key} rests on a sync that followed {failure:?}"
        );
    }
}

#[tokio::test]
async fn a_copy_whose_folder_cannot_be_synced_is_not_acknowledged() {
    let fail = r#"exec strace -f --seccomp-bpf -o /dev/null -P "$(pwd -P)/data/files/6e" \
        -e trace=fsync -e inject=fsync:error=EIO "$@""#;
    let plan = Cluster::of(2).wrapper("b", &["sh", "-c", fail, "sh"]);
    let cluster = plan.start().await;

    // The proxy tries b again, and b's own comparison does too.
    assert_eq!(cluster.put("cat.png", b"meow").await.copies(), 1);

    cluster.wait_for_state("b", "catching-up").await;
    assert!(!cluster.disk("b").holds("cat.png", b"meow"));
    assert_eq!(cluster.get("cat.png").await, b"meow");
}

#[tokio::test]
async fn a_ledger_whose_sync_fails_is_taken_back() {
    let fail = r#"exec strace -f --seccomp-bpf -o /dev/null -P "$(pwd -P)/data" \
        -e trace=fsync -e inject=fsync:error=EIO "$@""#;
    let plan = Cluster::of(2).wrapper("b", &["sh", "-c", fail, "sh"]);
    let mut cluster = plan.prepare();

    cluster.spawn("b", &["--replace-disk"]);

    assert!(!cluster.process("b").wait().await.success());
    assert!(cluster.log("b").contains("ledger.json"));
    let left = std::fs::read_dir(cluster.disk("b").root()).expect("the data directory");
    assert_eq!(left.count(), 0, "a restart would trust what is left");
}

#[tokio::test]
async fn a_sync_that_hangs_in_one_folder_holds_up_no_other() {
    let hang = r#"exec strace -f --seccomp-bpf -o /dev/null -P "$(pwd -P)/data/files/6e/9f" \
        -e trace=fsync -e inject=fsync:delay_enter=100s "$@""#;
    let plan = Cluster::of(2).uploads("wait_for: one");
    let cluster = plan.wrapper("b", &["sh", "-c", hang, "sh"]).start().await;
    let key = plain_key(&cluster, "b");
    let other = async {
        wait_until("b has begun to sync cat.png's folder", async || {
            cluster.disk("b").path_of("cat.png").is_some()
        })
        .await;
        cluster.put(&key, b"cover").await;
    };

    tokio::select! {
        _ = cluster.put("cat.png", b"meow") => panic!("the other write waited for this one"),
        () = other => assert!(cluster.disk("b").holds(&key, b"cover")),
    }
}
