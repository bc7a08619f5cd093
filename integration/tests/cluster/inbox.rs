//! Each node's inbox stream: what flows through it, and what happens to events that cannot.

use std::time::Duration;

use serde_json::Value;
use thumbring_integration::{CLUSTER, Cluster, Fault, Files, Placement, throughout, wait_until};

use crate::ABC;

const PULLS: &str = "thumbring_node_pulls_total";

fn inbox(id: &str) -> String {
    format!("{CLUSTER}:inbox:{id}")
}

/// How many events the consumer has read and not acknowledged.
async fn pending(cluster: &Cluster, id: &str) -> usize {
    let command = ["XPENDING", &inbox(id), "node", "-", "+", "1000"];
    cluster.redis::<Vec<redis::Value>>(&command).await.len()
}

async fn dead_letters(cluster: &Cluster) -> usize {
    cluster
        .redis(&["XLEN", &format!("{CLUSTER}:dead-letters")])
        .await
}

/// Posts a well-formed event to `b`, with one field replaced.
async fn post(cluster: &Cluster, key: &str, stamp: &str, replaced: (&str, &str)) {
    let epoch = cluster.status().await.ring.epoch.to_string();
    let fields = [
        ("format", "1"),
        ("namespace", "public"),
        ("key", key),
        ("stamp", stamp),
        ("source", "a"),
        ("epoch", &epoch),
        ("reason", "upload"),
    ];
    let fields = fields.map(|field| {
        if field.0 == replaced.0 {
            replaced
        } else {
            field
        }
    });
    let inbox = inbox("b");
    let mut command = vec!["XADD", &inbox, "*"];
    command.extend(fields.into_iter().flat_map(<[&str; 2]>::from));
    cluster.redis::<String>(&command).await;
}

