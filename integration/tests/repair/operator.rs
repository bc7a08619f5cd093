//! The operator's repair commands: `verify` and `dead-letters`.

use std::fs;

use serde_json::Value;
use thumbring_integration::chaos::Damage;
use thumbring_integration::{Cluster, Files, Output, wait_until};

use crate::support::*;

/// The kind, node and key of each problem in a report, sorted.
fn problems(report: &Output) -> Vec<String> {
    let kinds = ["missing", "differing", "corrupt", "orphaned"];
    let lines = report
        .stdout
        .lines()
        .filter(|line| kinds.iter().any(|kind| line.starts_with(kind)));
    let summary = |line: &str| {
        line.split_whitespace()
            .take(3)
            .collect::<Vec<_>>()
            .join(" ")
    };
    let mut problems: Vec<_> = lines.map(summary).collect();
    problems.sort();
    problems
}

/// Puts a copy of one node's file at the same place on another's disk.
fn plant(cluster: &Cluster, key: &str, from: &str, to: &str) {
    let (from, to) = (cluster.disk(from), cluster.disk(to));
    let source = from.path_of(key).expect("a file to copy");
    let target = to.root().join(
        source
            .strip_prefix(from.root())
            .expect("a path on the disk"),
    );
    fs::create_dir_all(target.parent().expect("a folder")).expect("create the folder");
    fs::copy(source, target).expect("copy the file");
}

/// Starts the stopped nodes, upgrades the cluster, and has it pack its files. No node takes a write for a key
/// that it does not own, so only this gets an orphan into a segment.
async fn start_and_pack(cluster: &mut Cluster) {
    cluster.start().await;
    cluster.upgrade().await;
    wait_until("every file is packed", async || {
        cluster
            .nodes()
            .iter()
            .all(|id| cluster.disk(id).paths().is_empty())
    })
    .await;
    cluster.wait_until_caught_up().await;
}

async fn assert_found_and_mended(cluster: &Cluster, files: &Files, keys: [&String; 3]) {
    let [missing, differing, orphaned] = keys;
    let expected = [
        format!("differing b {differing}"),
        format!("missing b {missing}"),
        format!("orphaned c {orphaned}"),
    ];

    for command in [&["verify"][..], &["verify", "--repair"]] {
        let report = cluster.run(command).await;
        assert_eq!(problems(&report), expected, "{report:#?}");
        assert_eq!(report.code, Some(1));
    }

    assert_eq!(
        cluster.misplaced_copies(&cluster.nodes(), files).await,
        [""; 0]
    );
    cluster.run(&["verify"]).await.success();
}

#[tokio::test]
async fn verify_passes_a_sound_cluster() {
    let cluster = Cluster::of(3).start().await;
    cluster.fill("photos", 30).await;
    cluster.delete("photos/0.jpg").await;

    let report = cluster.run(&["verify"]).await;

    assert_eq!(problems(&report), [""; 0]);
    report.success();
}

in_layouts!(verify_reports_missing_differing_and_orphaned_copies_and_repair_mends_them: unpacked, format_1);
async fn verify_reports_missing_differing_and_orphaned_copies_and_repair_mends_them(
    layout: DiskLayout,
) {
    let cluster = Cluster::of(3).layout(layout).start().await;
    let mut files = fill_primary(&cluster, "a", 10).await;
    let keys: Vec<String> = files.keys().cloned().collect();
    let [missing, differing, orphaned, ..] = &keys[..] else {
        unreachable!()
    };
    let path = cluster.disk("b").path_of(differing).expect("a copy");
    let older = fs::read(&path).expect("read the copy");
    cluster.put(differing, b"newer").await;
    files.insert(differing.clone(), Some(b"newer".to_vec()));
    cluster.wait_until_caught_up().await;

    fs::write(&path, older).expect("put the older copy back");
    remove_copies(&cluster, "b", [missing]);
    plant(&cluster, orphaned, "a", "c");

    assert_found_and_mended(&cluster, &files, [missing, differing, orphaned]).await;
}

#[tokio::test]
async fn verify_reports_missing_differing_and_orphaned_records_and_repair_mends_them() {
    let mut cluster = Cluster::of(3).in_format_1().start().await;
    let mut files = fill_primary(&cluster, "a", 10).await;
    let [missing, differing, orphaned] = [(); 3].map(|()| cluster.key_with_primary("a"));
    cluster.put(&differing, b"older").await;
    cluster.put(&orphaned, b"cover").await;
    cluster.wait_until_caught_up().await;
    cluster.kill("c");
    plant(&cluster, &orphaned, "a", "c");
    start_and_pack(&mut cluster).await;

    for key in [&missing, &differing] {
        put_unannounced(&cluster, "a", key, b"cover").await;
    }

    let keys = [&missing, &differing, &orphaned];
    files.extend(keys.map(|key| (key.clone(), Some(b"cover".to_vec()))));
    assert_found_and_mended(&cluster, &files, keys).await;
}

