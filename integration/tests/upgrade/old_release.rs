//! The upgrade with the first release's own binary, which `make test-upgrade` builds.

use std::fs;
use std::time::Duration;

use thumbring_integration::{
    Cli, Cluster, Load, REDIS, binary, content, eventually, throughout, wait_until,
};
use tokio::time::sleep;

use crate::{ABC, files_under, formats_of, old_binary, samples, unpacked, wait_for_format};

/// Too large for a segment.
const LARGE_BYTES: usize = 3 << 20;
/// Debug builds that restart beside each other are slow. This test is about failures.
const SLOWEST: Duration = Duration::from_secs(10);

/// Restarts a node from the old or the new binary, with traffic while it is away and once it is back.
async fn switch_node(cluster: &mut Cluster, load: &Load, id: &str, to: &std::path::Path) {
    assert!(cluster.terminate(id).await.success());
    load.run_a_round().await;
    cluster.set_binary(id, to);
    cluster.restart(id).await;
    wait_until_up(cluster, id).await;
    load.run_a_round().await;
}

async fn wait_until_up(cluster: &Cluster, id: &str) {
    let what = format!("every node is up, {id} too");
    cluster
        .wait_for_status(&what, |it| it.nodes.iter().all(|node| node.state == "up"))
        .await;
}

async fn switch_proxy(cluster: &mut Cluster, load: &Load, name: &str, to: &std::path::Path) {
    cluster.set_binary(name, to);
    cluster.hand_over(name).await;
    wait_until_up(cluster, name).await;
    load.run_a_round().await;
}

async fn assert_upgrade_refused(cluster: &Cluster, causes: &[&str]) {
    let output = cluster.run(&["ring", "upgrade"]).await;
    output.assert_failure(1, causes);
}

#[tokio::test]
#[ignore = "run by `make test-upgrade`"]
async fn a_cluster_is_upgraded_under_traffic_and_no_request_fails() {
    let (old, new) = (old_binary(), binary());
    let mut cluster = samples::cluster().proxies(2).binary(&old).start().await;
    let mut files = cluster.fill("photos", 1500).await;
    for (key, body) in files.iter_mut().step_by(10) {
        cluster.delete(key).await;
        *body = None;
    }
    let large = content("large", LARGE_BYTES);
    cluster.put("large.bin", &large).await;
    samples::store(&cluster).await;
    let headers = samples::read(&cluster).await;
    let listing = samples::listing(&cluster).await;
    let load = Load::on(&cluster).also_reading(&files).slowest(SLOWEST);
    let load = load.start().await;

    switch_node(&mut cluster, &load, "a", &new).await;
    assert_upgrade_refused(&cluster, &["this proxy runs an earlier release"]).await;
    switch_proxy(&mut cluster, &load, "proxy0", &new).await;
    assert_upgrade_refused(&cluster, &["earlier release", "nodes b and c"]).await;
    switch_node(&mut cluster, &load, "b", &new).await;
    switch_node(&mut cluster, &load, "c", &new).await;
    let old_proxy = cluster.address("proxy1").to_string();
    assert_upgrade_refused(&cluster, &["earlier release", &old_proxy]).await;
    switch_proxy(&mut cluster, &load, "proxy1", &new).await;
    assert_eq!(samples::read(&cluster).await, headers);

    // Until the command is run, a node and a proxy can each go back.
    for to in [&old, &new] {
        switch_node(&mut cluster, &load, "b", to).await;
        switch_proxy(&mut cluster, &load, "proxy1", to).await;
        assert_eq!(samples::read(&cluster).await, headers);
    }
    assert_eq!(ABC.map(|id| formats_of(&cluster, id)), [[Some(1); 2]; 3]);

    cluster.admin(0).pace(100).await;
    let before = unpacked(&cluster, "b");
    cluster.run(&["ring", "upgrade"]).await.success();
    assert_eq!(ABC.map(|id| formats_of(&cluster, id)), [[Some(2); 2]; 3]);
    wait_until("b has moved some files", async || {
        unpacked(&cluster, "b") < before - 100
    })
    .await;
    cluster.kill("b");
    assert!(unpacked(&cluster, "b") > 100, "b had all but finished");
    load.run_a_round().await;
    cluster.restart("b").await;
    cluster.admin(0).pace(0).await;
    wait_until("only the large file's copies are left", async || {
        ABC.map(|id| unpacked(&cluster, id)).iter().sum::<usize>() == 2
    })
    .await;
    wait_until_up(&cluster, "b").await;
    load.run_a_round().await;

    let mut files = load.finish().await;
    files.insert("large.bin".into(), Some(large));
    // With empty caches, every read comes from a disk.
    cluster.kill_everything();
    cluster.start().await;
    cluster.assert_serves(&files).await;
    assert_eq!(samples::read(&cluster).await, headers);
    assert_eq!(samples::listing(&cluster).await, listing);
    cluster.run(&["verify"]).await.success();
    cluster.run(&["status", "--check"]).await.success();
    assert_eq!(cluster.status().await.dead_letters, Some(0));
}

