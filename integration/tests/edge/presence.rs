//! A proxy with an origin and no nodes: a point of presence that obeys the origin's `Cache-Control`.

use std::time::{Duration, Instant};

use http::Method;
use thumbring_integration::{content, throughout, wait_until};

use crate::mock::Origin;
use crate::proxy::Proxy;
use crate::support::{KIB, MIB, assert_read};

async fn start() -> (Origin, Proxy) {
    let origin = Origin::start().await;
    let yaml = format!("{}\ncache: {{ max_file: 1MiB }}", origin.setting());
    (origin, Proxy::start(&yaml).await)
}

#[tokio::test]
async fn file_is_kept_for_its_max_age() {
    let (origin, proxy) = start().await;
    origin.file("/file", &["Cache-Control: max-age=2"], "old");
    let began = Instant::now();
    assert_read(&proxy.client, "file", "old", "MISS").await;
    origin.file("/file", &[], "new");

    let hit = assert_read(&proxy.client, "file", "old", "HIT").await;
    wait_until("the new file is served", async || {
        proxy.client.get("file").expect(200).await.body == b"new"
    })
    .await;

    assert!(began.elapsed() >= Duration::from_secs(2));
    assert_eq!(hit.header("cache-control"), Some("max-age=2"));
    assert!(hit.header("age").is_some());
    assert_eq!(origin.requests("/file").len(), 2);
}

#[tokio::test]
async fn no_store_and_private_are_not_kept() {
    let (origin, proxy) = start().await;
    for (key, control) in [("a", "no-store"), ("b", "private, max-age=60")] {
        for body in ["first", "second"] {
            origin.file(
                &format!("/{key}"),
                &[&format!("Cache-Control: {control}")],
                body,
            );

            let reply = assert_read(&proxy.client, key, body, "MISS").await;

            assert_eq!(reply.header("cache-control"), Some(control));
        }
    }
}

#[tokio::test]
async fn no_cache_is_revalidated_at_each_read() {
    let (origin, proxy) = start().await;
    origin.file("/file", &["Cache-Control: no-cache", r#"ETag: "1""#], "old");
    assert_read(&proxy.client, "file", "old", "MISS").await;

    assert_read(&proxy.client, "file", "old", "HIT").await;
    assert_read(&proxy.client, "file", "old", "HIT").await;

    let requests = origin.requests("/file");
    assert_eq!(requests.len(), 3);
    assert!(
        requests[2].contains(r#"if-none-match: "1""#),
        "{requests:?}"
    );
    origin.file("/file", &["Cache-Control: no-cache", r#"ETag: "2""#], "new");
    assert_read(&proxy.client, "file", "new", "MISS").await;
    origin.status("/file", 404);
    proxy.client.get("file").expect(404).await;
}

#[tokio::test]
async fn stale_file_is_served_while_the_origin_fails_unless_it_forbade_that() {
    let (mut origin, proxy) = start().await;
    let client = &proxy.client;
    origin.file("/lenient", &["Cache-Control: max-age=0"], "stale");
    origin.file(
        "/strict",
        &["Cache-Control: max-age=0, must-revalidate"],
        "stale",
    );
    for key in ["lenient", "strict"] {
        assert_read(client, key, "stale", "MISS").await;
    }

    origin.status("/lenient", 500);
    assert_read(client, "lenient", "stale", "HIT").await;
    origin.stop().await;

    throughout(Duration::from_millis(1200), async || {
        assert_read(client, "lenient", "stale", "HIT").await;
        client.get("strict").send().await.assert_refusal(502);
    })
    .await;
}

#[tokio::test]
async fn chunked_reply_is_kept_if_it_fits() {
    let (origin, proxy) = start().await;
    for (key, length, second) in [("small", 300 * KIB, "HIT"), ("large", 2 * MIB, "MISS")] {
        let body = content(key, length);
        origin.chunked(&format!("/{key}"), &body);

        assert_read(&proxy.client, key, &body, "MISS").await;
        assert_read(&proxy.client, key, &body, second).await;
    }
}

#[tokio::test]
async fn reply_cut_short_is_not_kept() {
    let (origin, proxy) = start().await;
    origin.cut_short();
    for key in ["with-length", "in-chunks"] {
        proxy.client.get(key).send().await.assert_refusal(502);

        origin.file(&format!("/{key}"), &[], "whole");

        assert_read(&proxy.client, key, "whole", "MISS").await;
    }
}

#[tokio::test]
async fn ranges_are_cut_from_kept_and_passing_files() {
    let (origin, proxy) = start().await;
    for (key, length) in [("kept", 100 * KIB), ("passing", 2 * MIB)] {
        let body = content(key, length);
        origin.file(&format!("/{key}"), &[], &body);
        let ask = |range| proxy.client.get(key).header("range", range);

        let middle = ask("bytes=70000-70009").expect(206).await;
        let end = ask("bytes=-5").expect(206).await;

        assert_eq!(middle.body, body[70_000..70_010]);
        let range = format!("bytes 70000-70009/{length}");
        assert_eq!(middle.header("content-range"), Some(&*range));
        assert_eq!(end.body, body[length - 5..]);
        ask("bytes=9999999-").expect(416).await;
    }
    assert_eq!(origin.requests("/kept").len(), 1);
}

#[tokio::test]
async fn writes_are_refused_and_never_reach_the_origin() {
    let (origin, proxy) = start().await;

    for (method, path) in [
        (Method::PUT, "/a"),
        (Method::DELETE, "/a"),
        (Method::POST, "/a/"),
    ] {
        let reply = proxy.client.request(method, path).send().await;
        reply.assert_refusal(405);
        assert_eq!(reply.header("allow"), Some("GET, HEAD"));
    }

    assert_eq!(origin.connections(), 0);
}

#[tokio::test]
async fn a_revalidation_that_says_no_store_ends_the_keeping() {
    let (origin, proxy) = start().await;
    origin.file(
        "/file",
        &["Cache-Control: max-age=0", r#"ETag: "1""#],
        "old",
    );
    assert_read(&proxy.client, "file", "old", "MISS").await;
    origin.raw("/file", 304, &["Cache-Control: no-store, max-age=600"], "");
    assert_read(&proxy.client, "file", "old", "MISS").await;

    origin.file("/file", &[], "new");

    assert_read(&proxy.client, "file", "new", "MISS").await;
}

#[tokio::test]
async fn only_a_permanent_redirect_s_file_is_kept() {
    let (origin, proxy) = start().await;
    origin.file("/target", &["Cache-Control: max-age=600"], "file");
    origin.raw("/moved", 301, &["Location: /target"], "");
    origin.redirect("/found", "/moved");

    for (key, second, control) in [
        ("moved", "HIT", "max-age=600"),
        ("found", "MISS", "no-store"),
    ] {
        assert_read(&proxy.client, key, "file", "MISS").await;
        let reply = assert_read(&proxy.client, key, "file", second).await;
        assert_eq!(reply.header("cache-control"), Some(control));
    }
}