#[tokio::test]
async fn with_wait_for_one_the_second_copy_arrives_through_the_stream_alone() {
    let cluster = Cluster::of(3).uploads("wait_for: one").start().await;

    let mut files = cluster.fill("photos", 30).await;
    cluster.wait_for_exact_copies(&ABC, &files).await;

    cluster.wait_until_caught_up().await;
    let (mut through_the_stream, mut in_all) = (0, 0);
    for id in ABC {
        wait_until("the inbox is trimmed", async || {
            cluster.backlog(id).await == 0
        })
        .await;
        let metrics = cluster.metrics(id).await;
        through_the_stream += metrics.labelled(PULLS, r#"cause="upload""#);
        in_all += metrics.total(PULLS);
    }
    assert_eq!((through_the_stream, in_all), (30, 30));

    cluster.delete("photos/0.jpg").await;
    files.insert("photos/0.jpg".to_owned(), None);
    cluster.wait_for_exact_copies(&ABC, &files).await;
}

#[tokio::test]
async fn a_fallback_upload_heals_through_the_primarys_own_inbox() {
    let cluster = Cluster::of(3).relays().start().await;
    let key = cluster.key_with_primary("a");
    cluster.break_link("proxy0", "a", Fault::Refuse);

    assert_eq!(cluster.put(&key, b"cover").await.copies(), 1);

    let pulled = async || {
        cluster
            .metrics("a")
            .await
            .labelled(PULLS, r#"cause="fallback""#)
            == 1
    };
    wait_until("a has pulled it", pulled).await;
    assert!(cluster.disk("a").holds(&key, b"cover"));
    assert_eq!(
        cluster
            .metrics("proxy0")
            .await
            .total("thumbring_proxy_fallback_uploads_total"),
        1
    );
}

#[tokio::test]
async fn an_event_read_before_a_crash_is_applied_after_it() {
    let mut cluster = Cluster::of(3)
        .relays()
        .uploads("wait_for: one")
        .start()
        .await;
    let key = cluster.key_with_primary("a");
    cluster.break_link("b", "a", Fault::BlackHole);
    cluster.put(&key, b"cover").await;
    wait_until("b has read the event", async || {
        pending(&cluster, "b").await == 1
    })
    .await;

    cluster.kill("b");
    assert_eq!(cluster.disk("b").find(&key), None);
    cluster.heal_links();
    cluster.restart("b").await;

    wait_until("the event is acknowledged", async || {
        pending(&cluster, "b").await == 0
    })
    .await;
    assert!(cluster.disk("b").holds(&key, b"cover"));
    assert_eq!(dead_letters(&cluster).await, 0);
}

#[tokio::test]
async fn hopeless_events_become_dead_letters_and_later_ones_flow() {
    let cluster = Cluster::of(3).uploads("wait_for: one").start().await;
    let key = cluster.key_with_primary("a");
    let too_long = "k".repeat(2000);

    cluster
        .redis::<String>(&["XADD", &inbox("b"), "*", "not", "an event"])
        .await;
    for replaced in [
        ("stamp", "yesterday"),
        ("source", "nobody"),
        ("key", &too_long),
    ] {
        post(&cluster, &key, "0000000000000001-00000001", replaced).await;
    }
    cluster.put(&key, b"cover").await;

    wait_until("the inbox is empty", async || {
        cluster.backlog("b").await == 0
    })
    .await;
    wait_until("b has the file", async || {
        cluster.disk("b").holds(&key, b"cover")
    })
    .await;
    cluster
        .wait_for_status("they are counted", |status| status.dead_letters == Some(4))
        .await;
    assert_eq!(
        cluster
            .metrics("b")
            .await
            .total("thumbring_node_dead_letters_total"),
        4
    );
    let letters: Vec<Value> = cluster
        .admin(0)
        .client()
        .get("dead-letters")
        .expect(200)
        .await
        .json();
    assert!(
        letters.iter().all(|letter| letter["node"] == "b"),
        "{letters:?}"
    );
    assert!(
        letters
            .iter()
            .any(|letter| letter["reason"].to_string().contains("nobody"))
    );
}

#[tokio::test]
async fn a_repeated_or_outdated_event_is_harmless() {
    let cluster = Cluster::of(3).start().await;
    let key = cluster.key_with_primary("a");
    cluster.put(&key, b"old").await;
    let old = cluster.disk("b").find(&key).expect("the file").version;
    cluster.put(&key, b"new").await;
    let new = cluster.disk("b").find(&key).expect("the file");

    for stamp in [&new.version, &old, &format!("{old}-deleted")] {
        post(&cluster, &key, stamp, ("source", "a")).await;
    }

    wait_until("the inbox is empty", async || {
        cluster.backlog("b").await == 0
    })
    .await;
    assert_eq!(cluster.disk("b").find(&key), Some(new));
    assert_eq!(dead_letters(&cluster).await, 0);
}

#[tokio::test]
async fn events_whose_source_is_down_wait_and_block_no_others() {
    let builder = Cluster::of(4)
        .nodes_yaml("placement: spread")
        .uploads("wait_for: one");
    let mut cluster = builder.relays().start().await;
    let key_on = |cluster: &Cluster, owners: [&str; 2]| {
        Placement::key_where(|key| cluster.placement().owners(key) == owners)
    };
    cluster.break_link("b", "a", Fault::Refuse);
    let mut files = Files::new();
    // More than a consumer works on at once.
    for _ in 0..100 {
        let key = key_on(&cluster, ["a", "b"]);
        cluster.put(&key, b"stranded").await;
        files.insert(key, Some(b"stranded".to_vec()));
    }
    cluster.kill("a");

    let later = key_on(&cluster, ["c", "b"]);
    cluster.put(&later, b"later").await;
    wait_until("b has the later file", async || {
        cluster.disk("b").holds(&later, b"later")
    })
    .await;
    files.insert(later, Some(b"later".to_vec()));
    throughout(Duration::from_secs(1), async || {
        assert_eq!(dead_letters(&cluster).await, 0)
    })
    .await;

    cluster.heal_links();
    cluster.restart("a").await;
    cluster
        .wait_for_exact_copies(&cluster.nodes(), &files)
        .await;
    wait_until("the inbox is empty", async || {
        cluster.backlog("b").await == 0
    })
    .await;
    assert_eq!(dead_letters(&cluster).await, 0);
}

#[tokio::test]
async fn an_event_is_served_by_another_owner_when_its_source_is_out_of_reach() {
    let builder = Cluster::of(3)
        .nodes_yaml("copies: 3")
        .uploads("wait_for: one");
    let cluster = builder.relays().start().await;
    let key = cluster.key_with_primary("a");
    cluster.break_link("b", "a", Fault::Refuse);

    cluster.put(&key, b"cover").await;

    wait_until("b has the file", async || {
        cluster.disk("b").holds(&key, b"cover")
    })
    .await;
    assert_eq!(dead_letters(&cluster).await, 0);
}
