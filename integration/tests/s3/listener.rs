//! The listener itself: addressing, reloads, upgrades, limits, and what it reports.

use std::fs;

use rustix::process::Signal;
use serde_json::Value;
use thumbring_integration::{Cluster, Port, RawConnection, S3_MAIN, eventually};

use crate::support::{keys_in, start_with_bucket, with_bucket};

#[tokio::test]
async fn a_bucket_may_be_named_in_the_host() {
    let (_cluster, s3) = start_with_bucket(Cluster::of(2).s3("domain: s3.example.test")).await;

    let put = s3.put("/media/a", "x");
    put.header("host", "media.s3.example.test:8333")
        .expect(200)
        .await;

    assert_eq!(keys_in(&s3, "media").await, ["media/a"]);
    let by_path = s3.get("/media/media/a").header("host", "s3.example.test");
    assert_eq!(by_path.expect(200).await.text(), "x");
}

#[tokio::test]
async fn a_reload_changes_secrets_and_an_upgrade_drops_no_upload() {
    let (mut cluster, s3) = with_bucket().await;
    let rotated = ("main", "a-rotated-secret-for-tests");
    let yaml = format!("credentials: [{{ id: main, secret: {} }}]", rotated.1);
    cluster.set_proxy_yaml("proxy0", &yaml);
    cluster.run(&["check", "proxy0/proxy.yaml"]).await.success();

    cluster.process("proxy0").signal(Signal::HUP);
    cluster.process("proxy0").wait_for_log("reloaded").await;

    let old = s3.put("/media/a", "");
    old.refused(403, "SignatureDoesNotMatch").await;
    let s3 = s3.signing_as(rotated);
    let put = s3.put("/media/a", "whole").header("expect", "100-continue");
    let (head, body) = put.to_wire();
    let mut connection = RawConnection::open(s3.address()).await;
    connection.send(head).await;
    assert_eq!(connection.reply().await.status, 100);
    let log = cluster.folder().join("proxy0.log");
    let finish = async {
        eventually("the old proxy is leaving", async || {
            let log = fs::read_to_string(&log).unwrap();
            log.find("finishing the requests").ok_or(log)
        })
        .await;
        connection.send(body).await;
        assert_eq!(connection.reply().await.status, 200);
        drop(connection);
    };
    tokio::join!(cluster.hand_over("proxy0"), finish);

    assert_eq!(s3.get("/media/a").expect(200).await.text(), "whole");
}

#[tokio::test]
async fn check_and_a_start_name_an_s3_port_that_is_taken() {
    let mut cluster = Cluster::of(2).s3("").prepare();
    cluster.set_proxy_yaml("proxy0", "");
    let address = cluster.s3(0).address();
    let _squatter = Port::occupy(address);

    for command in [&["check"][..], &["proxy", "--config"]] {
        let output = cluster
            .run(&[command, &["proxy0/proxy.yaml"]].concat())
            .await;
        output.assert_failure(1, &["already in use", &address.to_string()]);
    }
}

#[tokio::test]
async fn the_log_and_the_metrics_name_operations_and_hold_no_secret() {
    let logging = Cluster::of(2).proxy_yaml("access_log: { to: access.log, format: json }");
    let (cluster, s3) = start_with_bucket(logging).await;
    let put = s3.put("/media/a", "12345").expect(200).await;
    let url = s3.get("/media/absent").presigned(60);
    s3.anonymous().get(&url).expect(404).await;
    let version_2 = "/media/a?AWSAccessKeyId=main&Expires=1&Signature=c2VjcmV0";
    s3.anonymous().get(version_2).expect(403).await;

    let log = eventually("the log has every request", async || {
        let log = fs::read_to_string(cluster.folder_of("proxy0").join("access.log")).unwrap();
        if log.lines().count() == 4 {
            Ok(log)
        } else {
            Err(log)
        }
    })
    .await;

    let signature = url.rsplit_once('=').unwrap().1;
    for secret in [signature, "c2VjcmV0", S3_MAIN.1] {
        assert!(!log.contains(secret), "{log}");
    }
    let lines: Vec<Value> = log.lines().flat_map(serde_json::from_str).collect();
    let line = |status: u16, method: &str| {
        let mut found = lines.iter().rev();
        found
            .find(|it| it["status"] == status && it["method"] == method)
            .unwrap()
    };
    let id = put.header("x-amz-request-id").unwrap();
    assert_eq!(line(200, "PUT")["request_id"], id);
    let expected = serde_json::json!({
        "bucket": "media", "credential": "main", "error": "NoSuchKey", "operation": "GetObject",
    });
    assert_eq!(line(404, "GET")["s3"], expected);
    assert_eq!(line(403, "GET")["s3"]["credential"], Value::Null);
    let metrics = cluster.metrics("proxy0").await;
    for (name, label, count) in [
        ("requests", r#"operation="PutObject",status="200""#, 1),
        ("errors", r#"code="NoSuchKey""#, 1),
        ("bytes", r#"direction="received""#, 5),
    ] {
        let name = format!("thumbring_proxy_s3_{name}_total");
        assert_eq!(metrics.labelled(&name, label), count, "{name}");
    }
    assert_eq!(metrics.total("thumbring_proxy_requests_total"), 0);
}

#[tokio::test]
async fn a_credential_past_its_rate_is_told_to_slow_down() {
    let limited = Cluster::of(2).proxy_yaml("limits: { token_requests_per_second: 1 }");
    let (_cluster, s3) = start_with_bucket(limited).await;

    let refusal = eventually("a request is refused", async || {
        let reply = s3.get("/media?location").send().await;
        if reply.status == 503 {
            Ok(reply)
        } else {
            Err(reply)
        }
    })
    .await;

    assert_eq!(refusal.xml("Code"), ["SlowDown"]);
    let other = s3.signing_as(thumbring_integration::S3_OTHER);
    other.get("/").expect(200).await;
}

#[tokio::test]
async fn a_cluster_in_format_1_names_the_command_that_s3_needs() {
    let cluster = Cluster::of(2).in_format_1().s3("").start().await;

    let refusal = cluster.s3(0).put("/media", "").send().await;

    assert!(refusal.text().contains("ring upgrade"), "{refusal:?}");
    cluster.upgrade().await;
    cluster.s3(0).create_bucket("media").await;
}
