//! Redis behind a password, TLS or Sentinel.

use std::fs;
use std::path::Path;
use std::process::Command;

use thumbring_integration::{Builder, Cluster, Port, Process, REDIS, eventually, wait_until};

use crate::support::*;

const PASSWORD: &str = "redis-password-for-tests";

/// With `wait_for: one`, second copies depend on Redis.
fn plan() -> Builder {
    Cluster::of(2).uploads("wait_for: one")
}

async fn start_with(cluster: &mut Cluster, redis: &str) {
    for name in cluster.nodes().into_iter().chain(cluster.proxies()) {
        cluster.set_nodes_yaml(&name, &format!("redis: {redis}"));
    }
    cluster.start().await;
}

/// A comparison also brings copies, so this looks at what caused the pull.
async fn assert_copies_come_by_stream(cluster: &Cluster) {
    for (primary, secondary) in [("a", "b"), ("b", "a")] {
        let before = pulls(cluster, secondary, "upload").await;
        wait_until(&format!("{secondary} acts on an event"), async || {
            fill_primary(cluster, primary, 1).await;
            pulls(cluster, secondary, "upload").await > before
        })
        .await;
    }
    cluster
        .wait_for_status("Redis is up", |status| status.redis == "up")
        .await;
}

/// Restarts the proxy with settings that must not get it in, and waits for it to say why.
async fn assert_shut_out(cluster: &mut Cluster, redis: &str, cause: &str) {
    cluster.set_nodes_yaml("proxy0", &format!("redis: {redis}"));
    cluster.restart("proxy0").await;
    let explained = async || cluster.log("proxy0").to_lowercase().contains(cause);
    wait_until(&format!("the log mentions {cause:?}"), explained).await;
    cluster
        .wait_for_status("Redis is down", |status| status.redis == "down")
        .await;
}

#[tokio::test]
async fn a_password_is_used_and_never_shown() {
    let mut cluster = plan().redis_args(&["--requirepass", PASSWORD]).prepare();
    let address = cluster.address(REDIS);
    start_with(&mut cluster, &format!("redis://:{PASSWORD}@{address}")).await;

    assert_copies_come_by_stream(&cluster).await;
    assert_shut_out(
        &mut cluster,
        &format!("redis://:{PASSWORD}-not@{address}"),
        "password",
    )
    .await;

    let status = cluster
        .admin(0)
        .client()
        .get("status")
        .expect(200)
        .await
        .text();
    for text in [
        status,
        cluster.log("a"),
        cluster.log("b"),
        cluster.log("proxy0"),
    ] {
        assert!(!text.contains(PASSWORD), "{text}");
    }
}

/// Makes `<name>.pem` and `<name>.key`.
fn certify(folder: &Path, name: &str, options: &str) {
    let words = format!(
        "req -x509 -nodes -days 2 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 \
         -subj /CN={name} -keyout {name}.key -out {name}.pem {options}"
    );
    let mut openssl = Command::new("openssl");
    let output = openssl
        .args(words.split_whitespace())
        .current_dir(folder)
        .output();
    let output = output.expect("openssl is missing: install it");
    assert!(output.status.success(), "{output:?}");
}

#[tokio::test]
async fn tls_is_used_and_the_certificate_is_checked() {
    let folder = tempfile::tempdir().expect("a folder");
    certify(folder.path(), "ca", "");
    certify(folder.path(), "stranger", "");
    let signed = "-CA ca.pem -CAkey ca.key -addext subjectAltName=IP:127.0.0.1 \
                  -addext basicConstraints=CA:FALSE";
    certify(folder.path(), "redis", signed);
    let file = |name| folder.path().join(name).display().to_string();
    let port = Port::reserve();
    let trusting = |ca| {
        format!(
            r#"{{ url: "rediss://{}", ca_file: "{}" }}"#,
            port.address(),
            file(ca)
        )
    };
    let mut cluster = plan()
        .redis_args(&[
            "--tls-port",
            &port.number().to_string(),
            "--tls-auth-clients",
            "no",
        ])
        .redis_args(&[
            "--tls-cert-file",
            &file("redis.pem"),
            "--tls-key-file",
            &file("redis.key"),
        ])
        .prepare();
    start_with(&mut cluster, &trusting("ca.pem")).await;

    assert_copies_come_by_stream(&cluster).await;
    assert_shut_out(&mut cluster, &trusting("stranger.pem"), "certificate").await;
}

/// Runs another `redis-server` on loopback.
fn spawn_redis(
    cluster: &Cluster,
    name: &str,
    port: &Port,
    config: &str,
    flags: &[&str],
) -> Process {
    let folder = cluster.folder_of(name);
    fs::create_dir(&folder).expect("create a folder");
    let config = format!("bind 127.0.0.1\nport {}\n{config}\n", port.number());
    fs::write(folder.join("redis.conf"), config).expect("write the config");
    let mut command = Command::new("redis-server");
    command.arg("redis.conf").args(flags).current_dir(&folder);
    Process::spawn(command, &folder.join("log"))
}

#[tokio::test]
async fn every_process_follows_a_sentinel_failover() {
    let mut cluster = plan()
        .redis_args(&["--repl-diskless-sync-delay", "0"])
        .prepare();
    cluster.restart(REDIS).await;
    let master = format!("127.0.0.1 {}", cluster.address(REDIS).port());
    let (replica_port, sentinel_port, dead_port) =
        (Port::reserve(), Port::reserve(), Port::reserve());
    let _replica = spawn_redis(
        &cluster,
        "replica",
        &replica_port,
        &format!("replicaof {master}"),
        &[],
    );
    // A sentinel looks for replicas as it starts, and then only every ten seconds.
    eventually("the replica is in step", async || {
        let info: String = cluster.redis(&["INFO", "replication"]).await;
        if info.contains("state=online") {
            Ok(())
        } else {
            Err(info)
        }
    })
    .await;
    let config =
        format!("sentinel monitor main {master} 1\nsentinel down-after-milliseconds main 1500");
    let sentinel = spawn_redis(
        &cluster,
        "sentinel",
        &sentinel_port,
        &config,
        &["--sentinel"],
    );
    sentinel.wait_for_log("+slave").await;
    let sentinels = [&dead_port, &sentinel_port].map(|port| format!("redis://{}", port.address()));
    start_with(
        &mut cluster,
        &format!("{{ sentinels: {sentinels:?}, master: main }}"),
    )
    .await;
    assert_copies_come_by_stream(&cluster).await;

    cluster.kill(REDIS);
    let files = cluster.fill("during", 20).await;
    sentinel.wait_for_log("+switch-master").await;

    assert_copies_come_by_stream(&cluster).await;
    for (key, body) in &files {
        for id in ["a", "b"] {
            wait_for_copy(&cluster, id, key, body.as_ref().expect("a file")).await;
        }
    }
}
