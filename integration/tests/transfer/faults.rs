//! Transfers that meet rate limits, dying processes, broken links and other writers.

use std::fs;
use std::time::Duration;

use thumbring_integration::{Cluster, Fault, Relay, content, wait_until};

use crate::support::{assert_counts, keys, snapshot, texts, write, write_dated};

#[tokio::test]
async fn an_import_outlasts_a_rate_limit_a_dying_node_and_a_proxy_restart() {
    let slow = "limits: { token_requests_per_second: 50 }";
    let mut cluster = Cluster::of(3).proxy_yaml(slow).start().await;
    let dir = cluster.folder().join("in");
    for n in 0..200 {
        write(&dir, n.to_string(), n.to_string());
    }

    let mut import = cluster.cli().spawn("import", &["import", "in"]);
    let has_begun = async || cluster.disk("a").count() > 0;
    wait_until("files arrive", has_begun).await;
    cluster.kill("b");
    import.wait_for_log("1 of 2 copies").await;
    // One fault at a time. If the proxy died with b, a file that only b had would rightly read as 503.
    let on_b = cluster.disk("b").contents();
    let has_survivor = |key: &String| ["a", "c"].iter().any(|id| cluster.disk(id).has(key));
    let are_all_copied = async || on_b.keys().all(has_survivor);
    wait_until("the uploads that b took have ended", are_all_copied).await;
    cluster.kill("proxy0");
    cluster.restart("proxy0").await;

    assert!(import.wait().await.success(), "{}", import.log());
    assert!(import.log().contains("fewer than 2 copies"));
    cluster.restart("b").await;
    cluster.wait_until_caught_up().await;
    assert_counts(&cluster.run(&["export", "out"]).await, [200, 0, 0, 0]);
    assert!(snapshot(&cluster.folder().join("out")) == snapshot(&dir));
}

#[tokio::test]
async fn retries_end_when_the_cluster_keeps_refusing() {
    let mut cluster = Cluster::of(2).uploads("min_copies: 2").start().await;
    write(cluster.folder(), "in/cat.jpg", "meow");
    cluster.kill("b");
    cluster.wait_for_state("b", "down").await;

    let output = cluster.run(&["import", "in"]).await;

    assert_counts(&output, [0, 0, 0, 1]);
    output.assert_failure(1, &["in/cat.jpg", "min_copies", "503"]);
}

#[tokio::test]
async fn a_write_made_after_the_listing_is_not_overwritten() {
    let cluster = Cluster::of(2).start().await;
    let relay = Relay::for_tcp(cluster.proxy(0).address());
    let url = relay.address().to_string();
    cluster.put("deleted", "old").await;
    write_dated(cluster.folder(), "in/deleted", "edited", 4_000_000_000);
    write(cluster.folder(), "in/contested", "old");
    std::os::unix::fs::symlink("x", cluster.folder().join("in/link")).unwrap();
    relay.set(None, Some(Fault::BlackHole));
    let args = ["import", "in", "--url", &url];
    let mut import = cluster.cli().spawn("import", &args);

    // The link is reported by the walk that follows the listing.
    import.wait_for_log("skipped: in/link").await;
    cluster.put("contested", "new").await;
    cluster.delete("deleted").await;
    relay.heal();

    assert_eq!(import.wait().await.code(), Some(1));
    assert!(import.log().contains("is newer"), "{}", import.log());
    assert_eq!(cluster.get("contested").await, b"new");
    cluster.assert_missing("deleted").await;
}

#[tokio::test]
async fn an_interrupted_export_leaves_only_whole_files_and_resumes() {
    let cluster = Cluster::of(2).start().await;
    let (out, large) = (cluster.folder().join("out"), content("large", 8 << 20));
    cluster.put("large", &large).await;
    cluster.put("small", "whole").await;
    let relay = Relay::for_tcp(cluster.proxy(0).address());
    relay.set(None, Some(Fault::Delay(Duration::from_millis(500))));
    let url = relay.address().to_string();
    let args = ["export", "out", "--url", &url];
    let mut export = cluster.cli().spawn("export", &args);
    let drafts = out.join(".thumbring/unfinished");
    wait_until("one file is whole, and one begun", async || {
        out.join("small").exists() && fs::read_dir(&drafts).unwrap().count() > 0
    })
    .await;
    for command in ["export", "import"] {
        let output = cluster.run(&[command, "out"]).await;
        output.assert_failure(1, &["export"]);
    }

    export.kill();

    assert_eq!(texts(&out), ["small=whole"]);
    let output = cluster.run(&["import", "out", "--prefix", "copy"]).await;
    assert!(output.stderr.contains("did not finish"), "{output:#?}");
    assert_eq!(keys(&cluster).await, ["copy/small", "large", "small"]);
    assert_counts(&cluster.run(&["export", "out"]).await, [2, 1, 0, 0]);
    assert!(fs::read(out.join("large")).unwrap() == large && !drafts.exists());
}
