//! Reads and writes carry on while a node is dead, frozen, slow or cut off.

use std::time::{Duration, Instant};

use thumbring_integration::{Fault, Files, Load, content, wait_until};

use crate::{ABC, uncached};

#[tokio::test]
async fn each_node_in_turn_is_killed_under_load() {
    let mut cluster = uncached(3).start().await;
    let files = cluster.fill("photos", 50).await;
    let load = Load::on(&cluster).also_reading(&files).start().await;

    for id in ABC {
        cluster.kill(id);
        load.run_a_round().await;
        cluster.restart(id).await;
        cluster.wait_for_state(id, "up").await;
    }

    let files = load.finish().await;
    cluster.assert_serves(&files).await;
    cluster.wait_for_exact_copies(&ABC, &files).await;
}

#[tokio::test]
async fn each_node_in_turn_is_frozen_under_load() {
    let mut cluster = uncached(3).start().await;
    let files = cluster.fill("photos", 50).await;
    let load = Load::on(&cluster).also_reading(&files).start().await;

    for id in ABC {
        cluster.freeze(id);
        cluster.wait_for_state(id, "down").await;
        load.run_a_round().await;
        cluster.thaw(id);
        cluster.wait_for_state(id, "up").await;
    }

    let files = load.finish().await;
    cluster.assert_serves(&files).await;
    cluster.wait_for_exact_copies(&ABC, &files).await;
}

#[tokio::test]
async fn the_primary_collects_uploads_overwrites_and_deletes_that_it_missed() {
    let mut cluster = uncached(3).start().await;
    let [uploaded, overwritten, deleted] = ["a"; 3].map(|id| cluster.key_with_primary(id));
    cluster.put(&overwritten, b"old").await;
    cluster.put(&deleted, b"old").await;

    cluster.kill("a");
    assert_eq!(
        cluster
            .proxy(0)
            .put(&uploaded, b"new")
            .expect(201)
            .await
            .copies(),
        1
    );
    assert_eq!(
        cluster
            .proxy(0)
            .put(&overwritten, b"new")
            .expect(204)
            .await
            .copies(),
        1
    );
    assert_eq!(cluster.delete(&deleted).await.copies(), 1);
    cluster.restart("a").await;
    cluster.wait_until_caught_up().await;
    cluster.kill("b");

    assert_eq!(cluster.get(&uploaded).await, b"new");
    assert_eq!(cluster.get(&overwritten).await, b"new");
    cluster.assert_missing(&deleted).await;
    assert!(cluster.disk("a").holds_tombstone(&deleted));
}

/// Writes while `absent` is down, then keeps it from catching up for as long as it likes.
async fn assert_returning_owner_serves_nothing_old(absent: &str, partner: &str) {
    let mut cluster = uncached(3).in_process().relays().start().await;
    let [overwritten, deleted] = ["a"; 2].map(|id| cluster.key_with_primary(id));
    cluster.put(&overwritten, b"old").await;
    cluster.put(&deleted, b"old").await;
    cluster.kill(absent);
    cluster.put(&overwritten, b"new").await;
    cluster.delete(&deleted).await;
    let files = Files::from([
        (overwritten.clone(), Some(b"new".to_vec())),
        (deleted, None),
    ]);

    cluster.break_link(absent, partner, Fault::BlackHole);
    cluster.restart(absent).await;
    cluster.wait_for_state(absent, "catching-up").await;
    // Slow enough that the proxy would race a current owner against this one.
    cluster.break_link("proxy0", partner, Fault::Delay(Duration::from_millis(150)));
    cluster.assert_serves(&files).await;
    assert!(cluster.disk(absent).holds(&overwritten, b"old"));

    cluster.heal_links();
    wait_until("the owner has caught up", async || {
        cluster.assert_serves(&files).await;
        cluster.status().await.caught_up()
    })
    .await;
    assert_eq!(cluster.misplaced_copies(&ABC, &files).await, [""; 0]);
}

#[tokio::test]
async fn a_returning_primary_serves_nothing_old() {
    assert_returning_owner_serves_nothing_old("a", "b").await;
}

#[tokio::test]
async fn a_returning_secondary_serves_nothing_old() {
    assert_returning_owner_serves_nothing_old("b", "a").await;
}

