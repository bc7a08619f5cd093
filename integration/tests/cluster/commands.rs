//! `status` and `locate`, how commands find a cluster, and how servers start and stop.

use serde_json::Value;
use thumbring_integration::{ADMIN_TOKEN, Cli, Client, Cluster, Port, Status, eventually};

use crate::ABC;

/// The line of a table that is about node `id`.
#[track_caller]
pub fn row<'a>(table: &'a str, id: &str) -> &'a str {
    let row = table
        .lines()
        .find(|line| line.split_whitespace().take(2).any(|word| word == id));
    row.unwrap_or_else(|| panic!("no line for {id} in\n{table}"))
}

#[tokio::test]
async fn status_shows_each_node_and_what_it_holds() {
    let mut cluster = Cluster::of(3).start().await;
    cluster.put("cat.png", [0; 1000]).await;
    cluster.proxy(0).delete("dog.jpg").expect(404).await;

    let counts = [("a", 1, 0), ("b", 0, 1), ("c", 1, 1)];
    let counted = |status: &Status| {
        counts.iter().all(|&(id, files, tombstones)| {
            (status.node(id).files, status.node(id).tombstones) == (Some(files), Some(tombstones))
        })
    };
    cluster
        .wait_for_status("the files are counted", counted)
        .await;
    let status: Status =
        serde_json::from_str(&cluster.run(&["status", "--json"]).await.success()).unwrap();
    assert!(counted(&status), "{status:?}");
    assert_eq!(
        (status.ring.phase.as_str(), status.redis.as_str()),
        ("stable", "up")
    );
    assert!(status.node("a").bytes >= Some(1000) && status.node("a").free_bytes > Some(0));

    cluster.kill("b");
    cluster.wait_for_state("b", "down").await;
    let table = cluster.run(&["status"]).await.stdout;
    assert!(
        row(&table, "a").contains("up") && row(&table, "b").contains("down"),
        "{table}"
    );
}

#[tokio::test]
async fn locate_shows_each_owner_and_its_version() {
    let mut cluster = Cluster::of(3).start().await;
    let holdings = async |cluster: &Cluster| {
        let owners = cluster.admin(0).locate("cat.png").await;
        owners
            .iter()
            .map(|owner| format!("{} {}", owner.id, owner.holds))
            .collect::<Vec<_>>()
    };
    assert_eq!(holdings(&cluster).await, ["c nothing", "a nothing"]);

    cluster.put("cat.png", b"meow").await;
    assert_eq!(holdings(&cluster).await, ["c file", "a file"]);
    let located: Value = cluster
        .admin(0)
        .client()
        .get("locate/cat.png")
        .expect(200)
        .await
        .json();
    assert_eq!(located["position"], "6e9f59cd41461794");
    let version = cluster.disk("c").find("cat.png").expect("the file").version;
    let table = cluster.run(&["locate", "cat.png"]).await.success();
    assert!(
        row(&table, "c").contains(&version) && row(&table, "a").contains(&version),
        "{table}"
    );

    cluster.kill("a");
    cluster.delete("cat.png").await;
    assert_eq!(holdings(&cluster).await, ["c tombstone", "a unknown"]);
}

#[tokio::test]
async fn locate_takes_a_key_with_odd_characters() {
    let cluster = Cluster::of(3).start().await;
    let key = "100% of #1?.jpg";
    cluster.put(key, b"odd").await;
    let primary = cluster.placement().owners(key).remove(0);

    let table = cluster.run(&["locate", key]).await.success();

    assert!(
        table.contains(&cluster.disk(&primary).find(key).unwrap().version),
        "{table}"
    );
}

#[tokio::test]
async fn commands_find_a_cluster_by_config_flags_or_environment() {
    let mut cluster = Cluster::of(3).start().await;
    let cli = Cli::in_folder(cluster.folder());
    let admin = format!("http://{}", cluster.admin(0).client().address());
    let by_flags = ["status", "--admin", &admin, "--token", ADMIN_TOKEN];
    let by_env = cli.clone().env("THUMBRING_ADMIN", &admin);
    let by_env = by_env.env("THUMBRING_ADMIN_TOKEN", ADMIN_TOKEN);

    for output in [
        cli.run(&["status", "--config", "proxy0/proxy.yaml"]).await,
        cli.run(&by_flags).await,
        by_env.run(&["status"]).await,
    ] {
        assert!(row(&output.success(), "c").contains("up"));
    }

    cli.run(&["status", "--admin", &admin, "--token", "wrong"])
        .await
        .assert_failure(1, &["token"]);
    cluster.kill("proxy0");
    cli.run(&by_flags)
        .await
        .assert_failure(1, &[admin.trim_start_matches("http://")]);
}

