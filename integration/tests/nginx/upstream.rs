//! What `docs/moving-from-nginx.md` tells people to do, done with a real NGINX.

use http::Method;
use thumbring_integration::{Client, Cluster, UPLOAD_TOKEN, content};

use crate::support::{JSON_LOG, Nginx, curl, logged, small_cluster};

const PAGE: &str = include_str!("../../../docs/moving-from-nginx.md");

/// Two proxies behind the page's snippet, in which only the addresses are changed.
async fn behind_nginx() -> (Cluster, Nginx, Client) {
    let yaml = format!("{JSON_LOG}\ntrusted_proxies: [127.0.0.1]\nsigning_keys: [example-key]");
    let cluster = small_cluster(&yaml).proxies(2).start().await;
    let nginx = Nginx::start(|address| {
        let (_, rest) = PAGE.split_once("```nginx\n").expect("a snippet");
        let mut snippet = rest.split_once("```").unwrap().0.to_owned();
        for (example, real) in [
            ("192.0.2.11:8080", cluster.address("proxy0").to_string()),
            ("192.0.2.12:8080", cluster.address("proxy1").to_string()),
            ("listen 80;", format!("listen {address};")),
        ] {
            assert!(snippet.contains(example), "the snippet has no {example}");
            snippet = snippet.replace(example, &real);
        }
        snippet
    })
    .await;
    let client = Client::new(nginx.address()).with_token(UPLOAD_TOKEN);
    (cluster, nginx, client)
}

#[tokio::test]
async fn reads_ranges_and_uploads_pass_through() {
    let (cluster, nginx, client) = behind_nginx().await;
    for (key, length) in [("my cat 100%?.jpg", 1000), ("film.mp4", 12 << 20)] {
        let body = content(key, length);
        let stored = client.put(key, &body).expect(201).await;
        assert!(client.get(key).expect(200).await.body == body);
        assert!(cluster.get(key).await == body);
        let part = client
            .get(key)
            .header("range", "bytes=-100")
            .expect(206)
            .await;
        assert_eq!(part.body, body[length - 100..]);
        let etag = stored.header("etag").unwrap();
        for _each_proxy in 0..2 {
            client
                .get(key)
                .header("if-none-match", etag)
                .expect(304)
                .await;
        }
    }

    let visitor = Client::new(nginx.address());
    visitor
        .put("signed one.jpg", "x")
        .send()
        .await
        .assert_refusal(401);
    let signed = cluster
        .run(&["sign", "PUT", "/signed one.jpg"])
        .await
        .success();
    visitor
        .request(Method::PUT, signed.trim())
        .body("x")
        .expect(201)
        .await;
    client.delete("signed one.jpg").expect(204).await;
    client.get("never.jpg").expect(404).await;
}

#[tokio::test]
async fn the_proxy_learns_the_client_and_the_request_id_from_nginx() {
    let (mut cluster, nginx, _) = behind_nginx().await;
    cluster.kill("proxy1");

    let url = format!("http://{}/who.jpg", nginx.address());
    let claims = [
        "-H",
        "X-Forwarded-For: 203.0.113.7",
        "-H",
        "X-Request-Id: chosen",
    ];
    let (status, reply) = curl(&[&claims[..], &["-i", "--interface", "127.0.0.9", &url]].concat());

    assert_eq!(status, 404);
    let line = logged(&cluster, "proxy0", "/who.jpg").await;
    assert_eq!(line["client"], "127.0.0.9");
    let id = line["request_id"].as_str().unwrap();
    assert!(id.len() == 32 && reply.contains(id), "{id} in {reply}");
}

#[tokio::test]
async fn no_request_fails_when_a_proxy_dies() {
    let (mut cluster, _nginx, client) = behind_nginx().await;
    for round in 0..12 {
        if round == 4 {
            // Both have served, so NGINX holds a kept-alive connection to the one that dies.
            logged(&cluster, "proxy0", "/round/").await;
            logged(&cluster, "proxy1", "/round/").await;
            cluster.kill("proxy0");
        }
        let key = format!("round/{round}.jpg");
        let body = content(&key, 100_000);
        client.put(&key, &body).expect(201).await;
        assert!(client.get(&key).expect(200).await.body == body);
    }
}

#[tokio::test]
async fn a_move_keeps_files_and_their_times_after_the_old_server_is_gone() {
    let old = Nginx::with_files().await;
    let time = "Tue, 14 Mar 2023 09:26:53 GMT";
    for key in ["rarely read.jpg", "replaced.jpg", "deleted.jpg"] {
        let upload = Client::new(old.address()).put(key, "old");
        upload.header("date", time).expect(201).await;
    }
    let mut cluster = small_cluster(&format!("origin: http://{}", old.address()))
        .start()
        .await;

    cluster.put("replaced.jpg", "new").await;
    cluster.delete("deleted.jpg").await;
    cluster.proxy(0).head("rarely read.jpg").expect(200).await;
    cluster.proxy(0).head("replaced.jpg").expect(200).await;
    cluster.proxy(0).head("deleted.jpg").expect(404).await;
    drop(old);
    cluster.restart("proxy0").await;
    cluster.wait_until_caught_up().await;

    let moved = cluster.proxy(0).get("rarely read.jpg").expect(200).await;
    assert_eq!(
        (&*moved.text(), moved.header("last-modified")),
        ("old", Some(time))
    );
    assert_eq!(cluster.get("replaced.jpg").await, b"new");
    cluster.assert_missing("deleted.jpg").await;
}
