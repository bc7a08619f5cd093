//! Owners compare digests, and so make up for events that never arrive.

use thumbring_integration::{Builder, Fault, REDIS, wait_until};

use crate::support::*;
use crate::trace::Trace;

/// Two nodes whose second copies depend on the stream, or else on a comparison.
fn relying_on_streams() -> Builder {
    uncached(2).relays().uploads("wait_for: one")
}

#[tokio::test]
async fn the_timer_fetches_what_no_event_announces() {
    let cluster = relying_on_streams()
        .nodes_yaml("repair: { compare_every: 1s }")
        .start()
        .await;
    cluster.break_link("b", REDIS, Fault::Refuse);
    wait_for_comparisons(&cluster, "b", 2).await;

    let files = fill_primary(&cluster, "a", 5).await;

    wait_for_convergence(&cluster, &files).await;
    wait_until("b counts them", async || {
        pulls(&cluster, "b", "compare").await == 5
    })
    .await;
}

/// Redis loses events that b has read but could not yet act on. Its connection stays open.
async fn events_vanish(command: &[&str]) {
    let cluster = relying_on_streams().start().await;
    cluster.break_link("b", "a", Fault::Refuse);
    let files = fill_primary(&cluster, "a", 20).await;
    assert_eq!(cluster.backlog("b").await, 20);

    cluster.redis::<redis::Value>(command).await;
    cluster.heal_links();

    wait_for_convergence(&cluster, &files).await;
}

#[tokio::test]
async fn a_stream_trimmed_under_its_consumer_loses_no_copy() {
    events_vanish(&["XTRIM", &inbox("b"), "MAXLEN", "3"]).await;
}

#[tokio::test]
async fn a_stream_deleted_under_its_consumer_loses_no_copy() {
    events_vanish(&["DEL", &inbox("b")]).await;
}

#[tokio::test]
async fn a_stream_trimmed_of_unread_events_is_made_up_for() {
    let cluster = relying_on_streams().start().await;
    cluster.break_link("b", REDIS, Fault::Refuse);
    let files = fill_primary(&cluster, "a", 20).await;

    let trimmed: u64 = cluster.redis(&["XTRIM", &inbox("b"), "MAXLEN", "3"]).await;
    assert_eq!(trimmed, 17);
    cluster.heal_links();

    wait_for_convergence(&cluster, &files).await;
}

#[tokio::test]
async fn an_event_that_could_not_be_posted_is_made_up_for_before_redis_returns() {
    let cluster = relying_on_streams().start().await;
    cluster.break_link("a", REDIS, Fault::Refuse);

    let files = fill_primary(&cluster, "a", 5).await;

    wait_for_convergence(&cluster, &files).await;
}

#[tokio::test]
async fn a_primary_killed_before_posting_passes_the_file_on_after_its_restart() {
    let mut cluster = relying_on_streams().start().await;
    cluster.break_link("a", REDIS, Fault::Refuse);
    cluster.break_link("b", "a", Fault::Refuse);
    cluster.break_link("a", "b", Fault::Refuse);
    let files = fill_primary(&cluster, "a", 5).await;

    cluster.kill("a");
    assert_eq!(cluster.backlog("b").await, 0);
    cluster.heal_links();
    cluster.restart("a").await;

    wait_for_convergence(&cluster, &files).await;
}

in_layouts!(a_node_fetches_what_an_unclean_restart_cost_it_before_it_is_up: packed, unpacked);
async fn a_node_fetches_what_an_unclean_restart_cost_it_before_it_is_up(layout: DiskLayout) {
    let mut cluster = uncached(2).layout(layout).start().await;
    let files = cluster.fill("photos", 30).await;
    cluster.wait_until_caught_up().await;
    cluster.kill("b");
    cluster.wait_for_state("b", "down").await;
    lose_last(&cluster, "b", &files, 10);

    cluster.restart("b").await;
    cluster.wait_for_state("b", "up").await;

    assert_eq!(cluster.misplaced_copies(&["a", "b"], &files).await, [""; 0]);
}

in_layouts!(comparison_traffic_follows_the_difference_and_not_the_store: packed, format_1);
async fn comparison_traffic_follows_the_difference_and_not_the_store(layout: DiskLayout) {
    const FILES: usize = 2000;
    let mut cluster = uncached(2)
        .layout(layout)
        .in_process()
        .nodes_yaml("storage: { fsync: false }")
        .start()
        .await;
    let files = cluster.fill("photos", FILES).await;
    cluster.wait_until_caught_up().await;

    let mut bytes_to_mend = async |missing: usize| {
        cluster.kill("b");
        cluster.wait_for_state("b", "down").await;
        lose_last(&cluster, "b", &files, missing);
        cluster.restart("b").await;
        cluster.wait_for_state("b", "up").await;
        let metrics = cluster.metrics("b").await;
        assert_eq!(metrics.total(PULLS), missing as u64);
        metrics.total("thumbring_node_comparison_bytes_total")
    };
    let (none, few) = (bytes_to_mend(0).await, bytes_to_mend(3).await);
    let all = bytes_to_mend(FILES).await;

    assert!(
        none < few && none * 10 < all && few * 4 < all,
        "{none}, {few} and {all} bytes"
    );
}

in_layouts!(an_idle_node_compares_and_scrubs_without_reading_every_file: packed, unpacked);
async fn an_idle_node_compares_and_scrubs_without_reading_every_file(layout: DiskLayout) {
    let plan = uncached(2)
        .layout(layout)
        .nodes_yaml("repair: { compare_every: 1s }");
    let (calls, name) = match layout {
        DiskLayout::Packed => ("trace=pread64,preadv2", ".seg>"),
        _ => ("trace=open,openat,openat2", ".jpg"),
    };
    let cluster = Trace::wrap(plan, "b", &["-e", calls]).start().await;
    let files = cluster.fill("photos", 100).await;
    cluster.assert_serves(&files).await;
    cluster.wait_until_caught_up().await;
    wait_for_comparisons(&cluster, "b", 1).await;
    let opened = || {
        Trace::of(&cluster, "b")
            .calls
            .iter()
            .filter(|c| c.has(name))
            .count()
    };

    let before = opened();
    wait_for_comparisons(&cluster, "b", 2).await;

    assert!(before > 0, "the trace does not show files being read");
    assert!(
        opened() - before < 5,
        "{} files were read",
        opened() - before
    );
}

in_layouts!(a_read_restores_a_copy_that_the_primary_lacks: packed, unpacked);
async fn a_read_restores_a_copy_that_the_primary_lacks(layout: DiskLayout) {
    let cluster = uncached(3).layout(layout).start().await;
    let key = cluster.key_with_primary("a");
    if layout == DiskLayout::Packed {
        put_unannounced(&cluster, "b", &key, b"cover").await;
    } else {
        cluster.put(&key, b"cover").await;
        cluster.wait_until_caught_up().await;
        remove_copies(&cluster, "a", [&key]);
    }

    assert_eq!(cluster.get(&key).await, b"cover");

    wait_for_copy(&cluster, "a", &key, b"cover").await;
}
