//! The later write wins, whatever order it arrives in and whatever the clocks say.

use futures_util::future::join_all;
use thumbring_integration::{Fault, Files};

use crate::{ABC, uncached};

#[tokio::test]
async fn an_upload_stuck_in_a_frozen_node_does_not_beat_a_newer_one() {
    let mut cluster = uncached(3).start().await;
    let [overwritten, deleted] = ["a"; 2].map(|id| cluster.key_with_primary(id));

    cluster.freeze("a");
    tokio::join!(
        cluster.put(&overwritten, b"stuck"),
        cluster.put(&deleted, b"stuck")
    );
    cluster.put(&overwritten, b"newer").await;
    cluster.delete(&deleted).await;
    cluster.thaw("a");

    let files = Files::from([(overwritten, Some(b"newer".to_vec())), (deleted, None)]);
    cluster.assert_serves(&files).await;
    cluster.wait_until_caught_up().await;
    cluster.wait_for_exact_copies(&ABC, &files).await;
    cluster.kill("b");
    cluster.assert_serves(&files).await;
}

async fn assert_later_write_wins_with_clock(offset: &str) {
    let cluster = uncached(3).proxies(2).clock("proxy1", offset).start().await;
    let clock_of = async |proxy: usize| {
        let key = cluster.key_with_primary("a");
        cluster
            .proxy(proxy)
            .put(&key, b"what time is it")
            .expect(201)
            .await;
        let version = cluster.disk("a").find(&key).expect("the file").version;
        u64::from_str_radix(&version[..16], 16).unwrap()
    };
    let skew_in_minutes = clock_of(0).await.abs_diff(clock_of(1).await) / 60_000_000;
    assert!(
        (59..=60).contains(&skew_in_minutes),
        "the skew is {skew_in_minutes} minutes"
    );

    let mut files = Files::new();
    for (first, second) in [(0, 1), (1, 0)] {
        let (first, second) = (cluster.proxy(first), cluster.proxy(second));
        let [deleted, overwritten, revived] = ABC.map(|id| cluster.key_with_primary(id));
        first.put(&deleted, b"earlier").expect(201).await;
        first.put(&overwritten, b"earlier").expect(201).await;
        first.delete(&revived).expect(404).await;

        second.delete(&deleted).expect(204).await;
        second.put(&overwritten, b"later").expect(204).await;
        second.put(&revived, b"later").expect(201).await;
        let later = Some(b"later".to_vec());
        files.extend([
            (deleted, None),
            (overwritten, later.clone()),
            (revived, later),
        ]);
    }

    cluster.assert_serves(&files).await;
}

#[tokio::test]
async fn the_later_write_wins_when_a_proxys_clock_is_an_hour_ahead() {
    assert_later_write_wins_with_clock("+1h").await;
}

#[tokio::test]
async fn the_later_write_wins_when_a_proxys_clock_is_an_hour_behind() {
    assert_later_write_wins_with_clock("-1h").await;
}

#[tokio::test]
async fn a_slow_clock_wins_over_a_version_that_only_the_secondary_has() {
    let builder = uncached(3).proxies(2).relays();
    let cluster = builder.clock("proxy1", "-1h").start().await;
    let key = cluster.key_with_primary("a");
    cluster.break_link("proxy0", "a", Fault::Refuse);
    cluster.break_link("a", "b", Fault::Refuse);
    assert_eq!(cluster.put(&key, b"earlier").await.copies(), 1);

    // Either status is right, since a proxy may lag a second behind another's write.
    let later = cluster.proxy(1).put(&key, b"later").send().await;
    assert!(matches!(later.status, 201 | 204), "{later:?}");

    cluster.heal_links();
    let files = Files::from([(key, Some(b"later".to_vec()))]);
    cluster.wait_for_exact_copies(&ABC, &files).await;
    cluster.assert_serves(&files).await;
}

#[tokio::test]
async fn overlapping_writes_settle_on_one_winner_everywhere() {
    let cluster = uncached(3).proxies(2).start().await;
    let mut files = Files::new();

    for key in ABC.map(|id| cluster.key_with_primary(id)) {
        let uploads = (0..16_u8).map(|n| cluster.proxy(usize::from(n % 2)).put(&key, [n; 100]));
        for reply in join_all(uploads.map(|upload| upload.send())).await {
            assert!(matches!(reply.status, 201 | 204), "{reply:?}");
        }
        let winner = cluster.get(&key).await;
        assert_eq!(winner, [winner[0]; 100]);
        files.insert(key, Some(winner));
    }

    cluster.wait_for_exact_copies(&ABC, &files).await;
    cluster.assert_serves(&files).await;
}

#[tokio::test]
async fn the_later_write_wins_after_a_proxy_restarts_with_its_clock_set_back() {
    let mut cluster = uncached(3).start().await;
    cluster.put("overwritten", b"earlier").await;
    cluster.put("deleted", b"earlier").await;

    cluster.set_clock("proxy0", "-1h");
    cluster.restart("proxy0").await;
    cluster.put("overwritten", b"later").await;
    cluster.delete("deleted").await;

    assert_eq!(cluster.get("overwritten").await, b"later");
    cluster.assert_missing("deleted").await;
}
