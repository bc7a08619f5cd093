//! Writes, reads and other changes that meet a change halfway.

use std::time::Duration;

use thumbring_integration::{
    Cluster, Fault, Files, Placement, RawConnection, Status, eventually, throughout, wait_until,
};

use super::{ABCD, CRAWL, abort, assert_settled, begin_crawling, change, finish, members};
use crate::{ABC, uncached};

const DEF: [&str; 3] = ["d", "e", "f"];

/// Keys that are on none of these disks yet, last in the order of a walk first.
fn unmoved(cluster: &Cluster, disks: &[&str], files: &Files) -> Vec<String> {
    let moved = |key: &str| disks.iter().any(|id| cluster.disk(id).has(key));
    let mut keys: Vec<_> = files.keys().filter(|key| !moved(key)).cloned().collect();
    keys.sort_by_key(|key| thumbring_ring::Key::public(key.as_bytes()).position());
    keys.reverse();
    keys
}

/// Deletes one key and overwrites another, and notes it in `files`.
async fn delete_and_overwrite(cluster: &Cluster, keys: &[String], files: &mut Files) {
    cluster.delete(&keys[0]).await;
    cluster.proxy(0).put(&keys[1], b"newer").expect(204).await;
    files.extend([
        (keys[0].clone(), None),
        (keys[1].clone(), Some(b"newer".to_vec())),
    ]);
}

#[tokio::test]
async fn a_file_that_has_not_moved_is_read_from_the_previous_ring() {
    let cluster = uncached(3).in_process().spares(3).proxies(2).start().await;
    let files = cluster.fill("photos", 100).await;
    begin_crawling(&cluster, &DEF).await;
    let key = unmoved(&cluster, &DEF, &files).remove(0);
    let owners = cluster.admin(0).locate(&key).await;
    let rings: Vec<_> = owners
        .iter()
        .map(|owner| (&*owner.ring, &*owner.holds))
        .collect();
    let (current, previous) = (("current", "nothing"), ("previous", "file"));
    assert_eq!(rings, [current, current, previous, previous]);

    cluster.assert_serves(&files).await;

    assert!(
        cluster
            .metrics("proxy0")
            .await
            .total("thumbring_proxy_old_ring_reads_total")
            > 0
    );
    cluster.assert_missing("never-uploaded.jpg").await;
}

#[tokio::test]
async fn a_key_deleted_or_overwritten_before_it_moves_stays_so() {
    let cluster = uncached(3).in_process().spares(3).proxies(2).start().await;
    let mut files = cluster.fill("photos", 100).await;
    let epoch = begin_crawling(&cluster, &DEF).await;
    let keys = unmoved(&cluster, &DEF, &files);

    delete_and_overwrite(&cluster, &keys, &mut files).await;

    cluster.assert_serves(&files).await;
    finish(&cluster, epoch).await;
    assert_settled(&cluster, &[ABC, DEF].concat(), &files).await;
}

#[tokio::test]
async fn an_old_owner_that_missed_a_write_does_not_migrate_its_copy_over_it() {
    let mut cluster = uncached(3).in_process().spares(3).start().await;
    let mut files = cluster.fill("photos", 100).await;
    let epoch = begin_crawling(&cluster, &DEF).await;
    let mut keys = unmoved(&cluster, &DEF, &files);
    keys.retain(|key| cluster.placement().owners(key)[0] == "a");

    cluster.kill("a");
    delete_and_overwrite(&cluster, &keys, &mut files).await;
    cluster.restart("a").await;

    cluster.assert_serves(&files).await;
    finish(&cluster, epoch).await;
    assert_settled(&cluster, &[ABC, DEF].concat(), &files).await;
}

#[tokio::test]
async fn writes_during_a_change_reach_both_rings_and_survive_an_abort() {
    let cluster = uncached(3).in_process().spares(3).proxies(2).start().await;
    let mut files = cluster.fill("photos", 100).await;
    begin_crawling(&cluster, &DEF).await;
    cluster
        .wait_for_status("all answer", |s| s.nodes.iter().all(|n| n.state != "down"))
        .await;

    assert_eq!(cluster.put("during.jpg", b"both").await.copies(), 4);
    files.insert("during.jpg".to_owned(), Some(b"both".to_vec()));
    let keys = unmoved(&cluster, &DEF, &files);
    delete_and_overwrite(&cluster, &keys, &mut files).await;
    abort(&cluster).await;

    assert_eq!(members(&cluster, 1).await, ABC);
    assert_settled(&cluster, &[ABC, DEF].concat(), &files).await;
}

#[tokio::test]
async fn a_low_version_reaches_no_new_owner_before_an_old_owner_has_seen_it() {
    let plan = uncached(3).in_process().spares(3).proxies(2).relays();
    let cluster = plan.clock("proxy1", "-1h").start().await;
    let mut files = cluster.fill("photos", 100).await;
    let epoch = begin_crawling(&cluster, &DEF).await;
    let all_up = |status: &Status| status.nodes.iter().all(|node| node.state == "up");
    cluster.wait_for_status("all are up", all_up).await;
    let key = unmoved(&cluster, &DEF, &files).remove(0);
    for id in ABC {
        cluster.break_link("proxy1", id, Fault::BlackHole);
    }

    let upload = tokio::spawn(cluster.proxy(1).put(&key, b"later").expect(204));
    throughout(Duration::from_millis(500), async || {
        assert_eq!(
            DEF.map(|id| cluster.disk(id).find(&key)),
            [None, None, None]
        );
    })
    .await;
    cluster.heal_links();

    upload.await.unwrap();
    files.insert(key, Some(b"later".to_vec()));
    finish(&cluster, epoch).await;
    assert_settled(&cluster, &[ABC, DEF].concat(), &files).await;
}

