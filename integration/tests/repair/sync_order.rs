//! A node acknowledges only what a power cut could not take back.
//!
//! A killed process keeps its page cache, so no crash test can show a missing sync. These tests read
//! the order of a real node's system calls instead. Each sync is slowed down, so that an
//! acknowledgement that did not wait for it would overtake it.

use futures_util::future::join_all;
use thumbring_integration::{Cluster, DiskLayout, content, eventually, in_layouts, wait_until};

use crate::durability::*;
use crate::trace::{Call, Trace};

/// Nodes a and b, with b traced.
async fn traced(layout: DiskLayout, wait_for: &str) -> Cluster {
    traced_with(layout, wait_for, "delay_enter=20ms").await
}

/// As [`traced`], with this done to each `syncfs` on the data's filesystem.
async fn traced_with(layout: DiskLayout, wait_for: &str, shared_sync: &str) -> Cluster {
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
    let plan = Cluster::of(2)
        .layout(layout)
        .uploads(&format!("wait_for: {wait_for}"));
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

async fn assert_durable_before(
    acknowledgement: for<'a> fn(&'a Trace, &str) -> Option<&'a Call>,
    (cluster, layout): (&Cluster, DiskLayout),
    key: &str,
) {
    let (trace, acknowledged) = eventually("b's acknowledgement is in the trace", async || {
        let trace = Trace::of(cluster, "b");
        let began = acknowledgement(&trace, key).map(|call| call.began);
        began.map(|began| (trace, began)).ok_or("none")
    })
    .await;
    assert!(
        durable_at(&trace, layout, key) < acknowledged,
        "acknowledged before the last sync"
    );
}

in_layouts!(a_primary_syncs_an_upload_before_it_replies: packed, unpacked);
async fn a_primary_syncs_an_upload_before_it_replies(layout: DiskLayout) {
    let cluster = traced(layout, "all").await;
    let key = plain_key(&cluster, "b");

    assert_eq!(
        cluster.put(&key, content(&key, 1_000_000)).await.copies(),
        2
    );

    assert_durable_before(first_success, (&cluster, layout), &key).await;
}

in_layouts!(a_primary_syncs_a_tombstone_before_it_replies: packed, format_1);
async fn a_primary_syncs_a_tombstone_before_it_replies(layout: DiskLayout) {
    let cluster = traced(layout, "all").await;
    let key = plain_key(&cluster, "b");

    assert_eq!(cluster.proxy(0).delete(&key).expect(404).await.copies(), 2);

    assert_durable_before(first_success, (&cluster, layout), &key).await;
}

in_layouts!(a_secondary_syncs_its_copy_before_it_confirms: packed, format_1);
async fn a_secondary_syncs_its_copy_before_it_confirms(layout: DiskLayout) {
    let cluster = traced(layout, "all").await;
    let key = plain_key(&cluster, "a");
    // The proxy sends a small file to both owners, and has b pull a larger one.
    let pulled = plain_keys().find(|it| *it != key && cluster.placement().owners(it)[0] == "a");

    for (key, length) in [(key, 5), (pulled.expect("a key"), 300_000)] {
        assert_eq!(cluster.put(&key, content(&key, length)).await.copies(), 2);
        assert_durable_before(first_success, (&cluster, layout), &key).await;
    }
}

in_layouts!(a_consumer_syncs_its_copy_before_it_acknowledges_the_event: packed, unpacked);
async fn a_consumer_syncs_its_copy_before_it_acknowledges_the_event(layout: DiskLayout) {
    let cluster = traced(layout, "one").await;
    let key = plain_key(&cluster, "a");

    cluster.put(&key, b"cover").await;

    assert_durable_before(first_xack, (&cluster, layout), &key).await;
}

in_layouts!(writes_that_share_syncs_each_wait_for_one_that_covers_them: packed, unpacked);
async fn writes_that_share_syncs_each_wait_for_one_that_covers_them(layout: DiskLayout) {
    assert_a_burst_is_durable(layout, "delay_enter=20ms").await;
}

#[tokio::test]
async fn writes_sync_for_themselves_when_a_shared_sync_is_slow() {
    assert_a_burst_is_durable(DiskLayout::Format1, "delay_enter=1s").await;
}

