//! Replies that are wrong for a moment, or right for one client only, and so are never stored.

use super::{assert_nothing_stored, create, in_front_of};
use crate::mock::Origin;
use crate::support::assert_read;

#[tokio::test]
async fn a_placeholder_is_passed_on_and_leaves_its_key_free() {
    let (origin, elsewhere) = (Origin::start().await, Origin::start().await);
    origin.file("/none.png", &["Cache-Control: max-age=86400"], "none");
    origin.redirect("/found.jpg", "/none.png");
    origin.redirect("/relative.jpg", "none.png");
    origin.raw("/moved.jpg", 301, &["Location: /none.png"], "");
    origin.file("/unkept.jpg", &["Cache-Control: no-store"], "none");
    origin.file("/page.jpg", &["Content-Type: text/html"], "none");
    origin.redirect("/away.jpg", &format!("{}/none.png", elsewhere.url()));
    let for_a_year = "paths: [{ prefix: /, cache_control: max-age=31536000, \
                      headers: { CDN-Cache-Control: max-age=31536000 } }]";
    let cluster = in_front_of(&origin).proxy_yaml(for_a_year).start().await;
    let keys = [
        "found.jpg",
        "relative.jpg",
        "moved.jpg",
        "unkept.jpg",
        "page.jpg",
    ];

    for key in keys.repeat(2) {
        let reply = assert_read(cluster.proxy(0), key, "none", "MISS").await;
        assert_eq!(reply.header("cache-control"), Some("no-store"), "{key}");
        assert_eq!(reply.header("cdn-cache-control"), None, "{key}");
    }
    assert_nothing_stored(&cluster).await;

    for key in keys.into_iter().chain(["away.jpg"]) {
        let replacement = cluster.proxy(0).put(key, "new").header("if-match", "*");
        replacement.expect(412).await;
        create(&cluster, key).expect(201).await;
        assert_eq!(cluster.get(key).await, b"new");
    }
    origin.redirect("/never.jpg", "/none.png");
    cluster.proxy(0).delete("never.jpg").expect(404).await;
    assert_eq!(elsewhere.connections(), 0);
}

#[tokio::test]
async fn a_doubtful_file_is_passed_on_and_keeps_its_key_taken() {
    let origin = Origin::start().await;
    origin.file("/private", &["Cache-Control: private"], "old");
    origin.file("/cookie", &["Set-Cookie: session=1"], "old");
    origin.file("/varying", &["Vary: Accept, *"], "old");
    origin.file("/encoded", &["Content-Encoding: gzip"], "old");
    origin.raw("/open-ended", 200, &[], "old");
    let cluster = in_front_of(&origin).start().await;
    let keys = ["private", "cookie", "varying", "encoded", "open-ended"];

    for key in keys {
        let reply = assert_read(cluster.proxy(0), key, "old", "MISS").await;
        assert_eq!(reply.header("set-cookie"), None);
        create(&cluster, key).expect(412).await;
    }

    assert_nothing_stored(&cluster).await;
    for key in keys {
        origin.file(&format!("/{key}"), &[], "right");
        assert_eq!(cluster.get(key).await, b"right");
    }
}

#[tokio::test]
async fn what_is_not_the_whole_file_is_neither_served_nor_stored() {
    let origin = Origin::start().await;
    let part = ["Content-Range: bytes 0-3/100", "Content-Length: 4"];
    origin.raw("/partial", 206, &part, "half");
    origin.raw("/mislabelled", 200, &part, "half");
    origin.raw("/no-content", 204, &[], "");
    origin.status("/unasked", 304);
    origin.file("/delegated", &["X-Accel-Redirect: /real"], "");
    let coded = ["Transfer-Encoding: gzip, chunked"];
    origin.raw("/coded", 200, &coded, "1\r\nx\r\n0\r\n\r\n");
    // Nobody can tell whether there is a file at its new home.
    origin.redirect("/rehoused", "https://bucket.invalid/files/rehoused");
    let cluster = in_front_of(&origin).start().await;

    for key in [
        "partial",
        "mislabelled",
        "no-content",
        "unasked",
        "delegated",
        "coded",
        "rehoused",
    ] {
        cluster.proxy(0).get(key).send().await.assert_refusal(502);
        create(&cluster, key).send().await.assert_refusal(502);
    }

    assert_nothing_stored(&cluster).await;
}

#[tokio::test]
async fn a_create_only_upload_takes_a_key_that_the_origin_refuses() {
    let origin = Origin::start().await;
    origin.file("/taken", &[], "old");
    let cluster = in_front_of(&origin).start().await;

    for status in [403, 401] {
        let key = status.to_string();
        origin.status(&format!("/{key}"), status);
        cluster.proxy(0).get(&key).expect(403).await;

        create(&cluster, &key).expect(201).await;

        assert_eq!(cluster.get(&key).await, b"new");
        create(&cluster, &key).expect(412).await;
    }
    create(&cluster, "taken").expect(412).await;
}
