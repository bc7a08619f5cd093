//! `status` begins with a verdict, and names the cause of each fault.

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use thumbring_integration::{Cluster, Fault, REDIS, Status, content, wait_until};

use crate::support::*;

const EVERY_FILE: &[PathBuf] = &[];

#[tokio::test]
async fn the_verdict_comes_first_and_check_passes_only_when_the_files_are_safe() {
    let mut cluster = Cluster::of(2).start().await;
    let said = cluster.run(&["status", "--check"]).await.success();
    assert!(said.starts_with("Your files are safe."), "{said}");

    for (id, headline) in [
        ("a", "Your files are readable, but at risk."),
        ("b", "No files can be read."),
    ] {
        cluster.kill(id);
        cluster.wait_for_state(id, "down").await;
        let said = cluster.run(&["status"]).await.success();
        assert!(said.starts_with(headline), "{said}");
        assert!(cluster.status().await.node(id).blames("unreachable"));
        assert_eq!(cluster.run(&["status", "--check"]).await.code, Some(1));
        let json = cluster.run(&["status", "--check", "--json"]).await;
        assert_eq!(json.code, Some(1));
        assert!(serde_json::from_str::<serde_json::Value>(&json.stdout).is_ok());
    }
}

in_layouts!(a_disk_that_is_read_only_failing_or_hung_is_named: packed, format_1);
async fn a_disk_that_is_read_only_failing_or_hung_is_named(layout: DiskLayout) {
    let mut cluster = uncached(2)
        .layout(layout)
        .uploads("wait_for: one")
        .start()
        .await;
    let (naming, writing) = match layout {
        DiskLayout::Packed => ("pwritev", "pwritev"),
        _ => ("rename,renameat,renameat2", "write,writev"),
    };
    for (calls, how, cause) in [
        (naming, "error=EROFS", "its disk is read-only"),
        (writing, "error=EIO", "its disk fails: Input/output error"),
        ("fdatasync", "delay_enter=6s", "its disk hangs"),
    ] {
        // Sockets take writes too, so only those to the next drafts fail.
        let drafts = cluster.disk("b").root().join("tmp");
        let drafts: Vec<_> = (0..200).map(|n| drafts.join(n.to_string())).collect();
        let files = if calls.starts_with("write") {
            &drafts
        } else {
            EVERY_FILE
        };
        let mut fault = cluster.fail_calls("b", calls, how, files).await;
        cluster.put(&cluster.key_with_primary("a"), b"cover").await;

        let said = wait_until_status_says(&cluster, cause).await;

        assert!(said.contains("Node b has a bad disk"), "{said}");
        assert_eq!(cluster.run(&["status", "--check"]).await.code, Some(1));
        fault.end().await;
        cluster.wait_until_caught_up().await;
    }
}

#[tokio::test]
async fn a_link_that_passes_probes_but_not_files_takes_its_node_out_until_it_is_mended() {
    let cluster = uncached(3).relays().start().await;
    cluster.break_links_of("a", Fault::DropLarge);
    let upload = async || {
        let key = cluster.key_with_primary("a");
        let upload = cluster.proxy(0).put(&key, content(&key, 20_000));
        // Under the ten seconds that a node which answers its probes would be given.
        let reply = upload.timeout(Duration::from_secs(9)).expect(201).await;
        assert_eq!(reply.copies(), 1);
        (key.clone(), Some(content(&key, 20_000)))
    };

    let mut files = thumbring_integration::Files::from([upload().await]);
    throughout(Duration::from_secs(3), async || {
        let status = cluster.status().await;
        assert!(
            status.node("a").state == "down" && status.node("a").blames("MTU"),
            "{status:?}"
        );
        files.extend([upload().await]);
    })
    .await;

    cluster.heal_links();
    wait_until_safe(&cluster).await;
    wait_for_convergence(&cluster, &files).await;
}

#[tokio::test]
async fn a_proxy_on_the_far_side_of_a_partition_says_that_it_may_serve_old_files() {
    let cluster = uncached(2).proxies(2).relays().start().await;
    cluster.put("cat.png", b"old").await;
    for (from, to) in [
        ("proxy0", "b"),
        ("proxy0", REDIS),
        ("a", "b"),
        ("a", REDIS),
        ("proxy1", "a"),
        ("b", "a"),
    ] {
        cluster.break_link(from, to, Fault::BlackHole);
    }

    cluster.proxy(1).put("cat.png", b"new").expect(204).await;

    assert_eq!(cluster.get("cat.png").await, b"old");
    let said = wait_until_status_says(&cluster, "serves old and deleted files").await;
    assert!(
        said.starts_with("Your files are readable, but at risk"),
        "{said}"
    );
    cluster.heal_links();
    wait_until_safe(&cluster).await;
    assert_eq!(cluster.get("cat.png").await, b"new");
}

async fn assert_redis_is_blamed(cluster: &Cluster, cause: &str) {
    let said = wait_until_status_says(cluster, cause).await;
    assert!(said.contains("Redis down"), "{said}");
    for name in ["proxy0", "a"] {
        let what = format!("the log of {name} says {cause:?}");
        wait_until(&what, async || cluster.log(name).contains(cause)).await;
    }
}

#[tokio::test]
async fn a_redis_that_answers_but_refuses_events_is_named() {
    let mut cluster = Cluster::of(2).start().await;
    let nobody = thumbring_integration::Port::reserve();
    let replica = format!("REPLICAOF 127.0.0.1 {}", nobody.number());
    for (fault, cure, cause) in [
        (
            "CONFIG SET maxmemory 1",
            "CONFIG SET maxmemory 0",
            "out of memory",
        ),
        (&replica, "REPLICAOF NO ONE", "read-only replica"),
    ] {
        cluster.redis::<()>(&Vec::from_iter(fault.split(' '))).await;
        assert_redis_is_blamed(&cluster, cause).await;
        cluster.redis::<()>(&Vec::from_iter(cure.split(' '))).await;
        let is_up = |status: &Status| status.redis == "up";
        cluster.wait_for_status("Redis is up", is_up).await;
    }

    let bus = nobody.number().to_string();
    let flags = [
        "--cluster-enabled",
        "yes",
        "--cluster-port",
        &bus,
        "--appendonly",
        "no",
    ];
    cluster.restart_with(REDIS, &flags).await;
    cluster
        .redis::<()>(&["CLUSTER", "ADDSLOTSRANGE", "0", "16383"])
        .await;
    wait_until("Redis serves every slot", async || {
        let info: String = cluster.redis(&["CLUSTER", "INFO"]).await;
        info.contains("cluster_state:ok")
    })
    .await;
    throughout(Duration::from_millis(1500), async || {
        assert_redis_is_blamed(&cluster, "cluster mode").await;
    })
    .await;
}

#[tokio::test]
async fn a_change_that_lacks_a_majority_says_how_to_go_on() {
    let mut cluster = uncached(2).spares(1).start().await;
    let files = cluster.fill("photos", 10).await;
    cluster.kill("b");
    let ring = cluster.ring_yaml(&["a", "c"], "");
    fs::write(cluster.folder().join("next.yaml"), ring).expect("write the ring");

    let refused = cluster.run(&["ring", "apply", "next.yaml"]).await;

    refused.assert_failure(1, &["1 of 2", "--lost"]);
    let apply = ["ring", "apply", "next.yaml", "--lost", "b", "--wait"];
    cluster.run(&apply).await.success();
    wait_until_safe(&cluster).await;
    cluster.assert_serves(&files).await;
}
