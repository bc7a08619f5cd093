//! A damaged copy is never served or passed on. It goes to quarantine and is fetched again.

use thumbring_integration::chaos::Damage;
use thumbring_integration::{Cluster, Files, content, eventually, wait_until};

use crate::support::*;

const LARGE: usize = 3 << 20;
/// Small enough for a segment, and yet read in several chunks.
const MEDIUM: usize = 1_000_000;

/// Each kind of damage, and the length of the file that gets it.
const DAMAGES: [(Damage, usize); 7] = [
    (Damage::Empty, 5000),
    (Damage::CutShort, 5000),
    (Damage::FlipAt(1234), 5000),
    (Damage::FlipInTrailer, 5000),
    (Damage::CutShort, LARGE),
    // A reply is well under way by the time that this block is read.
    (Damage::FlipAt(LARGE as u64 - 10), LARGE),
    (Damage::FlipAt(MEDIUM as u64 - 10), MEDIUM),
];

/// A key, its bytes, and the damage that it is to get.
type Victim = (String, Vec<u8>, Damage);

/// Uploads a file with owners a and b for each kind of damage.
async fn upload_victims(cluster: &Cluster) -> Vec<Victim> {
    let mut victims = Vec::new();
    for (how, length) in DAMAGES {
        let key = cluster.key_with_primary("a");
        let body = content(&key, length);
        assert_eq!(cluster.put(&key, &body).await.copies(), 2);
        victims.push((key, body, how));
    }
    cluster.wait_until_caught_up().await;
    victims
}

fn damage_all(cluster: &Cluster, id: &str, victims: Vec<Victim>) -> Files {
    let damage_one = |(key, body, how): Victim| {
        damage(cluster, id, &key, how);
        (key, Some(body))
    };
    victims.into_iter().map(damage_one).collect()
}

async fn damage_copies_on(cluster: &Cluster, id: &str) -> Files {
    damage_all(cluster, id, upload_victims(cluster).await)
}

async fn wait_until_mended(cluster: &Cluster, id: &str, files: &Files) {
    for (key, body) in files {
        wait_for_copy(cluster, id, key, body.as_ref().expect("a file")).await;
    }
    // The index can make up for a record's header, so that one file may come back from quarantine.
    eventually("every other bad copy is kept", async || {
        let salvaged = cluster.metrics(id).await.total(SALVAGED) as usize;
        let kept = cluster.disk(id).quarantined().len();
        assert!(salvaged <= usize::from(files.keys().any(|key| cluster.disk(id).is_packed(key))));
        (kept + salvaged == files.len()).then_some(()).ok_or(kept)
    })
    .await;
    let counted = cluster
        .metrics(id)
        .await
        .total("thumbring_node_quarantined_total");
    assert_eq!(counted, files.len() as u64);
}

in_layouts!(a_read_gets_the_other_copy_and_mends_the_bad_one: packed, format_1);
async fn a_read_gets_the_other_copy_and_mends_the_bad_one(layout: DiskLayout) {
    let cluster = uncached(3).layout(layout).start().await;
    let files = damage_copies_on(&cluster, "a").await;

    cluster.assert_serves(&files).await;

    wait_until_mended(&cluster, "a", &files).await;
}

in_layouts!(the_scrub_mends_copies_that_nobody_reads: packed, unpacked);
async fn the_scrub_mends_copies_that_nobody_reads(layout: DiskLayout) {
    let cluster = uncached(3)
        .layout(layout)
        .nodes_yaml("repair: { scrub_every: 1s }")
        .start()
        .await;

    let files = damage_copies_on(&cluster, "b").await;

    wait_until_mended(&cluster, "b", &files).await;
}

in_layouts!(verify_names_each_bad_copy_and_repair_mends_it: packed, format_1);
async fn verify_names_each_bad_copy_and_repair_mends_it(layout: DiskLayout) {
    let cluster = uncached(3).layout(layout).start().await;
    let mut files = Files::new();

    // One at a time. The repair of one copy could otherwise find the next before `verify` does.
    for (key, body, how) in upload_victims(&cluster).await {
        damage(&cluster, "b", &key, how);
        let report = cluster.run(&["verify", "--repair"]).await;

        assert_eq!(report.code, Some(1), "{report:#?}");
        let names_it = |line: &str| line.split_whitespace().take(3).eq(["corrupt", "b", &key]);
        assert!(
            report.stdout.lines().any(names_it),
            "nothing on {key} in {report:#?}"
        );
        cluster.wait_until_caught_up().await;
        files.insert(key, Some(body));
    }
    assert_eq!(
        cluster.misplaced_copies(&cluster.nodes(), &files).await,
        [""; 0]
    );
    cluster.run(&["verify"]).await.success();
}

