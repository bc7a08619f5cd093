//! A known node on an empty directory waits for the operator's word, and then refills itself.

use std::time::Duration;

use thumbring_integration::{Cluster, Fault, Load, REDIS, Status};

use crate::support::*;

async fn wipe(cluster: &mut Cluster, id: &str) {
    cluster.kill(id);
    cluster.disk(id).wipe();
    cluster.wait_for_state(id, "down").await;
}

async fn assert_refuses_to_start(cluster: &mut Cluster, id: &str) {
    let logged = cluster.log(id).len();
    cluster.spawn(id, &[]);

    assert_eq!(cluster.process(id).wait().await.code(), Some(1));
    let log = cluster.log(id).split_off(logged);
    for word in ["wiped", "mounted", "--replace-disk"] {
        assert!(log.contains(word), "no mention of {word:?} in {log}");
    }
    let left: Vec<_> = cluster
        .disk(id)
        .root()
        .read_dir()
        .expect("the directory")
        .collect();
    assert!(
        left.is_empty(),
        "it wrote to what may be a bare mount point: {left:?}"
    );
}

#[tokio::test]
async fn a_known_node_refuses_an_empty_directory_with_or_without_redis() {
    let mut cluster = uncached(3).start().await;
    let files = cluster.fill("photos", 10).await;
    wipe(&mut cluster, "b").await;

    assert_refuses_to_start(&mut cluster, "b").await;
    cluster.kill(REDIS);
    assert_refuses_to_start(&mut cluster, "b").await;

    cluster.assert_serves(&files).await;
}

#[tokio::test]
async fn a_replaced_disk_is_refilled_under_load_and_can_then_stand_alone() {
    let mut cluster = uncached(3).in_process().proxies(2).start().await;
    let files = cluster.fill("photos", 200).await;
    let load = Load::on(&cluster).also_reading(&files).start().await;
    wipe(&mut cluster, "b").await;

    cluster.restart_with("b", &["--replace-disk"]).await;
    cluster.wait_for_state("b", "up").await;
    load.run_a_round().await;
    let files = load.finish().await;
    wait_for_convergence(&cluster, &files).await;

    // The flag is needed only once.
    cluster.kill("b");
    cluster.wait_for_state("b", "down").await;
    cluster.restart("b").await;
    cluster.wait_until_caught_up().await;
    cluster.kill("a");
    cluster.assert_serves(&files).await;
}

#[tokio::test]
async fn a_refill_shows_its_progress_and_survives_a_restart() {
    let mut cluster = uncached(2).in_process().relays().start().await;
    let files = cluster.fill("photos", 300).await;
    wipe(&mut cluster, "b").await;
    cluster.break_link("b", "a", Fault::Delay(Duration::from_millis(100)));

    cluster.restart_with("b", &["--replace-disk"]).await;
    let halfway = |status: &Status| {
        let counted = |refill: &serde_json::Value, field: &str| refill[field].as_u64() > Some(0);
        let refill = status.node("b").refill.as_ref();
        refill.is_some_and(|it| counted(it, "files_done") && counted(it, "files_left"))
    };
    let status = cluster
        .admin(0)
        .wait_until("the refill is under way", halfway)
        .await;
    assert_eq!(status.node("b").state, "catching-up");

    cluster.kill("b");
    assert!(cluster.disk("b").count() < files.len());
    cluster.heal_links();
    cluster.restart("b").await;
    cluster.wait_for_state("b", "up").await;
    assert_eq!(cluster.misplaced_copies(&["a", "b"], &files).await, [""; 0]);
    assert_eq!(cluster.status().await.node("b").refill, None);
}

#[tokio::test]
async fn a_half_filled_node_does_not_say_that_a_file_is_missing() {
    let mut cluster = uncached(3).in_process().relays().start().await;
    let files = fill_primary(&cluster, "a", 3).await;
    wipe(&mut cluster, "a").await;
    cluster.break_link("a", "b", Fault::Refuse);
    cluster.restart_with("a", &["--replace-disk"]).await;
    cluster.wait_for_state("a", "catching-up").await;

    cluster.kill("b");

    let key = files.keys().next().expect("a key");
    let unknown = async || drop(cluster.proxy(0).get(key).expect(503).await);
    throughout(Duration::from_secs(2), unknown).await;
}

#[tokio::test]
async fn a_refill_brings_files_older_than_the_collected_tombstones() {
    let mut cluster = uncached(2).in_process().nodes_yaml(FORGETFUL).start().await;
    let mut files = cluster.fill("photos", 20).await;
    let (key, _) = files.pop_first().expect("a file");
    cluster.delete(&key).await;
    wait_until_forgotten(&cluster, &key).await;
    wipe(&mut cluster, "b").await;

    cluster.restart_with("b", &["--replace-disk"]).await;

    wait_for_convergence(&cluster, &files).await;
}
