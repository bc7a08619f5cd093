//! Which format a cluster is in, and how its nodes follow, with everything in this process.

use std::time::Duration;

use http::Method;
use serde_json::{Value, json};
use thumbring_integration::{Builder, Cluster, Load, REDIS, Reply, Request};
use tokio::time::sleep;

use crate::{ABC, formats_of, wait_for_format};

fn in_format_1() -> Builder {
    Cluster::of(3).in_process().in_format_1()
}

/// With the headers of a proxy of the first release.
fn as_old_proxy(request: Request) -> Request {
    let request = request.header("user-agent", "thumbring-proxy/0.0.0.0:80");
    request.header("thumbring-epoch", "1")
}

async fn probe_as_old_proxy(cluster: &Cluster, id: &str) -> Reply {
    let probe = cluster.node(id).request(Method::POST, "/probe").body("7");
    as_old_proxy(probe).send().await
}

async fn assert_refused(cluster: &Cluster, causes: &[&str]) {
    let reply = cluster.admin(0).upgrade().await;
    assert_eq!(reply.status, 409, "{reply:?}");
    assert!(
        causes.iter().all(|it| reply.text().contains(it)),
        "{reply:?}"
    );
    assert_eq!(cluster.admin(0).ring().await["format"], 1);
}

async fn notes(cluster: &Cluster) -> String {
    let status = cluster.admin(0).client().get("status").expect(200).await;
    status.json::<Value>()["verdict"]["notes"].to_string()
}

/// Stops everything, and removes the ring state from Redis, the proxy and the nodes.
async fn lose_ring(cluster: &mut Cluster) {
    cluster.kill_everything();
    cluster.flush_redis().await;
    cluster.disk("proxy0").wipe();
    for id in ABC {
        cluster.disk(id).remove_state_file("ring.json");
        // It holds the node's vote, from which the old ring state would come back.
        cluster.disk(id).remove_state_file("ledger.json");
    }
}

#[tokio::test]
async fn a_new_cluster_a_new_node_and_a_new_disk_start_in_format_2() {
    let mut cluster = Cluster::of(3).spares(1).in_process().start().await;
    assert_eq!(ABC.map(|id| formats_of(&cluster, id)), [[Some(2); 2]; 3]);
    assert_eq!(notes(&cluster).await, "[]");
    let files = cluster.fill("photos", 20).await;

    let grown = cluster.ring_yaml(&["a", "b", "c", "d"], "");
    let epoch = cluster.admin(0).apply(&grown).await;
    cluster.wait_until_stable(epoch).await;
    cluster.kill("b");
    cluster.disk("b").wipe();
    cluster.restart_with("b", &["--replace-disk"]).await;

    for id in ["b", "d"] {
        assert_eq!(formats_of(&cluster, id), [Some(2); 2], "{id}");
    }
    cluster.wait_until_caught_up().await;
    cluster.assert_serves(&files).await;
}

#[tokio::test]
async fn a_cluster_stays_in_format_1_through_restarts_new_disks_and_ring_changes() {
    let mut cluster = in_format_1().spares(1).start().await;
    cluster.fill("photos", 20).await;

    cluster.kill_everything();
    cluster.disk("b").wipe();
    cluster.restart(REDIS).await;
    cluster.restart_with("b", &["--replace-disk"]).await;
    cluster.start().await;
    let grown = cluster.ring_yaml(&["a", "b", "c", "d"], "");
    let epoch = cluster.admin(0).apply(&grown).await;
    cluster.wait_until_stable(epoch).await;

    wait_for_format(&cluster, &["a", "b", "c", "d"], 1).await;
    assert!(notes(&cluster).await.contains("thumbring ring upgrade"));
}

#[tokio::test]
async fn no_request_fails_during_the_upgrade_and_a_second_one_changes_nothing() {
    let mut cluster = in_format_1().proxies(2).start().await;
    let files = cluster.fill("photos", 50).await;
    let load = Load::on(&cluster).also_reading(&files).start().await;

    let (first, second) = tokio::join!(cluster.admin(0).upgrade(), cluster.admin(1).upgrade());
    cluster.upgrade().await;
    load.run_a_round().await;

    assert!(
        first.status < 300 && second.status < 300,
        "{first:?} {second:?}"
    );
    assert_eq!(ABC.map(|id| formats_of(&cluster, id)), [[Some(2); 2]; 3]);
    let again: Value = cluster.admin(1).upgrade().await.json();
    let unchanged = json!({ "format": 2, "epoch": 2, "raised": false, "waiting_for": {} });
    assert_eq!(again, unchanged);
    let files = load.finish().await;
    cluster.kill_everything();
    cluster.start().await;
    cluster.assert_serves(&files).await;
}

