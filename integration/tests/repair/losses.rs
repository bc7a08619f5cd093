//! Lost files are reported by `status`, `verify` and `export` until an operator acknowledges them.

use std::fs;

use thumbring_integration::chaos::Damage;
use thumbring_integration::{Cluster, wait_until};

use crate::support::*;

const METRIC: &str = "thumbring_proxy_unacknowledged_losses";

/// What a node calls it when [`remove_copies`] has been at work.
fn removal(layout: DiskLayout) -> &'static str {
    match layout {
        DiskLayout::Packed => LOST_RECORDS,
        _ => "files were removed",
    }
}

async fn assert_reported(cluster: &Cluster, cause: &str) {
    let said = wait_until_status_says(cluster, cause).await;
    assert!(said.starts_with("Some files may have lost"), "{said}");
    let check = cluster.run(&["status", "--check"]).await;
    check.assert_failure(1, &["lost every copy"]);
    let verify = cluster.run(&["verify"]).await;
    verify.assert_failure(1, &[cause, "acknowledge-loss"]);
    let export = cluster.run(&["export", "backup"]).await;
    export.assert_failure(1, &[cause]);
    assert!(cluster.metrics("proxy0").await.total(METRIC) > 0);
}

/// The report outlasts a restart of everything, and so does its end.
async fn assert_reported_until_acknowledged(cluster: &mut Cluster, cause: &str) {
    assert_reported(cluster, cause).await;
    let running: Vec<_> = cluster.status().await.nodes;
    let restart = async |cluster: &mut Cluster| {
        for node in &running {
            cluster.restart(&node.id).await;
        }
        cluster.restart("proxy0").await;
        cluster.wait_until_caught_up().await;
    };
    restart(cluster).await;
    assert_reported(cluster, cause).await;

    let said = cluster.run(&["acknowledge-loss"]).await.success();
    assert!(said.contains(cause), "{said}");
    restart(cluster).await;
    wait_until_safe(cluster).await;
    cluster.run(&["verify"]).await.success();
    cluster.run(&["export", "backup"]).await.success();
}

#[tokio::test]
async fn two_disks_replaced_at_once_are_warned_of_and_reported() {
    let mut cluster = uncached(3).start().await;
    cluster.fill("photos", 30).await;
    for id in ["a", "b"] {
        cluster.kill(id);
        cluster.disk(id).wipe();
    }

    for id in ["a", "b"] {
        cluster.restart_with(id, &["--replace-disk"]).await;
        let log = cluster.log(id);
        assert!(log.contains("files may be lost: no other owner"), "{log}");
    }

    cluster.wait_until_caught_up().await;
    assert_reported_until_acknowledged(&mut cluster, "after its disk was replaced").await;
}

#[tokio::test]
async fn disks_replaced_one_after_the_other_lose_nothing_and_report_nothing() {
    let mut cluster = uncached(3).start().await;
    let files = cluster.fill("photos", 30).await;

    for id in ["a", "b", "c"] {
        cluster.kill(id);
        cluster.wait_for_state(id, "down").await;
        cluster.disk(id).wipe();
        cluster.restart_with(id, &["--replace-disk"]).await;
        wait_until_safe(&cluster).await;
        assert!(!cluster.log(id).contains("may be lost"));
    }

    cluster.assert_serves(&files).await;
}

#[tokio::test]
async fn declaring_every_owner_lost_is_warned_of_and_reported() {
    let mut cluster = uncached(4).start().await;
    cluster.fill("photos", 30).await;
    cluster.kill("a");
    cluster.kill("b");
    let ring = cluster.ring_yaml(&["c", "d"], "");
    fs::write(cluster.folder().join("next.yaml"), ring).expect("write the ring");

    let apply = "ring apply next.yaml --lost a --lost b";
    let applied = cluster.run(&Vec::from_iter(apply.split(' '))).await;

    applied.assert_failure(0, &["files will be lost: every owner of"]);
    cluster.run(&["ring", "wait"]).await.success();
    assert_reported_until_acknowledged(&mut cluster, "declared lost: nodes a and b").await;
}

in_layouts!(files_removed_from_every_owner_are_reported: packed, unpacked);
async fn files_removed_from_every_owner_are_reported(layout: DiskLayout) {
    let mut cluster = uncached(2).layout(layout).start().await;
    let files = cluster.fill("photos", 30).await;
    cluster.wait_until_caught_up().await;
    for id in ["a", "b"] {
        remove_copies(&cluster, id, files.keys().take(5));
    }

    if layout == DiskLayout::Packed {
        // The nodes watch their segments, and need no listing to notice.
        for id in ["a", "b"] {
            cluster.wait_for_state(id, "catching-up").await;
        }
        assert_eq!(cluster.run(&["verify"]).await.code, Some(1));
    } else {
        cluster
            .run(&["verify"])
            .await
            .assert_failure(1, &["may be lost"]);
    }

    cluster.wait_until_caught_up().await;
    let cause = format!("after {}", removal(layout));
    assert_reported_until_acknowledged(&mut cluster, &cause).await;
}

