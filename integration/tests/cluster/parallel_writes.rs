//! A small write goes to all its owners at once, and the inboxes still cover an owner that misses it.
//!
//! Anti-entropy runs on its usual long timer, and the tests check how each copy arrived.

use std::time::Duration;

use futures_util::future::join_all;
use thumbring_integration::{Cluster, Fault, Files, content, throughout, wait_until};
use tokio::time::sleep;

use crate::{ABC, uncached};

/// Longer than an owner defers an event.
const DEFERRAL: Duration = Duration::from_secs(1);

/// A node's counter, summed over all nodes.
async fn total(cluster: &Cluster, counter: &str) -> u64 {
    let mut total = 0;
    for id in cluster.nodes() {
        let metrics = cluster.metrics(&id).await;
        total += metrics.total(&format!("thumbring_node_{counter}"));
    }
    total
}

async fn assert_one_pull(cluster: &Cluster, id: &str, cause: &str) {
    let (name, label) = ("thumbring_node_pulls_total", format!("cause=\"{cause}\""));
    wait_until(&format!("{id} has pulled the file"), async || {
        cluster.metrics(id).await.total(name) > 0
    })
    .await;
    let metrics = cluster.metrics(id).await;
    let pulls = (metrics.labelled(name, &label), metrics.total(name));
    assert_eq!(pulls, (1, 1), "of {id}, for {cause}");
}

/// A cluster in which no round of anti-entropy is left over from the start.
async fn quiet_cluster() -> Cluster {
    let cluster = uncached(3).in_process().relays().start().await;
    sleep(2 * DEFERRAL).await;
    cluster
}

/// Uploads a key of a and b, and kills the proxy when only `holder` has it.
async fn kill_proxy_halfway(cluster: &mut Cluster, holder: &str, other: &str) -> String {
    let key = cluster.key_with_primary("a");
    cluster.break_link("proxy0", other, Fault::BlackHole);
    let upload = tokio::spawn(cluster.proxy(0).put(&key, b"cover").try_send());
    wait_until("one owner has it", async || {
        cluster.disk(holder).holds(&key, b"cover")
    })
    .await;
    cluster.kill("proxy0");
    assert!(upload.await.unwrap().is_err());
    assert_eq!(cluster.disk(other).find(&key), None);
    key
}

#[tokio::test]
async fn every_owner_gets_a_small_write_with_no_pull_and_no_event() {
    let plan = uncached(4).nodes_yaml("copies: 3");
    let cluster = plan.in_process().start().await;
    sleep(2 * DEFERRAL).await;

    let mut files = cluster.fill("photos", 30).await;
    assert_eq!(cluster.delete("photos/0.jpg").await.copies(), 3);
    files.insert("photos/0.jpg".to_owned(), None);

    let misplaced = cluster.misplaced_copies(&cluster.nodes(), &files).await;
    assert_eq!(misplaced, [""; 0]);
    sleep(DEFERRAL).await;
    assert_eq!(total(&cluster, "writes_total").await, 31 * 3);
    assert_eq!(total(&cluster, "events_skipped_total").await, 31 * 3 * 2);
    for idle in ["pulls_total", "events_posted_total", "events_waiting"] {
        assert_eq!(total(&cluster, idle).await, 0, "{idle}");
    }
}

#[tokio::test]
async fn a_large_file_leaves_the_proxy_once() {
    let cluster = Cluster::of(2).start().await;
    let key = cluster.key_with_primary("a");

    let reply = cluster.put(&key, content(&key, 300_000)).await;

    assert_eq!(reply.copies(), 2);
    assert_eq!(total(&cluster, "writes_total").await, 1);
}

async fn assert_inbox_covers_a_dead_proxy(holder: &str, other: &str) {
    let mut cluster = quiet_cluster().await;

    let key = kill_proxy_halfway(&mut cluster, holder, other).await;

    assert_one_pull(&cluster, other, "upload").await;
    assert!(cluster.disk(other).holds(&key, b"cover"));
}

#[tokio::test]
async fn a_write_that_reached_only_the_primary_outlives_its_proxy() {
    assert_inbox_covers_a_dead_proxy("a", "b").await;
}

#[tokio::test]
async fn a_write_that_reached_only_the_secondary_outlives_its_proxy() {
    assert_inbox_covers_a_dead_proxy("b", "a").await;
}

async fn assert_restart_covers_a_lost_event(holder: &str, other: &str) {
    let mut cluster = quiet_cluster().await;
    let key = kill_proxy_halfway(&mut cluster, holder, other).await;
    cluster.kill(holder);
    throughout(DEFERRAL, async || {
        assert_eq!(cluster.backlog(other).await, 0)
    })
    .await;

    cluster.restart(holder).await;

    assert_one_pull(&cluster, other, "compare").await;
    assert!(cluster.disk(other).holds(&key, b"cover"));
}

#[tokio::test]
async fn a_primary_that_died_with_an_event_deferred_has_its_partner_compare() {
    assert_restart_covers_a_lost_event("a", "b").await;
}

#[tokio::test]
async fn a_secondary_that_died_with_an_event_deferred_has_its_partner_compare() {
    assert_restart_covers_a_lost_event("b", "a").await;
}

