//! The public listener's methods and headers, and the dialects of HTTP that clients speak.

use std::time::{Duration, Instant};

use http::Method;
use thumbring_integration::{Cluster, RawConnection, UPLOAD_TOKEN, content};

use crate::uncached;

/// curl waits a second for `100 Continue`, so any pause of that kind is longer than this.
const NO_PAUSE: Duration = Duration::from_millis(900);

#[tokio::test]
async fn a_file_is_uploaded_replaced_and_deleted() {
    let cluster = Cluster::of(3).start().await;
    let proxy = cluster.proxy(0);

    let created = proxy.put("cat.png", b"kitten").expect(201).await;
    assert_eq!(created.copies(), 2);
    let read = proxy.get("cat.png").expect(200).await;
    assert_eq!(read.body, b"kitten");
    assert_eq!(read.header("etag"), created.header("etag"));
    assert!(cluster.disk("c").holds("cat.png", b"kitten"));
    assert!(cluster.disk("a").holds("cat.png", b"kitten"));
    assert_eq!(cluster.disk("b").find("cat.png"), None);

    let replaced = proxy.put("cat.png", b"cat").expect(204).await;
    assert_ne!(replaced.header("etag"), created.header("etag"));
    assert_eq!(cluster.get("cat.png").await, b"cat");

    assert_eq!(proxy.delete("cat.png").expect(204).await.copies(), 2);
    proxy.get("cat.png").send().await.assert_refusal(404);
    proxy.head("cat.png").expect(404).await;
    proxy.delete("cat.png").expect(404).await;
    proxy.put("cat.png", b"ghost").expect(201).await;
}

#[tokio::test]
async fn deleting_nothing_still_writes_a_tombstone() {
    let cluster = Cluster::of(3).start().await;

    cluster.proxy(0).delete("dog.jpg").expect(404).await;

    assert!(cluster.disk("b").holds_tombstone("dog.jpg"));
    assert!(cluster.disk("c").holds_tombstone("dog.jpg"));
}

#[tokio::test]
async fn head_has_the_headers_of_get_and_no_body() {
    let cluster = Cluster::of(3).start().await;
    cluster.put("cat.png", content("cat", 5000)).await;
    let mut connection = RawConnection::open(cluster.address("proxy0")).await;

    connection
        .send("HEAD /cat.png HTTP/1.1\r\nHost: test\r\n\r\n")
        .await;
    let head = connection.reply_head().await;
    connection
        .send("GET /cat.png HTTP/1.1\r\nHost: test\r\n\r\n")
        .await;
    let get = connection.reply().await;

    assert_eq!((head.status, get.status), (200, 200));
    assert_eq!(head.header("content-length"), Some("5000"));
    for name in ["content-type", "etag", "last-modified"] {
        assert!(head.header(name).is_some(), "no {name} in {head:?}");
        assert_eq!(head.header(name), get.header(name));
    }
}

#[tokio::test]
async fn files_of_awkward_sizes_read_back() {
    let cluster = Cluster::of(3).start().await;
    for size in [
        0,
        1,
        4095,
        65_535,
        65_536,
        65_537,
        262_144,
        (1 << 20) + 1,
        3 << 20,
    ] {
        let key = format!("{size}.bin");
        let body = content(&key, size);
        assert_eq!(cluster.put(&key, &body).await.copies(), 2);
        assert!(cluster.get(&key).await == body, "{key} changed");
    }
}

#[tokio::test]
async fn content_type_is_kept_or_else_follows_the_extension() {
    let cluster = Cluster::of(3).start().await;
    for (key, sent, served) in [
        ("kept.jpg", Some("image/avif"), "image/avif"),
        ("absent.png", None, "image/png"),
        ("SHOUTED.JPG", None, "image/jpeg"),
        (
            "curl.webp",
            Some("application/x-www-form-urlencoded"),
            "image/webp",
        ),
        ("generic.gif", Some("application/octet-stream"), "image/gif"),
        ("no-extension", None, "application/octet-stream"),
    ] {
        let mut upload = cluster.proxy(0).put(key, b"bytes");
        if let Some(sent) = sent {
            upload = upload.header("content-type", sent);
        }
        upload.expect(201).await;
        let reply = cluster.proxy(0).get(key).expect(200).await;
        assert_eq!(reply.header("content-type"), Some(served), "for {key}");
    }
}

#[tokio::test]
async fn validators_survive_a_failover_and_match_on_every_proxy() {
    let mut cluster = uncached(3).proxies(2).start().await;
    let key = cluster.key_with_primary("a");
    cluster.put(&key, b"cover").await;
    let before = cluster.proxy(0).get(&key).expect(200).await;
    let etag = before.header("etag").expect("an ETag");

    cluster.kill("a");

    for proxy in 0..2 {
        let after = cluster.proxy(proxy).get(&key).expect(200).await;
        assert_eq!(after.header("etag"), Some(etag));
        let revalidation = cluster.proxy(proxy).get(&key).header("if-none-match", etag);
        revalidation.expect(304).await;
        assert_eq!(
            after.header("last-modified"),
            before.header("last-modified")
        );
    }
}