#[tokio::test]
async fn verify_reports_a_corrupt_copy() {
    let cluster = Cluster::of(3).start().await;
    let key = cluster.key_with_primary("a");
    cluster.put(&key, b"cover").await;
    cluster.wait_until_caught_up().await;
    damage(&cluster, "b", &key, Damage::FlipAt(0));

    let report = cluster.run(&["verify"]).await;

    assert_eq!(problems(&report), [format!("corrupt b {key}")]);
    assert_eq!(report.code, Some(1));
}

in_layouts!(repair_does_not_destroy_an_orphan_that_is_the_last_copy: packed, format_1);
async fn repair_does_not_destroy_an_orphan_that_is_the_last_copy(layout: DiskLayout) {
    let mut cluster = Cluster::of(3).in_format_1().start().await;
    let key = cluster.key_with_primary("a");
    cluster.put(&key, b"cover").await;
    cluster.wait_until_caught_up().await;
    if layout == DiskLayout::Packed {
        cluster.kill_everything();
    }
    plant(&cluster, &key, "a", "c");
    remove_copies(&cluster, "a", [&key]);
    remove_copies(&cluster, "b", [&key]);
    if layout == DiskLayout::Packed {
        start_and_pack(&mut cluster).await;
        assert!(cluster.disk("c").is_packed(&key));
    }

    assert_eq!(cluster.run(&["verify", "--repair"]).await.code, Some(1));

    let survives = |id: &String| {
        let disk = cluster.disk(id);
        disk.holds(&key, b"cover") || !disk.quarantined().is_empty()
    };
    assert!(cluster.nodes().iter().any(survives));
}

#[tokio::test]
async fn verify_does_not_pass_what_it_could_not_check() {
    let plan = Cluster::of(3)
        .spares(1)
        .nodes_yaml("migration: { files_per_second: 1 }");
    let mut cluster = plan.start().await;
    cluster.fill("photos", 100).await;

    cluster.kill("c");
    cluster.wait_for_state("c", "down").await;
    cluster
        .run(&["verify"])
        .await
        .assert_failure(1, &["node c"]);

    cluster.restart("c").await;
    cluster.wait_until_caught_up().await;
    cluster
        .admin(0)
        .apply(&cluster.ring_yaml(&["a", "b", "c", "d"], ""))
        .await;
    cluster
        .run(&["verify"])
        .await
        .assert_failure(1, &["ring change"]);
}

#[tokio::test]
async fn dead_letters_are_listed_and_replayed() {
    let cluster = Cluster::of(2).spares(1).start().await;
    let letters = async || -> Vec<Value> {
        cluster
            .admin(0)
            .client()
            .get("dead-letters")
            .expect(200)
            .await
            .json()
    };
    let stamp = "0000000000000001-00000001-deleted";
    let key = "from-the-future.jpg";
    let event =
        format!("format 1 namespace public key {key} stamp {stamp} source c epoch 1 reason upload");
    let command = format!("XADD {} * {event}", inbox("b"));
    cluster
        .redis::<String>(&command.split(' ').collect::<Vec<_>>())
        .await;
    wait_until("the event is a dead letter", async || {
        letters().await.len() == 1
    })
    .await;

    let listed = cluster.run(&["dead-letters", "list"]).await.success();
    let letter = letters().await.remove(0);
    assert_eq!(letter["node"], "b");
    assert!(listed.contains(key) && listed.contains(letter["reason"].as_str().expect("a reason")));

    // While its cause lasts, a replayed letter comes straight back.
    cluster.run(&["dead-letters", "replay"]).await.success();
    let is_back = async || matches!(&letters().await[..], [again] if again["id"] != letter["id"]);
    wait_until("the letter is back", is_back).await;

    let epoch = cluster
        .admin(0)
        .apply(&cluster.ring_yaml(&["a", "b", "c"], ""))
        .await;
    cluster.wait_until_stable(epoch).await;
    cluster.proxy(0).delete(key).expect(404).await;
    cluster.run(&["dead-letters", "replay"]).await.success();
    wait_until("b has taken the event", async || {
        cluster.backlog("b").await == 0
    })
    .await;
    assert_eq!(letters().await, [Value::Null; 0]);
}

#[tokio::test]
async fn verify_draws_a_progress_bar_on_a_terminal_only() {
    let cluster = Cluster::of(2).start().await;
    cluster.fill("photos", 30).await;
    let terminal = ["sh", "-c", r#"script -qec "'$1' $2" /dev/null"#, "sh"].map(String::from);
    let on_terminal = cluster.cli().env("TERM", "xterm").wrapped_in(&terminal);

    let shown = on_terminal.run(&["verify"]).await.success();
    let piped = cluster.run(&["verify"]).await;

    assert!(
        shown.contains("verifying [") && shown.contains("/60"),
        "{shown:?}"
    );
    assert!(!piped.stderr.contains("verifying ["), "{piped:#?}");
}