#[tokio::test]
async fn a_write_whose_owners_commit_either_side_of_a_change_reaches_both_rings() {
    let plan = uncached(3).in_process().spares(3).proxies(2).relays();
    let cluster = plan.start().await;
    let mut files = cluster.fill("photos", 100).await;
    let key = cluster.key_with_primary("a");
    cluster.admin(0).pace(CRAWL).await;
    cluster.break_link("proxy1", "a", Fault::BlackHole);
    let upload = tokio::spawn(cluster.proxy(1).put(&key, b"cover").expect(201));
    wait_until("b has it", async || cluster.disk("b").holds(&key, b"cover")).await;

    let epoch = cluster.admin(0).apply(&cluster.ring_yaml(&DEF, "")).await;
    wait_until("a has the new ring", async || {
        let ring = cluster.disk("a").state_file("ring.json");
        ring.is_some_and(|ring| ring["epoch"] == epoch)
    })
    .await;
    cluster.heal_links();

    assert_eq!(upload.await.unwrap().copies(), 4);
    files.insert(key, Some(b"cover".to_vec()));
    finish(&cluster, epoch).await;
    assert_settled(&cluster, &[ABC, DEF].concat(), &files).await;
}

#[tokio::test]
async fn a_slow_upload_that_outlasts_a_change_is_the_next_read() {
    let cluster = uncached(3).spares(1).proxies(2).start().await;
    let grown = Placement::of(&ABCD);
    let old = |key: &str, id: &String| cluster.placement().owns(id, key);
    let key = Placement::key_where(|key| !grown.owners(key).iter().any(|id| old(key, id)));
    cluster.put(&key, b"old").await;
    let address = cluster.address("proxy0");
    let mut upload = RawConnection::begin_upload(address, &key, &["Content-Length: 11"]).await;
    upload.send("slow").await;

    change(&cluster, &ABCD, "").await;
    assert!(cluster.disk("d").holds(&key, b"old"));
    upload.send(" upload").await;

    let reply = upload.reply().await;
    assert_eq!((reply.status, reply.copies()), (204, 2));
    assert_settled(
        &cluster,
        &ABCD,
        &Files::from([(key, Some(b"slow upload".to_vec()))]),
    )
    .await;
}

#[tokio::test]
async fn a_write_held_in_the_network_past_a_change_lands_on_no_former_owner() {
    let cluster = uncached(3)
        .in_process()
        .spares(3)
        .proxies(2)
        .relays()
        .start()
        .await;
    let key = cluster.key_with_primary("a");
    cluster.put(&key, b"old").await;
    for id in ABC {
        cluster.break_link("proxy1", id, Fault::BlackHole);
    }
    cluster.proxy(1).put(&key, b"held up").expect(503).await;
    change(&cluster, &DEF, "").await;
    cluster.delete(&key).await;

    cluster.heal_links();

    let (files, disks) = (Files::from([(key, None)]), [ABC, DEF].concat());
    throughout(Duration::from_millis(500), async || {
        assert_eq!(cluster.misplaced_copies(&disks, &files).await, [""; 0]);
    })
    .await;
    cluster.assert_serves(&files).await;
}

#[tokio::test]
async fn a_key_that_moved_before_an_abort_and_was_then_deleted_stays_deleted() {
    let cluster = uncached(3).in_process().spares(1).proxies(2).start().await;
    let mut files = cluster.fill("photos", 150).await;
    begin_crawling(&cluster, &ABCD).await;
    let moved = eventually("two keys have moved", async || {
        let keys: Vec<_> = cluster.disk("d").contents().into_keys().collect();
        if keys.len() >= 2 { Ok(keys) } else { Err(keys) }
    })
    .await;

    abort(&cluster).await;
    assert_eq!(cluster.misplaced_copies(&ABCD, &files).await, [""; 0]);
    delete_and_overwrite(&cluster, &moved, &mut files).await;
    let epoch = begin_crawling(&cluster, &ABCD).await;

    cluster.assert_serves(&files).await;
    finish(&cluster, epoch).await;
    assert_settled(&cluster, &ABCD, &files).await;
}

#[tokio::test]
async fn of_two_changes_at_once_one_is_accepted_and_the_other_gets_409() {
    let cluster = uncached(3).spares(2).proxies(2).start().await;
    let files = cluster.fill("photos", 100).await;
    let lists = [ABCD, ["a", "b", "c", "e"]];
    let [first, second] = lists.map(|nodes| cluster.ring_yaml(&nodes, ""));

    for _ in 0..5 {
        cluster.admin(0).pace(CRAWL).await;
        let (first, second) = tokio::join!(
            cluster.admin(0).put_ring("", &first),
            cluster.admin(1).put_ring("", &second)
        );

        let winner = match (first.status, second.status) {
            (202, 409) => lists[0],
            (409, 202) => lists[1],
            _ => panic!("{first:?} and {second:?}"),
        };
        cluster
            .wait_for_status("it has begun", |status| status.ring.phase == "migrating")
            .await;
        assert_eq!(members(&cluster, 0).await, winner);
        assert_eq!(members(&cluster, 1).await, winner);
        abort(&cluster).await;
    }

    assert_settled(&cluster, &["a", "b", "c", "d", "e"], &files).await;
}