in_layouts!(a_file_damaged_on_every_owner_is_reported_until_it_is_restored_or_given_up: packed, format_1);
async fn a_file_damaged_on_every_owner_is_reported_until_it_is_restored_or_given_up(
    layout: DiskLayout,
) {
    let mut cluster = uncached(2).layout(layout).start().await;
    for key in ["restored.jpg", "given-up.jpg"] {
        cluster.put(key, b"cover").await;
        cluster.wait_until_caught_up().await;
        for id in ["a", "b"] {
            damage(&cluster, id, key, Damage::FlipAt(0));
        }
        cluster.proxy(0).get(key).expect(503).await;
    }
    assert_reported(&cluster, "restored.jpg").await;

    let create = cluster.proxy(0).put("restored.jpg", b"cover");
    create.header("if-none-match", "*").expect(201).await;

    wait_until("the restored file is no longer reported", async || {
        let losses = cluster.status().await.losses;
        !losses.concat().contains("restored.jpg")
    })
    .await;
    assert_reported_until_acknowledged(&mut cluster, "given-up.jpg").await;
    assert_eq!(cluster.disk("a").quarantined().len(), 2);
}

#[tokio::test]
async fn an_upload_that_had_one_copy_and_lost_it_is_reported() {
    let mut cluster = uncached(2).start().await;
    cluster.kill("b");
    assert_eq!(cluster.put("lonely.jpg", b"cover").await.copies(), 1);
    wait_until("b has an event", async || cluster.backlog("b").await == 1).await;
    cluster.kill("a");
    cluster.disk("a").wipe();

    cluster.restart("b").await;
    cluster.restart_with("a", &["--replace-disk"]).await;

    cluster.wait_until_caught_up().await;
    assert_reported(&cluster, "the upload of lonely.jpg").await;
}

#[tokio::test]
async fn a_delete_that_had_one_copy_and_lost_it_is_reported() {
    let mut cluster = uncached(2).start().await;
    cluster.put("gone.jpg", b"cover").await;
    cluster.wait_until_caught_up().await;
    cluster.kill("b");
    cluster.delete("gone.jpg").await;
    wait_until("b has an event", async || cluster.backlog("b").await == 1).await;
    cluster.kill("a");
    cluster.disk("a").wipe();

    cluster.restart("b").await;
    cluster.restart_with("a", &["--replace-disk"]).await;

    wait_until_status_says(&cluster, "the delete of gone.jpg").await;
}

in_layouts!(damage_to_the_only_new_copy_is_not_hidden_by_an_older_one: packed, unpacked);
async fn damage_to_the_only_new_copy_is_not_hidden_by_an_older_one(layout: DiskLayout) {
    let mut cluster = uncached(2).layout(layout).start().await;
    cluster.put("cat.png", b"older").await;
    cluster.wait_until_caught_up().await;
    cluster.kill("b");
    cluster.put("cat.png", b"newer").await;
    wait_until("b has an event", async || cluster.backlog("b").await == 1).await;
    damage(&cluster, "a", "cat.png", Damage::CutShort);

    cluster.restart("b").await;

    wait_until_status_says(&cluster, "may have lost every copy").await;
}

#[tokio::test]
async fn a_backup_of_unknown_age_is_no_whole_partner_for_a_new_disk() {
    let mut cluster = uncached(2).start().await;
    let backup = snapshot(&mut cluster, "a").await;
    cluster.fill("since", 10).await;
    cluster.wait_until_caught_up().await;
    cluster.kill_everything();
    cluster.disk("a").wipe();
    backup.copy_to(&cluster.disk("a"));
    cluster.disk("b").wipe();

    for name in ["redis", "a", "proxy0"] {
        cluster.restart(name).await;
    }
    cluster.restart_with("b", &["--replace-disk"]).await;

    cluster.wait_until_caught_up().await;
    assert_reported(&cluster, "could not be refilled").await;
}

in_layouts!(a_backup_that_is_restored_after_a_loss_brings_the_lost_files_back: packed, format_1);
async fn a_backup_that_is_restored_after_a_loss_brings_the_lost_files_back(layout: DiskLayout) {
    let mut cluster = uncached(2)
        .layout(layout)
        .nodes_yaml(FORGETFUL)
        .start()
        .await;
    let files = cluster.fill("photos", 20).await;
    let backup = snapshot(&mut cluster, "a").await;
    cluster.proxy(0).delete("never.jpg").expect(404).await;
    wait_until_forgotten(&cluster, "never.jpg").await;
    for id in ["a", "b"] {
        remove_copies(&cluster, id, files.keys());
    }
    cluster.run(&["verify"]).await;
    wait_until_status_says(&cluster, "could not be refilled").await;
    cluster.wait_until_caught_up().await;
    cluster.run(&["acknowledge-loss"]).await.success();

    cluster.kill("a");
    cluster.disk("a").wipe();
    backup.copy_to(&cluster.disk("a"));
    cluster.restart("a").await;

    wait_for_convergence(&cluster, &files).await;
}

in_layouts!(a_node_that_leaves_does_not_take_its_losses_with_it: packed, unpacked);
async fn a_node_that_leaves_does_not_take_its_losses_with_it(layout: DiskLayout) {
    let mut cluster = uncached(2)
        .layout(layout)
        .nodes_yaml("copies: 1")
        .start()
        .await;
    let mut keys: Vec<_> = fill_primary(&cluster, "b", 1).await.into_keys().collect();
    end_segment(&mut cluster, "b").await;
    keys.extend(fill_primary(&cluster, "b", 2).await.into_keys());
    remove_copies(&cluster, "b", &keys[..1]);
    damage(&cluster, "b", &keys[1], Damage::FlipAt(0));

    let epoch = cluster.admin(0).apply(&cluster.ring_yaml(&["a"], "")).await;
    cluster.wait_until_stable(epoch).await;

    let losses = cluster.status().await.losses.concat();
    assert!(losses.contains(removal(layout)), "{losses}");
    assert!(losses.contains(&keys[1]), "{losses}");
}