async fn assert_a_burst_is_durable(layout: DiskLayout, shared_sync: &str) {
    let cluster = traced_with(layout, "all", shared_sync).await;
    let keys: Vec<_> = plain_keys().take(64).collect();

    for stored in join_all(keys.iter().map(|key| cluster.put(key, b"cover"))).await {
        assert_eq!(stored.copies(), 2);
    }

    for key in &keys {
        assert_durable_before(first_success, (&cluster, layout), key).await;
    }
    if layout == DiskLayout::Packed {
        let trace = Trace::of(&cluster, "b");
        let is_sync = |call: &&Call| call.is(SYNCS) && call.target().ends_with(".seg");
        let syncs = trace.calls.iter().filter(is_sync).count();
        return assert!(syncs < keys.len(), "no write shared a sync");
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
    let cluster = traced_with(DiskLayout::Format1, "all", "error=EIO:when=2+").await;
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
        let durable = durable_at(&trace, DiskLayout::Format1, key);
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

in_layouts!(a_copy_whose_folder_cannot_be_synced_is_not_acknowledged: packed, unpacked);
async fn a_copy_whose_folder_cannot_be_synced_is_not_acknowledged(layout: DiskLayout) {
    let mut cluster = Cluster::of(2).layout(layout).start().await;
    let folder = if layout == DiskLayout::Packed {
        "segments"
    } else {
        "files/6e"
    };
    let folder = cluster.disk("b").root().join(folder);
    let _fault = cluster
        .fail_calls("b", "fsync", "error=EIO", &[folder])
        .await;

    // The proxy tries b again, and b's own comparison does too.
    assert_eq!(cluster.put("cat.png", b"meow").await.copies(), 1);

    cluster.wait_for_state("b", "catching-up").await;
    assert!(!cluster.disk("b").holds("cat.png", b"meow"));
    assert_eq!(cluster.get("cat.png").await, b"meow");
}

#[tokio::test]
async fn a_failed_sync_seals_its_segment_and_acknowledges_nothing() {
    let mut cluster = Cluster::of(2).start().await;
    let mut files = cluster.fill("before", 5).await;
    let disk = cluster.disk("b");
    let sealed = disk.segments().pop().expect("a segment");
    let mut fault = cluster
        .fail_calls("b", "fdatasync", "error=EIO", &[""; 0])
        .await;

    assert_eq!(cluster.put("cat.png", b"meow").await.copies(), 1);

    assert!(!disk.has("cat.png"));
    let before = std::fs::read(&sealed).expect("the segment");
    fault.end().await;
    files.insert("cat.png".into(), Some(b"meow".to_vec()));
    cluster.wait_for_exact_copies(&["b"], &files).await;
    // A second sync could succeed with the bytes gone, so they must have been written elsewhere.
    assert_ne!(disk.find("cat.png").expect("the file").path, sealed);
    assert!(std::fs::read(&sealed).expect("the segment") == before);
    cluster.wait_until_caught_up().await;
    cluster.kill("a");
    cluster.restart("b").await;
    cluster.assert_serves(&files).await;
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

in_layouts!(a_sync_that_hangs_in_one_folder_holds_up_no_other: packed, unpacked);
async fn a_sync_that_hangs_in_one_folder_holds_up_no_other(layout: DiskLayout) {
    let hang = r#"exec strace -f --seccomp-bpf -o /dev/null -P "$(pwd -P)/data/files/6e/9f" \
        -e trace=fsync -e inject=fsync:delay_enter=100s "$@""#;
    let plan = Cluster::of(2).layout(layout).uploads("wait_for: one");
    let cluster = plan.wrapper("b", &["sh", "-c", hang, "sh"]).start().await;
    let key = plain_key(&cluster, "b");
    // Too large for a segment.
    let cat = content("cat", 2 << 20);
    let other = async {
        wait_until("b has begun to sync cat.png's folder", async || {
            cluster.disk("b").path_of("cat.png").is_some()
        })
        .await;
        cluster.put(&key, b"cover").await;
    };

    tokio::select! {
        _ = cluster.put("cat.png", &cat) => panic!("the other write waited for this one"),
        () = other => assert!(cluster.disk("b").holds(&key, b"cover")),
    }
}