in_layouts!(copies_damaged_by_a_power_cut_are_mended_after_the_restart: unpacked, format_1);
async fn copies_damaged_by_a_power_cut_are_mended_after_the_restart(layout: DiskLayout) {
    let mut cluster = uncached(3).layout(layout).start().await;
    let files = fill_primary(&cluster, "a", 2).await;
    cluster.kill("a");
    for (key, how) in files.keys().zip([Damage::Empty, Damage::CutShort]) {
        damage(&cluster, "a", key, how);
    }

    cluster.restart("a").await;

    wait_until_mended(&cluster, "a", &files).await;
}

#[tokio::test]
async fn a_hole_in_a_segment_costs_one_record_which_is_fetched_after_the_restart() {
    let mut cluster = uncached(3).start().await;
    let files = fill_primary(&cluster, "a", 5).await;
    cluster.kill("a");
    cluster.wait_for_state("a", "down").await;
    let disk = cluster.disk("a");
    let start = |key: &&String| disk.place_of(key).and_then(|it| Some(it.record?.start));
    let first = files.keys().min_by_key(start).expect("a key");
    damage(&cluster, "a", first, Damage::Empty);

    cluster.restart("a").await;
    cluster.wait_for_state("a", "up").await;

    assert_eq!(cluster.misplaced_copies(&["a"], &files).await, [""; 0]);
    assert_eq!(cluster.metrics("a").await.total(PULLS), 1);
    assert_eq!(cluster.status().await.losses, [""; 0]);
}

in_layouts!(a_damaged_tombstone_is_mended: packed, unpacked);
async fn a_damaged_tombstone_is_mended(layout: DiskLayout) {
    let cluster = uncached(3).layout(layout).start().await;
    let key = cluster.key_with_primary("a");
    cluster.put(&key, b"cover").await;
    cluster.delete(&key).await;
    cluster.wait_until_caught_up().await;
    damage(&cluster, "a", &key, Damage::FlipInTrailer);
    assert!(!cluster.disk("a").holds_tombstone(&key));

    cluster.assert_missing(&key).await;

    wait_until("a has the tombstone", async || {
        cluster.disk("a").holds_tombstone(&key)
    })
    .await;
}

#[tokio::test]
async fn a_damaged_copy_is_not_replicated() {
    let mut cluster = uncached(2).start().await;
    cluster.kill("b");
    let files = [5000, MEDIUM, LARGE].map(|length| (cluster.key_with_primary("a"), length));
    for (key, length) in &files {
        assert_eq!(cluster.put(key, content(key, *length)).await.copies(), 1);
        damage(&cluster, "a", key, Damage::FlipAt(*length as u64 - 10));
    }

    cluster.restart("b").await;
    wait_until("a has found them", async || {
        cluster.disk("a").quarantined().len() == files.len()
    })
    .await;
    cluster.wait_until_caught_up().await;

    assert_eq!(cluster.disk("b").count(), 0);
}

in_layouts!(a_bad_copy_is_an_outage_while_the_good_one_is_out_of_reach: packed, format_1);
async fn a_bad_copy_is_an_outage_while_the_good_one_is_out_of_reach(layout: DiskLayout) {
    let mut cluster = uncached(2).layout(layout).start().await;
    let victims = upload_victims(&cluster).await;
    // First, or a round of anti-entropy could find a bad copy and fetch the good one in time.
    cluster.kill("b");
    let files = damage_all(&cluster, "a", victims);

    // The second read finds the file gone to quarantine, which must not look like a missing file.
    for key in files.keys().flat_map(|key| [key, key]) {
        match cluster.proxy(0).get(key).try_send().await {
            Ok(reply) if reply.status == 200 => {
                // It was only a header, and the node has salvaged the file.
                assert!(Some(reply.body) == files[key] && cluster.disk("a").is_packed(key));
                assert!(cluster.disk("a").find(key).is_some());
            }
            Ok(reply) => assert_eq!(reply.status, 503, "{key} gave {reply:?}"),
            Err(error) => assert!(error.contains("Body"), "not a reply cut short: {error}"),
        }
    }

    cluster.restart("b").await;
    wait_until_mended(&cluster, "a", &files).await;
}