#[tokio::test]
async fn wrong_usage_exits_2() {
    let folder = tempfile::tempdir().unwrap();
    let cli = Cli::in_folder(folder.path());

    cli.run(&["juggle"]).await.assert_failure(2, &["juggle"]);
    cli.run(&["locate"]).await.assert_failure(2, &["KEY"]);
    cli.run(&["node", "--config", "nodes.yaml"])
        .await
        .assert_failure(2, &["--id"]);
    assert!(cli.run(&["--help"]).await.success().contains("proxy"));
}

#[tokio::test]
async fn the_binary_gives_its_version_and_completions() {
    let folder = tempfile::tempdir().unwrap();
    let cli = Cli::in_folder(folder.path());

    let version = cli.run(&["--version"]).await.success();
    let number = version.strip_prefix("thumbring ").expect("the name");
    assert_eq!(number.split('.').count(), 3, "{version}");
    for shell in ["bash", "zsh", "fish"] {
        let script = cli.run(&["completions", shell]).await.success();
        assert!(script.contains("from-data"), "{shell}: {script}");
    }
}

#[tokio::test]
async fn the_json_log_flag_reaches_the_children_of_dev_and_last_words() {
    let folder = tempfile::tempdir().unwrap();
    let cli = Cli::in_folder(folder.path());
    let ports = [(); 3].map(|()| Port::reserve());
    let [port, admin, s3] = ports.each_ref().map(|port| port.number().to_string());
    let args = [
        "dev",
        "--port",
        &port,
        "--admin-port",
        &admin,
        "--s3-port",
        &s3,
    ];
    let dev = cli.spawn("dev", &[&args[..], &["--log-format", "json"]].concat());
    dev.wait_for_log("Ready").await;

    let log = std::fs::read_to_string(folder.path().join("data/dev/logs/node-a.log")).unwrap();
    let first: Value = log.lines().next().expect("a line").parse().unwrap();
    assert!(first["timestamp"].is_string() && first["message"].is_string());

    let cli = cli.env("THUMBRING_LOG_FORMAT", "json");
    let failure: Value = cli.run(&["check", "absent"]).await.stderr.parse().unwrap();
    assert_eq!(failure["level"], "ERROR");
    assert!(failure["message"].as_str().unwrap().contains("absent"));
}

#[tokio::test]
async fn sigterm_ends_servers_cleanly_and_they_resume() {
    let mut cluster = Cluster::of(3).start().await;
    let files = cluster.fill("photos", 20).await;

    for name in ["proxy0", "a", "b", "c"] {
        assert_eq!(cluster.terminate(name).await.code(), Some(0), "for {name}");
    }
    cluster.start().await;

    cluster.assert_serves(&files).await;
}

#[tokio::test]
async fn a_proxy_started_first_is_not_ready_until_there_is_a_ring() {
    let mut cluster = Cluster::of(3).prepare();
    cluster.restart("proxy0").await;
    let admin = Client::new(cluster.admin(0).client().address());

    admin.get("healthz").expect(200).await;
    admin.get("readyz").expect(503).await;
    cluster.proxy(0).get("k").send().await.assert_refusal(503);

    cluster.start().await;
    admin.get("readyz").expect(200).await;
    assert_eq!(cluster.put("k", b"founded").await.copies(), 2);
}

#[tokio::test]
async fn metrics_count_requests_and_show_the_epoch() {
    let cluster = Cluster::of(3).start().await;
    cluster.fill("photos", 3).await;
    cluster.assert_missing("absent").await;

    eventually("the requests are counted", async || {
        let metrics = cluster.metrics("proxy0").await;
        let count = |label| metrics.labelled("thumbring_proxy_requests_total", label);
        let counts = (count(r#"status="201""#), count(r#"status="404""#));
        if counts == (3, 1) {
            Ok(())
        } else {
            Err(counts)
        }
    })
    .await;
    let epoch = cluster.status().await.ring.epoch;
    for name in ABC.into_iter().chain(["proxy0"]) {
        assert_eq!(
            cluster.metrics(name).await.total("thumbring_ring_epoch"),
            epoch
        );
    }
}
