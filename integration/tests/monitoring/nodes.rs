//! A node's metrics move when the thing happens.

use std::fs;
use std::time::Duration;

use thumbring_integration::{Client, Cluster, DiskLayout, Fault, content, in_layouts, wait_until};

use crate::support::{shows, shows_exactly};

const FULL: &str = "thumbring_node_disk_full";
const CAUGHT_UP: &str = "thumbring_node_caught_up";

fn requests(operation: &str, status: u16) -> String {
    format!(r#"thumbring_node_requests_total{{operation="{operation}",status="{status}"}}"#)
}

fn repair(figure: &str, task: &str) -> String {
    format!(r#"thumbring_node_repair_{figure}_seconds{{task="{task}"}}"#)
}

#[tokio::test]
async fn requests_are_counted_and_timed_by_operation() {
    let plan = Cluster::of(2).proxy_yaml("cache: { memory: 0 }");
    let cluster = plan.start().await;
    let key = cluster.key_with_primary("a");

    cluster.put(&key, content(&key, 300_000)).await;
    cluster.delete(&key).await;
    cluster.assert_missing(&key).await;
    let stranger = Client::new(cluster.address("a"));
    stranger.get("health").expect(401).await;

    shows_exactly(&cluster, "a", r#"thumbring_node_info{node="a"}"#, 1).await;
    shows_exactly(&cluster, "a", &requests("write", 200), 2).await;
    shows_exactly(&cluster, "b", &requests("confirm", 200), 1).await;
    shows_exactly(&cluster, "b", &requests("write", 200), 1).await;
    shows_exactly(&cluster, "a", &requests("call", 401), 1).await;
    shows(&cluster, "a", &requests("read", 410), 1.0..).await;
    let timed = r#"thumbring_node_request_duration_seconds_count{operation="write"}"#;
    shows_exactly(&cluster, "a", timed, 2).await;
}

#[tokio::test]
async fn a_disk_that_uploads_have_filled_shows_as_full_until_files_are_deleted() {
    let mount = r#"mkdir -p data && mount -t tmpfs -o size=4m none data && exec "$@""#;
    let plan = Cluster::of(2).nodes_yaml("storage: { reserve: 256KiB }");
    let plan = plan.wrapper("a", &["unshare", "-rm", "sh", "-c", mount, "sh"]);
    let cluster = plan.start().await;
    shows_exactly(&cluster, "a", "thumbring_node_disk_size_bytes", 4 << 20).await;
    shows_exactly(&cluster, "a", FULL, 0).await;

    let keys: Vec<_> = (0..12).map(|number| format!("large/{number}")).collect();
    for key in &keys {
        cluster.put(key, content(key, 400_000)).await;
    }
    shows_exactly(&cluster, "a", FULL, 1).await;
    shows_exactly(&cluster, "a", CAUGHT_UP, 0).await;
    shows_exactly(&cluster, "a", "thumbring_node_disk_errors_total", 0).await;

    for key in &keys {
        cluster.delete(key).await;
    }
    shows_exactly(&cluster, "a", FULL, 0).await;
    shows_exactly(&cluster, "a", CAUGHT_UP, 1).await;
}

#[tokio::test]
async fn disk_errors_are_counted() {
    let cluster = Cluster::of(2).start().await;
    let drafts = cluster.disk("a").root().join("tmp");
    fs::remove_dir(&drafts).expect("remove the folder of drafts");
    fs::write(&drafts, "not a folder").expect("block it");

    let reply = cluster.put(&cluster.key_with_primary("a"), b"cover").await;

    assert_eq!(reply.copies(), 1);
    shows(&cluster, "a", "thumbring_node_disk_errors_total", 1.0..).await;
    shows(&cluster, "a", &requests("write", 500), 1.0..).await;
}

in_layouts!(a_node_whose_disk_hangs_still_answers_a_scrape_and_says_so: packed, unpacked);
async fn a_node_whose_disk_hangs_still_answers_a_scrape_and_says_so(layout: DiskLayout) {
    // Holds up the sync of the segment or the folder that cat.png goes into.
    let path = match layout {
        DiskLayout::Packed => "segments/00000000.seg",
        _ => "files/6e/9f",
    };
    let hang = format!(
        r#"exec strace -f --seccomp-bpf -o /dev/null -P "$(pwd -P)/data/{path}" \
        -e trace=fsync,fdatasync -e inject=fsync,fdatasync:delay_enter=100s "$@""#
    );
    let plan = Cluster::of(2).layout(layout).uploads("wait_for: one");
    let cluster = plan.wrapper("b", &["sh", "-c", &hang, "sh"]).start().await;
    shows_exactly(&cluster, "b", "thumbring_node_disk_stalled", 0).await;

    cluster.put("cat.png", b"meow").await;

    shows_exactly(&cluster, "b", "thumbring_node_disk_stalled", 1).await;
}

#[tokio::test]
async fn the_scrub_goes_on_while_comparisons_stall_and_a_lost_copy_is_in_doubt() {
    let plan = Cluster::of(2).relays();
    let plan = plan.nodes_yaml("repair: { compare_every: 1s, scrub_every: 1s }");
    let cluster = plan.start().await;
    cluster.put("file", content("file", 1024)).await;
    cluster.wait_until_caught_up().await;
    let (compared, scrubbed) = (
        repair("timestamp", "comparison"),
        repair("timestamp", "scrub"),
    );
    shows_exactly(&cluster, "a", &repair("interval", "comparison"), 1).await;

    cluster.break_link("a", "b", Fault::Refuse);
    assert!(cluster.disk("a").damage_body("file", 0));
    shows_exactly(&cluster, "a", "thumbring_node_doubted_keys", 1).await;
    wait_until("the scrub is ahead by two intervals", async || {
        let scrubbed = shows(&cluster, "a", &scrubbed, ..).await;
        scrubbed - shows(&cluster, "a", &compared, ..).await > 2.0
    })
    .await;

    let now = shows(&cluster, "a", &scrubbed, ..).await;
    cluster.heal_links();
    shows(&cluster, "a", &compared, now..).await;
    shows_exactly(&cluster, "a", "thumbring_node_doubted_keys", 0).await;
}

#[tokio::test]
async fn a_refill_counts_down() {
    let mut cluster = Cluster::of(2).relays().start().await;
    cluster.fill("photos", 100).await;
    let left = "thumbring_node_refill_files_left";
    cluster.kill("b");
    cluster.disk("b").wipe();

    cluster.break_link("b", "a", Fault::Delay(Duration::from_millis(200)));
    cluster.restart_with("b", &["--replace-disk"]).await;
    shows(&cluster, "b", left, 1.0..=100.0).await;

    cluster.heal_links();
    shows_exactly(&cluster, "b", CAUGHT_UP, 1).await;
    shows_exactly(&cluster, "b", left, 0).await;
}
