//! What `promtool` makes of the scrapes and of `deploy/`, and which series there are.

use std::collections::BTreeSet;
use std::fs;

use http::Method;
use thumbring_integration::{Cluster, Metrics, eventually};

use crate::prometheus::promtool;
use crate::support::{read, shows_exactly, value};

fn series(metrics: &Metrics) -> BTreeSet<&str> {
    let samples = metrics.0.lines().filter(|line| !line.starts_with('#'));
    samples
        .filter_map(|it| Some(it.rsplit_once(' ')?.0))
        .collect()
}

#[test]
fn the_configuration_is_valid_and_the_alerts_pass_their_cases() {
    promtool(&["check", "config", "prometheus.yml"], None);
    promtool(&["test", "rules", "alerts.test.yml"], None);
}

#[tokio::test]
async fn every_metric_follows_the_conventions_and_is_documented() {
    let cluster = Cluster::of(1).nodes_yaml("copies: 1").s3("").start().await;
    shows_exactly(
        &cluster,
        "proxy0",
        "thumbring_proxy_dead_letters_waiting",
        0,
    )
    .await;
    let manual = read("docs/monitoring.md");
    for (process, prefix) in [("proxy0", "thumbring_proxy_"), ("a", "thumbring_node_")] {
        let (metrics, path) = (cluster.metrics(process).await, cluster.folder_of("scrape"));
        fs::write(&path, &metrics.0).expect("keep the scrape");
        promtool(&["check", "metrics"], Some(&path));

        let version = cluster.run(&["--version"]).await.success();
        let version = version.split_whitespace().nth(1).expect("a version");
        let build = format!(r#"thumbring_build_info{{version="{version}"}}"#);
        for name in [&*build, "process_resident_memory_bytes", "process_open_fds"] {
            assert!(series(&metrics).contains(name), "{process} lacks {name}");
        }
        let types = metrics
            .0
            .lines()
            .filter_map(|it| it.strip_prefix("# TYPE "));
        let names = types.filter_map(|line| line.split(' ').next());
        for name in names.filter(|name| !name.starts_with("process_")) {
            let entry = format!("`{}`", name.trim_start_matches(prefix));
            assert!(manual.contains(&entry), "docs/monitoring.md lacks {name}");
        }
    }
}

#[tokio::test]
async fn traffic_and_faults_add_no_series() {
    let mut cluster = Cluster::of(2).start().await;
    let whole = eventually("the proxy has heard from Redis and the nodes", async || {
        let metrics = cluster.metrics("proxy0").await;
        let safe = value(&metrics, r#"thumbring_proxy_keyspace_ratio{state="safe"}"#);
        let waiting = value(&metrics, "thumbring_proxy_dead_letters_waiting");
        match (safe, waiting) {
            (Some(1.0), Some(_)) => Ok(metrics),
            other => Err(other),
        }
    });
    let before = [whole.await, cluster.metrics("b").await];

    let files = cluster.fill("photos", 10).await;
    cluster.assert_serves(&files).await;
    cluster.delete("photos/0.jpg").await;
    cluster.assert_missing("photos/0.jpg").await;
    for word in ["BREW", "WHEN", "PROPFIND"] {
        let method = Method::from_bytes(word.as_bytes()).expect("a method");
        cluster.proxy(0).request(method, "/pot").expect(405).await;
    }
    cluster.kill("a");
    cluster.fill("more", 10).await;
    let after = [cluster.metrics("proxy0").await, cluster.metrics("b").await];

    let added = |at: usize| Vec::from_iter(&series(&after[at]) - &series(&before[at]));
    let rare_status = r#"thumbring_proxy_requests_total{method="other",status="405"}"#;
    assert_eq!(added(0), [rare_status]);
    assert_eq!(added(1), [""; 0]);
}
