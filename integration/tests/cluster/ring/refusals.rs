//! Changes that must be refused with the reason, leaving the ring as it was.

use serde_json::json;
use thumbring_integration::Cluster;

use super::{ABCD, begin_cleaning, begin_crawling, change, members};
use crate::ABC;

/// Asserts a 400 that mentions `reason`, and that the ring is unchanged.
pub async fn assert_refused(cluster: &Cluster, query: &str, body: &str, reason: &str) {
    let before = cluster.admin(0).ring().await;

    let reply = cluster.admin(0).put_ring(query, body).await;

    reply.assert_refusal(400);
    assert!(
        reply.text().contains(reason),
        "no mention of {reason:?} in {reply:?}"
    );
    assert_eq!(cluster.admin(0).ring().await, before);
}

#[tokio::test]
async fn invalid_rings_are_refused() {
    let cluster = Cluster::of(3).start().await;
    let ring = |nodes: &[&str], settings| cluster.ring_yaml(nodes, settings);
    let [a, b, c] = ABC.map(|id| cluster.address(id).to_string());

    for (body, reason) in [
        (ring(&[], ""), "empty"),
        (ring(&ABC, "").replace("id: c", "id: b"), "duplicate id b"),
        (ring(&ABC, "").replace(&c, &b), "duplicate address"),
        (ring(&["a"], ""), "fewer nodes"),
        (ring(&ABC, "copies: 0"), "copies"),
        (ring(&ABC, "placement: random"), "spread"),
        (ring(&ABC, "copys: 3"), "copys"),
        (ring(&["a, weight: 2", "b", "c"], ""), "spread"),
        (ring(&["b", "c", "a"], "").replace("id: a", "id: zed"), &a),
        ("{ nodes: [".to_owned(), ""),
        (String::new(), ""),
    ] {
        assert_refused(&cluster, "", &body, reason).await;
    }
}

#[tokio::test]
async fn an_unreachable_new_node_is_refused() {
    let mut cluster = Cluster::of(3).spares(1).start().await;
    let (grown, address) = (
        cluster.ring_yaml(&ABCD, ""),
        cluster.address("d").to_string(),
    );

    cluster.freeze("d");
    assert_refused(&cluster, "", &grown, &address).await;
    cluster.kill("d");
    assert_refused(&cluster, "", &grown, &address).await;

    cluster.restart("d").await;
    change(&cluster, &ABCD, "").await;
}

#[tokio::test]
async fn a_spare_with_another_cluster_name_or_secret_is_refused() {
    let builder = Cluster::of(3)
        .spares(2)
        .nodes_yaml_for("d", "cluster: avatars");
    let cluster = builder
        .nodes_yaml_for("e", "secret: the-secret-of-someone-else")
        .start()
        .await;

    assert_refused(&cluster, "", &cluster.ring_yaml(&ABCD, ""), "cluster").await;
    assert_refused(
        &cluster,
        "",
        &cluster.ring_yaml(&["a", "b", "c", "e"], ""),
        "secret",
    )
    .await;
}

#[tokio::test]
async fn a_member_of_a_cluster_with_the_same_name_and_secret_is_refused() {
    let (ours, theirs) = tokio::join!(Cluster::of(2).start(), Cluster::of(3).start());
    let ring = theirs.admin(0).ring().await;
    let node = |id, cluster: &Cluster| json!({ "id": id, "address": cluster.address(id) });
    let body = json!({ "nodes": [node("a", &ours), node("b", &ours), node("c", &theirs)] });

    assert_refused(&ours, "", &body.to_string(), "cluster").await;

    assert_eq!(theirs.admin(0).ring().await, ring);
    assert_eq!(
        theirs
            .put(&theirs.key_with_primary("c"), b"theirs")
            .await
            .copies(),
        2
    );
}

#[tokio::test]
async fn a_second_change_during_the_first_gets_409() {
    let cluster = Cluster::of(3).spares(1).proxies(2).start().await;
    cluster.fill("photos", 150).await;
    begin_crawling(&cluster, &ABCD).await;

    for proxy in 0..2 {
        let reply = cluster
            .admin(proxy)
            .put_ring("", &cluster.ring_yaml(&ABC, "copies: 3"))
            .await;
        reply.assert_refusal(409);
        assert_eq!(members(&cluster, proxy).await, ABCD);
    }
}

#[tokio::test]
async fn abort_gets_409_when_there_is_no_previous_ring() {
    let cluster = Cluster::of(3).spares(1).start().await;
    cluster.admin(0).abort().await.assert_refusal(409);
    cluster.fill("photos", 150).await;

    begin_cleaning(&cluster).await;

    cluster.admin(0).abort().await.assert_refusal(409);
    assert_eq!(members(&cluster, 0).await, ABCD);
}

#[tokio::test]
async fn applying_the_same_ring_changes_nothing() {
    let cluster = Cluster::of(3).start().await;
    let before = cluster.admin(0).ring().await;

    let reply = cluster
        .admin(0)
        .put_ring("", &cluster.ring_yaml(&ABC, ""))
        .await;

    assert_eq!(reply.status, 200, "{reply:?}");
    assert_eq!(cluster.admin(0).ring().await, before);
}

#[tokio::test]
async fn a_bad_pace_is_refused() {
    let cluster = Cluster::of(3).start().await;

    for body in [
        "",
        "{}",
        r#"{"files_per_second": -1}"#,
        r#"{"files_per_second": "fast"}"#,
    ] {
        cluster
            .admin(0)
            .client()
            .put("ring/pace", body)
            .send()
            .await
            .assert_refusal(400);
    }

    assert_eq!(cluster.status().await.ring.files_per_second, 500);
}