#[tokio::test]
async fn the_upgrade_is_refused_while_a_node_is_down_or_the_ring_is_changing() {
    let mut cluster = in_format_1().spares(1).start().await;
    cluster.fill("photos", 50).await;

    cluster.kill("b");
    assert_refused(&cluster, &["node b is down", "start it", "--lost b"]).await;
    cluster.start().await;

    cluster.admin(0).pace(1).await;
    let grown = cluster.ring_yaml(&["a", "b", "c", "d"], "");
    let epoch = cluster.admin(0).apply(&grown).await;
    assert_refused(&cluster, &["thumbring ring wait"]).await;
    cluster.admin(0).pace(0).await;
    cluster.wait_until_stable(epoch).await;

    cluster.upgrade().await;
    wait_for_format(&cluster, &["a", "b", "c", "d"], 2).await;
}

#[tokio::test]
async fn an_old_proxy_holds_up_the_upgrade_while_it_calls_and_is_refused_afterwards() {
    let cluster = in_format_1().start().await;
    let keep_probing = async {
        loop {
            assert_eq!(probe_as_old_proxy(&cluster, "c").await.status, 200);
            sleep(Duration::from_millis(200)).await;
        }
    };
    let refusal = async {
        sleep(Duration::from_millis(100)).await;
        assert_refused(&cluster, &["earlier release", "0.0.0.0:80"]).await;
    };
    tokio::select! { () = keep_probing => {}, () = refusal => {} }

    // The proxy has only just stopped.
    cluster.put("file", "body").await;
    cluster.delete("file").await;
    cluster.upgrade().await;

    for id in ABC {
        let reply = probe_as_old_proxy(&cluster, id).await;
        assert_eq!(reply.status, 421, "{reply:?}");
        assert!(reply.text().contains("upgrade Thumbring on this proxy"));
    }
    let owner = cluster.admin(0).locate("file").await.remove(0).id;
    for (method, status) in [(Method::GET, 421), (Method::PUT, 421), (Method::HEAD, 410)] {
        let request = cluster.node(&owner).request(method, "/files/public/file");
        as_old_proxy(request).expect(status).await;
    }
    assert!(
        notes(&cluster)
            .await
            .contains("0.0.0.0:80 runs an earlier release")
    );
}

#[tokio::test]
async fn a_node_whose_upgrade_fails_serves_on_and_tries_again_even_after_a_restart() {
    for restarts in [false, true] {
        let mut cluster = in_format_1().start().await;
        let mut files = cluster.fill("photos", 20).await;
        cluster.disk("b").put_stray_file("segments");

        assert_eq!(cluster.admin(0).upgrade().await.status, 202);
        wait_for_format(&cluster, &["a", "c"], 2).await;
        sleep(Duration::from_secs(3)).await;

        let reply: Value = cluster.admin(0).upgrade().await.json();
        let why = reply["waiting_for"]["b"].as_str().expect("a reason");
        assert!(why.contains("tries again"), "{reply}");
        assert!(
            notes(&cluster)
                .await
                .contains("Node b is not yet in format 2")
        );
        assert_eq!(formats_of(&cluster, "b"), [Some(2), Some(1)]);
        assert_eq!(probe_as_old_proxy(&cluster, "b").await.status, 421);
        files.extend(cluster.fill("more", 20).await);

        if restarts {
            cluster.kill("b");
        }
        cluster.disk("b").remove_state_file("segments");
        cluster.start().await;
        wait_for_format(&cluster, &ABC, 2).await;
        cluster.kill("a");
        cluster.assert_serves(&files).await;
        drop(cluster);
        tokio::time::resume();
    }
}

#[tokio::test]
async fn a_ring_that_is_founded_again_keeps_the_format_of_the_directories() {
    let mut cluster = in_format_1().start().await;
    let files = cluster.fill("photos", 20).await;

    for format in [1, 2] {
        lose_ring(&mut cluster).await;
        cluster.start().await;

        assert_eq!(cluster.admin(0).ring().await["format"], format);
        wait_for_format(&cluster, &ABC, format).await;
        cluster.assert_serves(&files).await;
        cluster.upgrade().await;
    }
}

#[tokio::test]
async fn an_upgraded_directory_in_a_ring_of_format_1_serves_but_refuses_old_proxies() {
    let mut cluster = in_format_1().start().await;
    let files = cluster.fill("photos", 20).await;
    let mut ring = cluster.admin(0).ring().await;
    ring["epoch"] = json!(9);
    cluster.upgrade().await;

    // As if the others had been restored from backups, and had changed the ring since.
    let adopt = cluster.node("a").request(Method::POST, "/ring/adopt");
    let adopt = adopt.header("thumbring-epoch", "1").body(ring.to_string());
    adopt.expect(200).await;
    cluster.wait_until_stable(9).await;
    cluster.restart("a").await;
    cluster.wait_until_caught_up().await;

    assert_eq!(formats_of(&cluster, "a"), [Some(1), Some(2)]);
    assert_eq!(probe_as_old_proxy(&cluster, "a").await.status, 421);
    cluster.assert_serves(&files).await;
    cluster.upgrade().await;
    wait_for_format(&cluster, &ABC, 2).await;
}
