//! What an operator sees and steers: the plan, the progress and the `ring` commands.

use serde::Deserialize;
use serde_json::json;
use thumbring_integration::{Cluster, Placement, Status};

use super::{ABCD, assert_settled, begin_crawling, finish, members, new_copies};
use crate::commands::row;
use crate::{ABC, uncached};

#[derive(Debug, Deserialize)]
struct Plan {
    nodes: Vec<NodePlan>,
    files: usize,
    bytes: usize,
    warnings: Vec<String>,
}

#[derive(Debug, Deserialize)]
struct NodePlan {
    id: String,
    share_before: f64,
    share_after: f64,
    files_in: usize,
    files_out: usize,
}

async fn plan(cluster: &Cluster, nodes: &[&str]) -> Plan {
    let reply = cluster
        .admin(0)
        .put_ring("?dry_run=true", &cluster.ring_yaml(nodes, ""))
        .await;
    assert_eq!(reply.status, 200, "{reply:?}");
    reply.json()
}

fn write_ring(cluster: &Cluster, nodes: &[&str]) {
    std::fs::write(
        cluster.folder().join("next.yaml"),
        cluster.ring_yaml(nodes, ""),
    )
    .unwrap();
}

#[tokio::test]
async fn a_dry_run_says_what_would_move_and_moves_nothing() {
    let cluster = uncached(3).spares(1).start().await;
    let files = cluster.fill("photos", 200).await;
    let (before, after) = (cluster.placement(), Placement::of(&ABCD));
    let ring = cluster.admin(0).ring().await;

    let plan = plan(&cluster, &ABCD).await;

    assert_eq!(plan.files, new_copies(&files, before, &after));
    assert!(
        (plan.files * 1024..plan.files * 2048).contains(&plan.bytes),
        "{plan:?}"
    );
    assert_eq!(plan.warnings, [""; 0]);
    assert_eq!(plan.nodes.len(), 4);
    for node in &plan.nodes {
        let count = |owned: (bool, bool)| {
            let owns = |key: &&String| (before.owns(&node.id, key), after.owns(&node.id, key));
            files.keys().filter(|key| owns(key) == owned).count()
        };
        assert_eq!(
            (node.files_in, node.files_out),
            (count((false, true)), count((true, false)))
        );
        assert_eq!(node.share_before == 0.0, node.id == "d", "{node:?}");
        assert!(node.share_after > 0.0, "{node:?}");
    }
    assert_eq!(cluster.admin(0).ring().await, ring);
    assert_settled(&cluster, &ABCD, &files).await;
}

#[tokio::test]
async fn the_plan_warns_when_a_node_would_run_out_of_space() {
    let builder = uncached(3)
        .spares(1)
        .nodes_yaml_for("d", "storage: { reserve: 1000000GiB }");
    let cluster = builder.start().await;
    cluster.fill("photos", 20).await;
    write_ring(&cluster, &ABCD);

    let warnings = plan(&cluster, &ABCD).await.warnings;
    let printed = cluster.run(&["ring", "plan", "next.yaml"]).await;

    assert!(
        matches!(&warnings[..], [only] if only.contains("node d")),
        "{warnings:?}"
    );
    assert!((printed.stdout + &printed.stderr).contains(&warnings[0]));
}

#[tokio::test]
async fn an_operator_plans_applies_and_shows_a_ring() {
    let cluster = uncached(3).spares(1).start().await;
    let files = cluster.fill("photos", 100).await;
    write_ring(&cluster, &ABCD);

    let plan = cluster.run(&["ring", "plan", "next.yaml"]).await.success();
    let moving = new_copies(&files, cluster.placement(), &Placement::of(&ABCD));
    assert!(
        ABCD.iter()
            .all(|id| row(&plan, id).matches('%').count() == 2),
        "{plan}"
    );
    assert!(plan.contains(&format!("{moving} files")), "{plan}");
    assert_eq!(members(&cluster, 0).await, ABC);

    cluster
        .run(&["ring", "apply", "next.yaml", "--wait"])
        .await
        .success();
    assert_eq!(cluster.status().await.ring.phase, "stable");
    assert_eq!(cluster.misplaced_copies(&ABCD, &files).await, [""; 0]);

    let shown = cluster.run(&["ring", "show"]).await.success();
    assert!(
        row(&shown, "d").contains(&cluster.address("d").to_string()),
        "{shown}"
    );
}