#[tokio::test]
async fn an_owner_that_the_proxy_cannot_reach_gets_one_event() {
    let cluster = quiet_cluster().await;

    for (cut_off, cause) in [("b", "upload"), ("a", "fallback")] {
        let key = cluster.key_with_primary("a");
        cluster.break_link("proxy0", cut_off, Fault::Refuse);
        let reply = cluster.proxy(0).put(&key, b"cover").expect(201).await;

        assert_eq!(reply.copies(), 1);
        assert_one_pull(&cluster, cut_off, cause).await;
        cluster.heal_links();
        cluster.wait_until_caught_up().await;
        sleep(2 * DEFERRAL).await;
    }
    assert_eq!(total(&cluster, "events_posted_total").await, 2);
    let metrics = cluster.metrics("proxy0").await;
    assert_eq!(metrics.total("thumbring_proxy_fallback_uploads_total"), 1);
    assert_eq!(metrics.total("thumbring_proxy_short_writes_total"), 2);
}

#[tokio::test]
async fn the_event_of_a_write_with_one_copy_is_not_deferred() {
    let mut cluster = quiet_cluster().await;
    let key = cluster.key_with_primary("a");
    cluster.kill("b");

    assert_eq!(cluster.put(&key, b"cover").await.copies(), 1);
    sleep(Duration::from_millis(50)).await;
    cluster.kill("a");

    // A new proxy does not remember the write that b missed. Only the event rules out a 404.
    cluster.restart("b").await;
    cluster.restart("proxy0").await;
    cluster.wait_for_state("b", "up").await;
    cluster.proxy(0).get(&key).expect(503).await;
}

#[tokio::test]
async fn an_upload_creates_its_key_even_if_the_primary_pulled_it_first() {
    let cluster = quiet_cluster().await;
    let key = cluster.key_with_primary("a");
    cluster.break_link("proxy0", "a", Fault::BlackHole);

    let upload = tokio::spawn(cluster.proxy(0).put(&key, b"cover").send());
    assert_one_pull(&cluster, "a", "upload").await;
    cluster.heal_links();

    let reply = upload.await.unwrap();
    assert_eq!((reply.status, reply.copies()), (201, 2));
}

/// Sends 16 uploads of one key through two proxies at once, and returns their statuses.
async fn race(cluster: &Cluster, key: &str, condition: Option<(&str, &str)>) -> Vec<u16> {
    let uploads = (0..16_u8).map(|number| {
        let upload = cluster.proxy(usize::from(number % 2)).put(key, [number]);
        match condition {
            Some((name, value)) => upload.header(name, value).send(),
            None => upload.send(),
        }
    });
    let replies = join_all(uploads).await;
    replies.iter().map(|reply| reply.status).collect()
}

#[tokio::test]
async fn of_many_racing_uploads_one_creates_the_key() {
    let cluster = uncached(3).in_process().proxies(2).start().await;
    sleep(2 * DEFERRAL).await;

    let mut statuses = race(&cluster, "cover", None).await;

    statuses.sort_unstable();
    assert_eq!((statuses[0], &statuses[1..]), (201, &[204; 15][..]));
    let files = Files::from([("cover".to_owned(), Some(cluster.get("cover").await))]);
    assert_eq!(cluster.misplaced_copies(&ABC, &files).await, [""; 0]);
}

#[tokio::test]
async fn the_primary_decides_racing_conditional_writes_before_the_secondary_gets_any() {
    let cluster = uncached(3).in_process().proxies(2).start().await;
    let key = cluster.key_with_primary("a");

    let statuses = race(&cluster, &key, Some(("if-none-match", "*"))).await;

    let refused = statuses.iter().filter(|&&status| status == 412);
    assert_eq!(refused.count(), 15, "{statuses:?}");
    let winner = statuses.iter().position(|&status| status == 201);
    let files = Files::from([(key, Some(vec![winner.expect("a winner") as u8]))]);
    assert_eq!(cluster.misplaced_copies(&ABC, &files).await, [""; 0]);
    let metrics = cluster.metrics("b").await;
    assert_eq!(metrics.total("thumbring_node_writes_total"), 0);
}

/// With real processes, since only there do writes wait for a thread and so share a commit.
#[tokio::test]
async fn each_write_of_a_group_commit_gets_its_own_answer() {
    let mut cluster = uncached(2).start().await;
    let lengths = [0, 1, 20_000, 262_144, 262_145, 1 << 20, (1 << 20) + 1];
    let mut files = cluster.fill("old", 20).await;
    files.values_mut().for_each(|body| *body = None);
    for (number, &length) in lengths.iter().cycle().take(42).enumerate() {
        let key = format!("new/{number}");
        files.insert(key.clone(), Some(content(&key, length)));
    }

    let writes = files.iter().map(|(key, body)| match body {
        Some(body) => cluster.proxy(0).put(key, body).expect(201),
        None => cluster.proxy(0).delete(key).expect(204),
    });
    for reply in join_all(writes).await {
        assert_eq!(reply.copies(), 2);
    }

    cluster.kill("a");
    cluster.assert_serves(&files).await;
}
