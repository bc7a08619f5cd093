//! Prometheus watches a cluster through traffic and faults, and then every query is run.

use http::Method;
use thumbring_integration::{Cluster, GIF, REDIS, eventually};

use crate::dashboard::Dashboard;
use crate::prometheus::{Prometheus, text};
use crate::promql::unknown_names;
use crate::support::{post_malformed_event, read};

/// Most alerts wait minutes before they fire, so one that is pending counts.
async fn wait_for_alert(prometheus: &Prometheus, name: &str, labels: &str) {
    let query = format!(r#"count(ALERTS{{alertname="Thumbring{name}",{labels}}})"#);
    prometheus.wait_for(&query, 1.0).await;
}

async fn a_sound_cluster_looks_sound(cluster: &Cluster, prometheus: &Prometheus) {
    let (dashboard, files) = (Dashboard::load(), cluster.fill("albums", 30).await);
    cluster.assert_serves(&files).await;
    cluster.assert_serves(&files).await;
    cluster.assert_missing("absent").await;

    for (panel, wanted) in [("Safe keys", 1.0), ("Nodes not up", 0.0), ("Redis", 1.0)] {
        prometheus
            .wait_for(&dashboard.query(panel, ""), wanted)
            .await;
    }
    let copies = format!("sum({})", dashboard.query("Files", "{{node}}"));
    prometheus.wait_for(&copies, 60.0).await;
    cluster.put("pixel", GIF).await;
    cluster
        .proxy(0)
        .request(Method::GET, "/pixel?w=1")
        .expect(200)
        .await;
    cluster.s3(0).create_bucket("media").await;
    cluster.s3(0).put("/media/pixel", GIF).expect(200).await;
    // The other alerts describe this machine's disk and speed.
    let alerts =
        r#"ALERTS{alertname!~"Thumbring(DiskFilling|RedisFailing|ReadsSlow|WritesShort)"}"#;
    let count = format!("count({alerts}) or vector(0)");
    prometheus.wait_for(&count, 0.0).await;
}

async fn faults_raise_their_alerts(cluster: &mut Cluster, prometheus: &Prometheus) {
    let dashboard = Dashboard::load();
    for key in cluster.disk("c").contents().keys().take(6) {
        assert!(cluster.disk("c").damage_body(key, 0));
    }
    cluster.run(&["verify", "--repair"]).await;
    post_malformed_event(cluster, "b").await;
    wait_for_alert(prometheus, "FilesDamaged", r#"alertstate="firing""#).await;
    wait_for_alert(prometheus, "DeadLetters", "").await;
    // Two proxies report the one letter.
    let letters = dashboard.query("Damage and dead letters", "dead letters");
    prometheus.wait_for(&letters, 1.0).await;

    let (key, lost) = (cluster.key_with_primary("a"), cluster.key_with_primary("a"));
    cluster.kill("a");
    cluster.put(&key, b"cover").await;
    wait_for_alert(prometheus, "NodeDown", r#"node="a""#).await;
    let not_up = dashboard.query("Nodes not up", "");
    prometheus.wait_for(&not_up, 1.0).await;

    cluster.kill("b");
    cluster.proxy(0).get(&lost).expect(503).await;
    cluster.kill(REDIS);
    cluster.kill("proxy1");
    wait_for_alert(prometheus, "FilesUnreachable", "").await;
    wait_for_alert(prometheus, "RedisFailing", "").await;
    wait_for_alert(prometheus, "ProxyDown", "").await;
    eventually("failing reads raise an alert", async || {
        cluster.proxy(0).get(&lost).expect(503).await;
        let alert = r#"ALERTS{alertname="ThumbringRequestsFailing",method="GET"}"#;
        prometheus.now(alert).await?.pop().ok_or(String::new())
    })
    .await;
}

async fn every_query_has_real_series(prometheus: &Prometheus) {
    let (dashboard, cases) = (Dashboard::load(), read("deploy/alerts.test.yml"));
    let mut faults = Vec::new();
    for query in dashboard.queries() {
        let unknown = unknown_names(prometheus, &query.text, (query.legend, "{{")).await;
        faults.extend(unknown.iter().map(|it| format!("{}: {it}", query.panel)));
        if prometheus.ever(&query.text).await.is_empty() {
            faults.push(format!("{} stays empty: {}", query.panel, query.text));
        }
    }
    for query in dashboard.choices() {
        faults.extend(unknown_names(prometheus, &query, ("", "{{")).await);
    }
    for rule in prometheus.rules().await {
        let (name, summary) = (text(&rule["name"]), text(&rule["annotations"]["summary"]));
        let unknown = unknown_names(prometheus, text(&rule["query"]), (summary, "$labels.")).await;
        faults.extend(unknown.iter().map(|it| format!("{name}: {it}")));
        assert_eq!(rule["health"], "ok", "{rule}");
        // A case that expects alerts is written as a block, and a quiet one on a line.
        for case in [
            format!("- alertname: {name}\n"),
            format!("{{ alertname: {name},"),
        ] {
            assert!(cases.contains(&case), "alerts.test.yml lacks {case:?}");
        }
    }
    assert_eq!(faults, [""; 0]);

    let misspelt = "sum by (nod) (thumbring_node_info) unless thumbring_node_file";
    let unknown = unknown_names(prometheus, misspelt, ("{{job}} {{jb}}", "{{")).await;
    assert_eq!(unknown, ["thumbring_node_file", "nod", "jb"]);
}

#[tokio::test]
async fn the_dashboard_and_the_alerts_work_on_a_live_cluster() {
    let mut cluster = Cluster::of(3)
        .proxies(2)
        .proxy_yaml("render: { any_size: true }")
        .s3("")
        .start()
        .await;
    let prometheus = Prometheus::scraping(&cluster).await;

    a_sound_cluster_looks_sound(&cluster, &prometheus).await;
    faults_raise_their_alerts(&mut cluster, &prometheus).await;
    every_query_has_real_series(&prometheus).await;
}