#[tokio::test]
async fn an_operator_slows_and_aborts_a_change() {
    let cluster = uncached(3).spares(1).start().await;
    let files = cluster.fill("photos", 100).await;
    write_ring(&cluster, &ABCD);

    cluster.run(&["ring", "pace", "1"]).await.success();
    cluster.run(&["ring", "apply", "next.yaml"]).await.success();
    assert!(
        cluster
            .run(&["status"])
            .await
            .success()
            .contains("migrating")
    );
    let ring = cluster.admin(0).ring().await;
    assert_eq!(ring["previous"]["nodes"].as_array().map(Vec::len), Some(3));
    cluster.run(&["ring", "abort"]).await.success();

    finish(&cluster, ring["epoch"].as_u64().unwrap()).await;
    assert_eq!(members(&cluster, 0).await, ABC);
    assert_settled(&cluster, &ABCD, &files).await;
    cluster
        .run(&["ring", "abort"])
        .await
        .assert_failure(1, &["no migration"]);
}

#[tokio::test]
async fn apply_reports_why_it_was_refused() {
    let mut cluster = uncached(3).spares(1).start().await;
    cluster.kill("d");
    let apply = ["ring", "apply", "next.yaml", "--wait"];

    cluster.run(&apply).await.assert_failure(2, &["next.yaml"]);
    write_ring(&cluster, &["a"]);
    cluster
        .run(&apply)
        .await
        .assert_failure(2, &["fewer nodes"]);
    write_ring(&cluster, &ABCD);
    let refused = cluster.run(&apply).await;
    assert!(refused.code > Some(0), "{refused:?}");
    assert!(
        refused.stderr.contains(&cluster.address("d").to_string()),
        "{refused:?}"
    );

    assert_eq!(members(&cluster, 0).await, ABC);
}

#[tokio::test]
async fn a_ring_may_be_sent_as_json_with_only_ids_and_addresses() {
    let cluster = uncached(3).spares(1).start().await;
    let nodes = ABCD.map(|id| json!({ "id": id, "address": cluster.address(id) }));

    let epoch = cluster
        .admin(0)
        .apply(&json!({ "nodes": nodes }).to_string())
        .await;

    cluster.wait_until_stable(epoch).await;
    assert_eq!(members(&cluster, 0).await, ABCD);
}

#[tokio::test]
async fn status_follows_a_removal_until_the_node_may_be_switched_off() {
    let mut cluster = uncached(4).start().await;
    let files = cluster.fill("photos", 200).await;
    let moving = new_copies(&files, cluster.placement(), &Placement::of(&ABC)) as u64;
    let epoch = begin_crawling(&cluster, &ABC).await;

    let under_way = |status: &Status| {
        status.progress.as_ref().is_some_and(|progress| {
            let counts = [
                progress.files_done,
                progress.bytes_done,
                progress.bytes_left,
            ];
            counts.iter().all(|count| *count > Some(0)) && progress.seconds_left > Some(0.0)
        })
    };
    let status = cluster
        .admin(0)
        .wait_until("there is progress", under_way)
        .await;
    let progress = status.progress.as_ref().unwrap();
    let total = progress.files_done.unwrap() + progress.files_left.unwrap();
    assert!(
        (moving / 2..=moving * 2).contains(&total),
        "{moving} must move: {progress:?}"
    );
    assert_eq!(
        (&*status.node("a").role, &*status.node("d").role),
        ("owner", "leaving")
    );
    assert_eq!(status.removed, [""; 0]);

    finish(&cluster, epoch).await;
    let status = cluster.status().await;
    assert!(
        status.progress.is_none() && status.removed == ["d"],
        "{status:?}"
    );
    assert!(cluster.run(&["status"]).await.success().contains("switch"));
    cluster.kill("d");
    assert_settled(&cluster, &ABCD, &files).await;
}