#[tokio::test]
#[ignore = "run by `make test-upgrade`"]
async fn an_old_proxy_that_was_paused_serves_no_outdated_file_from_its_cache() {
    let mut cluster = Cluster::of(3).proxies(2).in_format_1().start().await;
    let changed = ["deleted", "overwritten"];
    for key in ["deleted", "overwritten", "never-read"] {
        cluster.put(key, "public then").await;
    }
    // The old proxy never hears of the new one, so it has no silence to notice.
    cluster.kill("proxy0");
    cluster.set_binary("proxy1", &old_binary());
    cluster.restart("proxy1").await;
    wait_until_up(&cluster, "proxy1").await;
    sleep(Duration::from_secs(4)).await;
    for key in changed {
        cluster.proxy(1).get(key).expect(200).await;
    }
    cluster.freeze("proxy1");

    cluster.restart("proxy0").await;
    eventually("the new proxy upgrades the cluster", async || {
        let output = cluster.run(&["ring", "upgrade"]).await;
        (output.code == Some(0)).then_some(()).ok_or(output)
    })
    .await;
    cluster.delete("deleted").await;
    cluster.put("overwritten", "private now").await;
    // After so long a pause, it skips these purges.
    sleep(Duration::from_secs(3)).await;
    cluster.thaw("proxy1");

    // Any proxy may be a second behind another's writes.
    sleep(Duration::from_secs(1)).await;
    throughout(Duration::from_secs(4), async || {
        for key in ["deleted", "overwritten", "never-read"] {
            cluster.proxy(1).get(key).expect(503).await;
        }
    })
    .await;
    cluster.proxy(1).put("other", "x").expect(503).await;
    let status = cluster.admin(1).status().await;
    let remedy = "upgrade Thumbring on this proxy";
    assert!(
        status.nodes.iter().all(|node| node.blames(remedy)),
        "{status:?}"
    );

    cluster.set_binary("proxy1", &binary());
    cluster.restart("proxy1").await;
    cluster.wait_until_caught_up().await;
    cluster.proxy(1).get("deleted").expect(404).await;
}

#[tokio::test]
#[ignore = "run by `make test-upgrade`"]
async fn an_old_node_neither_opens_an_upgraded_directory_nor_joins() {
    let mut cluster = Cluster::of(3).spares(1).prepare();
    cluster.set_binary("d", &old_binary());
    cluster.start().await;
    let files = cluster.fill("photos", 20).await;

    let grown = cluster.ring_yaml(&["a", "b", "c", "d"], "");
    let reply = cluster.admin(0).put_ring("", &grown).await;
    reply.assert_refusal(400);
    assert!(reply.text().contains("node d"), "{reply:?}");
    assert!(reply.text().contains("earlier release"), "{reply:?}");

    cluster.kill("b");
    let contents = |cluster: &Cluster| {
        let paths = files_under(cluster.disk("b").root()).into_iter();
        Vec::from_iter(paths.map(|path| (fs::read(&path).unwrap(), path)))
    };
    let before = contents(&cluster);
    let cli = Cli::in_folder(&cluster.folder_of("b")).with_binary(&old_binary());
    let refused = cli
        .run(&["node", "--config", "nodes.yaml", "--id", "b"])
        .await;
    refused.assert_failure(1, &["has format 2", "upgrade Thumbring"]);
    assert!(contents(&cluster) == before, "the directory has changed");

    cluster.start().await;
    cluster.kill("a");
    cluster.assert_serves(&files).await;
}

#[tokio::test]
#[ignore = "run by `make test-upgrade`"]
async fn a_cluster_with_an_old_node_is_founded_in_format_1() {
    let mut cluster = Cluster::of(3).prepare();
    cluster.set_binary("c", &old_binary());
    cluster.start().await;

    wait_for_format(&cluster, &ABC, 1).await;
    let files = cluster.fill("photos", 30).await;
    cluster.kill("a");
    cluster.kill(REDIS);
    cluster.assert_serves(&files).await;
    let said = cluster.run(&["status"]).await.success();
    assert!(
        said.contains("An earlier release runs on node c."),
        "{said}"
    );
}
