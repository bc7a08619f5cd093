//! TLS and HTTP/2.

use std::fs;

use rustix::process::Signal;
use thumbring_integration::{Cluster, content};

use crate::certificates::Tls;
use crate::support::{KIB, MIB};

#[tokio::test]
async fn large_file_goes_up_and_down_over_both_versions() {
    let tls = Tls::new();
    let cluster = Cluster::of(2).proxy_yaml(&tls.setting()).start().await;
    for version in ["2", "1.1"] {
        let (flag, key) = (format!("--http{version}"), format!("large-{version}"));
        let expect = async |flags: &[&str], status: u16| {
            let flags = [&[&*flag], flags].concat();
            tls.expect(&key, &flags, &format!("{version} {status}"))
                .await;
        };
        let body = content(&key, 12 * MIB);
        fs::write(tls.path("upload"), &body).expect("write");

        expect(&["-T", "upload"], 201).await;
        expect(&[], 200).await;
        assert!(tls.received() == body);
        assert!(cluster.get(&key).await == body);

        expect(&["-r", "5000000-5000009"], 206).await;
        assert_eq!(tls.received(), body[5_000_000..5_000_010]);
        expect(&["--head"], 200).await;
        expect(&["-X", "DELETE"], 204).await;
        expect(&[], 404).await;
    }
}

#[tokio::test]
async fn http2_serves_empty_and_cached_files_and_conditions() {
    let tls = Tls::new();
    let cluster = Cluster::of(2).proxy_yaml(&tls.setting()).start().await;
    for body in ["", "meow"] {
        let stored = cluster.put("cat.png", body).await;
        for _ in 0..2 {
            tls.expect("cat.png", &[], "2 200").await;
            assert_eq!(tls.received(), body.as_bytes());
        }
        let condition = format!("If-None-Match: {}", stored.header("etag").expect("an ETag"));
        tls.expect("cat.png", &["-H", &condition], "2 304").await;
    }
}

#[tokio::test]
async fn http2_keeps_to_the_limits() {
    let tls = Tls::new();
    let builder = Cluster::of(2).proxy_yaml(&tls.setting());
    let builder = builder.proxy_yaml("limits: { header_size: 4KiB }");
    let cluster = builder.uploads("max_size: 1KiB").start().await;
    fs::write(tls.path("upload"), [0; 2 * KIB]).expect("write");
    let header = format!("X-Padding: {}", "x".repeat(5 * KIB));

    fs::write(tls.path("large"), vec![0; 4096 * KIB]).expect("write");

    // The refusal races with the body, and must reach the client whichever comes first.
    for upload in ["upload", "large"].repeat(10) {
        tls.expect("file", &["-T", upload], "2 413").await;
    }
    tls.expect("file", &["-H", &header], "2 431").await;

    cluster.assert_missing("file").await;
}

#[tokio::test]
async fn bad_certificate_files_are_a_config_error() {
    let tls = Tls::new();
    fs::write(tls.path("empty"), "").expect("write");
    let mut cluster = Cluster::of(2).proxy_yaml(&tls.setting()).prepare();
    let mut assert_refused = async |culprit: &str| {
        let seen = cluster.log("proxy0").len();
        cluster.spawn("proxy0", &[]);
        assert_eq!(cluster.process("proxy0").wait().await.code(), Some(2));
        let log = &cluster.log("proxy0")[seen..];
        assert!(
            log.contains("proxy.yaml:") && log.contains(culprit),
            "{log}"
        );
    };

    for (certificate, key, culprit) in [
        ("empty", "first.key", "live.pem"),
        ("first.key", "first.key", "live.pem"),
        ("first.pem", "empty", "live.key"),
        ("first.pem", "second.key", "is not the key of"),
    ] {
        tls.install(certificate, key);
        assert_refused(culprit).await;
    }
    fs::remove_file(tls.path("live.pem")).expect("remove");
    assert_refused("live.pem").await;
}

#[tokio::test]
async fn sighup_takes_a_new_certificate_only_if_it_is_good() {
    let tls = Tls::new();
    let mut cluster = Cluster::of(2).proxy_yaml(&tls.setting()).start().await;
    cluster.put("file", b"body").await;
    let proxy = cluster.process("proxy0");

    tls.install("second.pem", "first.key");
    proxy.signal(Signal::HUP);
    proxy.wait_for_log("old settings stay").await;
    tls.expect("file", &[], "2 200").await;

    tls.install("second.pem", "second.key");
    proxy.signal(Signal::HUP);
    proxy.wait_for_log("reloaded").await;
    assert_eq!(
        tls.curl("second", "file", &[]).await.as_deref(),
        Ok("2 200")
    );
    let distrusted = tls.curl("first", "file", &[]).await;
    assert!(distrusted.is_err_and(|complaint| complaint.contains("certificate")));
}

#[tokio::test]
async fn s3_has_a_certificate_of_its_own_and_speaks_only_http_1() {
    let tls = Tls::new();
    let mut cluster = Cluster::of(2).s3(&tls.setting()).start().await;
    cluster.s3(0).create_bucket("media").await;
    // S3 takes no bearer token, and says so.
    tls.expect("media", &[], "1.1 400").await;
    assert!(String::from_utf8_lossy(&tls.received()).contains("<Code>InvalidArgument</Code>"));

    tls.install("second.pem", "second.key");
    cluster.process("proxy0").signal(Signal::HUP);
    cluster.process("proxy0").wait_for_log("reloaded").await;

    let outcome = tls.curl("second", "media", &[]).await;
    assert_eq!(outcome.as_deref(), Ok("1.1 400"));
}