#[tokio::test]
async fn a_404_is_not_remembered_by_the_proxy_or_a_cdn() {
    let cluster = Cluster::of(3).proxies(2).start().await;
    let missing = cluster.proxy(1).get("late.jpg").expect(404).await;
    let caching = missing.header("cache-control").unwrap_or("no-store");
    assert!(
        caching.contains("no-store") || caching.contains("no-cache"),
        "{missing:?}"
    );

    cluster.put("late.jpg", b"here").await;

    assert_eq!(
        cluster.proxy(1).get("late.jpg").expect(200).await.body,
        b"here"
    );
}

#[tokio::test]
async fn files_that_could_run_scripts_are_sandboxed() {
    let cluster = Cluster::of(3).start().await;
    let script = "<script>alert(1)</script>";
    cluster.put("page.html", script).await;
    cluster
        .put("logo.SVG", format!("<svg>{script}</svg>"))
        .await;
    let disguised = cluster.proxy(0).put("photo.jpg", script);
    disguised
        .header("content-type", "Text/HTML; charset=utf-8")
        .expect(201)
        .await;

    for key in ["page.html", "logo.SVG", "photo.jpg"] {
        let reply = cluster.proxy(0).get(key).expect(200).await;
        assert_eq!(reply.header("x-content-type-options"), Some("nosniff"));
        let policy = reply.header("content-security-policy").unwrap_or_default();
        assert!(
            policy.contains("sandbox") && !policy.contains("allow-scripts"),
            "{reply:?}"
        );
    }
}

#[tokio::test]
async fn unknown_methods_get_405() {
    let cluster = Cluster::of(3).start().await;

    let reply = cluster
        .proxy(0)
        .request(Method::PATCH, "/cat.png")
        .body("x")
        .send()
        .await;

    reply.assert_refusal(405);
    assert!(
        reply
            .header("allow")
            .is_some_and(|allow| allow.contains("PUT")),
        "{reply:?}"
    );
}

#[tokio::test]
async fn expect_100_continue_is_answered_at_once() {
    let cluster = Cluster::of(3).start().await;
    let headers = ["Content-Length: 4", "Expect: 100-continue"];
    let began = Instant::now();

    let mut upload = RawConnection::begin_upload(cluster.address("proxy0"), "k", &headers).await;
    assert_eq!(upload.reply().await.status, 100);
    assert!(began.elapsed() < NO_PAUSE, "took {:?}", began.elapsed());
    upload.send("meow").await;

    assert_eq!(upload.reply().await.status, 201);
    assert_eq!(cluster.get("k").await, b"meow");
}

#[tokio::test]
async fn a_chunked_upload_is_stored_whole() {
    let cluster = Cluster::of(3).start().await;
    let body = content("chunked", 1_500_000);
    let headers = ["Transfer-Encoding: chunked"];

    let mut upload = RawConnection::begin_upload(cluster.address("proxy0"), "k", &headers).await;
    for chunk in body.chunks(70_001) {
        upload
            .send([format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat())
            .await;
    }
    upload.send("0\r\n\r\n").await;

    assert_eq!(upload.reply().await.copies(), 2);
    assert!(cluster.get("k").await == body);
}

#[tokio::test]
async fn http_1_0_uploads_and_reads_with_no_pause() {
    let cluster = Cluster::of(3).start().await;
    let upload = format!(
        "PUT /old.txt HTTP/1.0\r\nAuthorization: Bearer {UPLOAD_TOKEN}\r\n\
         Content-Length: 4\r\n\r\nmeow"
    );

    for (request, status, body) in [
        (upload.as_str(), 201, ""),
        ("GET /old.txt HTTP/1.0\r\n\r\n", 200, "meow"),
    ] {
        let began = Instant::now();
        let mut connection = RawConnection::open(cluster.address("proxy0")).await;
        connection.send(request).await;
        let reply = connection.reply_head().await;
        assert_eq!(reply.status, status);
        assert_eq!(reply.header("transfer-encoding"), None);
        assert_eq!(connection.receive_until_closed().await, body.as_bytes());
        assert!(began.elapsed() < NO_PAUSE, "took {:?}", began.elapsed());
    }
}

#[tokio::test]
async fn a_connection_outlives_a_404() {
    let cluster = Cluster::of(3).start().await;
    cluster.put("here", b"yes").await;
    let mut connection = RawConnection::open(cluster.address("proxy0")).await;

    for (path, status) in [("/absent", 404), ("/here", 200)] {
        connection
            .send(format!("GET {path} HTTP/1.1\r\nHost: test\r\n\r\n"))
            .await;
        assert_eq!(connection.reply().await.status, status);
    }
}