#[tokio::test]
async fn a_slow_node_is_raced_not_waited_out() {
    let cluster = uncached(3).relays().start().await;
    let key = cluster.key_with_primary("a");
    cluster.put(&key, b"cover").await;
    let delay = Duration::from_millis(600);

    cluster.break_links_to("a", Fault::Delay(delay));

    for _ in 0..10 {
        let began = Instant::now();
        assert_eq!(cluster.get(&key).await, b"cover");
        assert!(began.elapsed() < delay, "waited {:?}", began.elapsed());
    }
    assert!(
        cluster
            .metrics("proxy0")
            .await
            .total("thumbring_proxy_failovers_total")
            > 0
    );
}

#[tokio::test]
async fn an_upload_succeeds_when_the_primary_dies_just_after_storing_it() {
    let mut cluster = uncached(3).relays().start().await;
    let (key, body) = (cluster.key_with_primary("a"), content("cover", 2_000_000));
    cluster.break_links_to("a", Fault::HoldReplies);

    let upload = tokio::spawn(cluster.proxy(0).put(&key, &body).expect(201));
    wait_until("a has stored it", async || cluster.disk("a").has(&key)).await;
    cluster.kill("a");
    cluster.break_links_to("a", Fault::Refuse);

    assert_eq!(upload.await.unwrap().copies(), 1);
    assert!(cluster.get(&key).await == body);
    assert!(cluster.disk("b").holds(&key, &body));
}

#[tokio::test]
async fn a_large_upload_gets_two_copies_when_the_secondary_cannot_reach_the_primary() {
    let cluster = uncached(3).relays().start().await;

    for fault in [Fault::Refuse, Fault::BlackHole, Fault::CutAfter(1000)] {
        let (key, body) = (cluster.key_with_primary("a"), content("cover", 300_000));
        cluster.break_link("b", "a", fault);

        assert_eq!(cluster.put(&key, &body).await.copies(), 2, "with {fault:?}");

        assert!(cluster.disk("b").holds(&key, &body), "with {fault:?}");
        assert!(cluster.get(&key).await == body);
    }
    assert_eq!(
        cluster
            .metrics("proxy0")
            .await
            .total("thumbring_proxy_direct_uploads_total"),
        3
    );
}

#[tokio::test]
async fn an_outage_never_looks_like_a_missing_file() {
    let mut cluster = uncached(3).start().await;
    let [stored, never_stored] = ["a"; 2].map(|id| cluster.key_with_primary(id));
    cluster.put(&stored, b"cover").await;

    cluster.kill("a");
    cluster.assert_missing(&never_stored).await;
    cluster.kill("b");

    let proxy = cluster.proxy(0);
    for request in [
        proxy.get(&stored),
        proxy.put(&stored, b"new"),
        proxy.delete(&stored),
    ] {
        let reply = request.send().await;
        reply.assert_refusal(503);
        assert!(reply.header("retry-after").is_some(), "{reply:?}");
        assert!(
            reply
                .header("cache-control")
                .is_none_or(|value| value.contains("no-"))
        );
    }
}

#[tokio::test]
async fn every_acknowledged_write_survives_sigkill_of_everything() {
    let mut cluster = uncached(3).start().await;
    let mut files = cluster.fill("before", 30).await;
    for (key, body) in files.iter_mut().take(10) {
        cluster.delete(key).await;
        *body = None;
    }
    let writers = [0, 1, 2, 3].map(|writer| {
        let proxy = cluster.proxy(0).clone();
        tokio::spawn(async move {
            let mut acknowledged = Files::new();
            for key in (0..10_000).map(|number| format!("during/{writer}/{number}")) {
                let body = content(&key, 4096);
                let Ok(reply) = proxy.put(&key, &body).try_send().await else {
                    break;
                };
                assert_eq!(reply.status, 201);
                acknowledged.insert(key, Some(body));
            }
            acknowledged
        })
    });
    wait_until("uploads are flowing", async || {
        cluster.disk("a").count() > 100
    })
    .await;

    cluster.kill_everything();
    for writer in writers {
        files.extend(writer.await.unwrap());
    }
    cluster.start().await;

    cluster.assert_serves(&files).await;
    for id in ABC {
        assert!(
            cluster.disk(id).temporary_files().is_empty(),
            "{id} kept a temporary file"
        );
    }
}
