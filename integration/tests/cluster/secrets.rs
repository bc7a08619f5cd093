//! Who may do what: the upload token, the admin token and the cluster secret.

use http::Method;
use thumbring_integration::{ADMIN_TOKEN, CLUSTER, Client, Cluster, REDIS, SECRET, UPLOAD_TOKEN};

use crate::ABC;

/// Clients with no token, and with each of these.
fn strangers(address: std::net::SocketAddr, tokens: &[&str]) -> Vec<Client> {
    let with_tokens = tokens
        .iter()
        .map(|token| Client::new(address).with_token(token));
    with_tokens.chain([Client::new(address)]).collect()
}

#[tokio::test]
async fn reads_are_public_and_writes_need_the_upload_token() {
    let cluster = Cluster::of(3).start().await;
    cluster.put("k", b"mine").await;
    let longer = format!("{UPLOAD_TOKEN}x");
    let wrong = [ADMIN_TOKEN, SECRET, &UPLOAD_TOKEN[..10], &longer];

    for stranger in strangers(cluster.address("proxy0"), &wrong) {
        stranger
            .put("k", b"theirs")
            .send()
            .await
            .assert_refusal(401);
        stranger.delete("k").send().await.assert_refusal(401);
        assert_eq!(stranger.get("k").expect(200).await.body, b"mine");
    }
}

#[tokio::test]
async fn the_admin_listener_opens_only_health_and_metrics() {
    let cluster = Cluster::of(3).start().await;
    let epoch = cluster.status().await.ring.epoch;
    let smaller = cluster.ring_yaml(&["a", "b"], "");

    for stranger in strangers(cluster.admin(0).client().address(), &[UPLOAD_TOKEN, SECRET]) {
        for open in ["healthz", "readyz", "metrics"] {
            stranger.get(open).expect(200).await;
        }
        for (method, path, body) in [
            (Method::GET, "/status", ""),
            (Method::GET, "/ring", ""),
            (Method::GET, "/locate/k", ""),
            (Method::GET, "/dead-letters", ""),
            (Method::PUT, "/ring", &smaller),
            (Method::PUT, "/ring?dry_run=true", &smaller),
            (Method::PUT, "/ring/pace", r#"{"files_per_second": 1}"#),
            (Method::POST, "/ring/abort", ""),
        ] {
            stranger
                .request(method, path)
                .body(body)
                .send()
                .await
                .assert_refusal(401);
        }
    }

    assert_eq!(cluster.status().await.ring.epoch, epoch);
}

#[tokio::test]
async fn nodes_answer_only_to_the_cluster_secret() {
    let cluster = Cluster::of(3).start().await;
    cluster.put("cat.png", b"mine").await;

    for stranger in strangers(cluster.address("a"), &[UPLOAD_TOKEN, ADMIN_TOKEN]) {
        for open in ["healthz", "readyz", "metrics"] {
            stranger.get(open).expect(200).await;
        }
        for path in ["files/public/cat.png", "ring", "anything"] {
            stranger.get(path).expect(401).await;
            stranger.put(path, b"theirs").expect(401).await;
            stranger.delete(path).expect(401).await;
        }
    }

    assert!(cluster.disk("a").holds("cat.png", b"mine"));
}

#[tokio::test]
async fn a_node_with_another_secret_is_left_out() {
    let mut cluster = Cluster::of(3).start().await;
    let key = cluster.key_with_primary("a");

    cluster.set_nodes_yaml("a", "secret: the-secret-of-someone-else");
    cluster.restart("a").await;
    cluster.wait_for_state("a", "down").await;

    assert_eq!(cluster.put(&key, b"cover").await.copies(), 1);
    assert_eq!(cluster.get(&key).await, b"cover");
    assert_eq!(cluster.disk("a").find(&key), None);
}

#[tokio::test]
async fn a_clients_own_thumbring_headers_are_not_forwarded() {
    let cluster = Cluster::of(3).start().await;
    let key = cluster.key_with_primary("a");

    let upload = cluster
        .proxy(0)
        .put(&key, b"first")
        .header("thumbring-fallback-for", "c");
    let upload = upload.header("thumbring-stamp", "7fffffffffffffff-00000000");
    assert_eq!(
        upload
            .header("thumbring-epoch", "0")
            .expect(201)
            .await
            .copies(),
        2
    );

    let stored = cluster.disk("a").find(&key).expect("the file");
    assert!(!stored.version.starts_with("7fff"), "{stored:?}");
    let posted = cluster.metrics("a").await;
    assert_eq!(
        posted.labelled("thumbring_node_events_posted_total", "fallback"),
        0
    );
}

#[tokio::test]
async fn secrets_appear_in_no_log_metric_reply_or_stored_ring() {
    let mut builder = Cluster::of(3).proxy_yaml("access_log: stdout");
    for name in ["a", "b", "c", "proxy0"] {
        builder = builder.env(name, "THUMBRING_LOG", "debug");
    }
    let cluster = builder.start().await;
    cluster.fill("photos", 5).await;
    let admin = cluster.admin(0);
    cluster
        .wait_until_stable(admin.apply(&cluster.ring_yaml(&["b", "a", "c"], "")).await)
        .await;
    let refused = admin.put_ring("", &cluster.ring_yaml(&["a"], "")).await;

    let mut texts = vec![
        refused.text(),
        admin.ring().await.to_string(),
        admin.client().get("status").expect(200).await.text(),
        cluster.redis(&["GET", &format!("{CLUSTER}:ring")]).await,
    ];
    for id in ABC {
        texts.push(std::fs::read_to_string(cluster.disk(id).root().join("ring.json")).unwrap());
    }
    for name in ["a", "b", "c", "proxy0"] {
        texts.extend([cluster.log(name), cluster.metrics(name).await.0]);
    }

    assert!(
        cluster.log("proxy0").contains("photos/0.jpg"),
        "the access log is silent"
    );
    for text in texts {
        for secret in [SECRET, ADMIN_TOKEN, UPLOAD_TOKEN] {
            assert!(!text.contains(secret), "{secret} is in {text}");
        }
    }
}

#[tokio::test]
async fn a_redis_password_may_hold_any_character() {
    const PASSWORD: &str = "a/b#c?d@e%41 $f-for-tests";
    let plan = Cluster::of(2).redis_args(&["--requirepass", PASSWORD]);
    let mut cluster = plan.prepare();
    let url = format!("redis://{}", cluster.address(REDIS));
    for name in ["a", "b", "proxy0"] {
        cluster.set_nodes_yaml(
            name,
            &format!("redis: {{ url: '{url}', password: '${{WORD}}' }}"),
        );
        cluster.set_env(name, "WORD", PASSWORD);
    }

    cluster.start().await;

    cluster
        .wait_for_status("Redis is up", |status| status.redis == "up")
        .await;
    assert_eq!(cluster.put("cat.png", b"meow").await.copies(), 2);
}
