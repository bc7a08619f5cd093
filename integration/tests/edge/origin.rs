//! A cluster that fills itself from the server that it replaces.

mod bodies;
mod buckets;
mod distrust;
mod loops;
mod redirects;

use std::time::Duration;

use http::Method;
use thumbring_integration::{
    Builder, Cluster, Request, UPLOAD_TOKEN, content, throughout, wait_until,
};

use crate::mock::Origin;
use crate::proxy::Proxy;
use crate::support::{KIB, MIB, assert_read, current};

const MODIFIED: &str = "Tue, 15 Nov 1994 08:12:31 GMT";

fn in_front_of(origin: &Origin) -> Builder {
    Cluster::of(2).proxy_yaml(&origin.setting())
}

async fn assert_nothing_stored(cluster: &Cluster) {
    for node in cluster.status().await.nodes {
        assert_eq!(
            (node.files, node.tombstones),
            (Some(0), Some(0)),
            "{node:?}"
        );
    }
}

fn create(cluster: &Cluster, key: &str) -> Request {
    let upload = cluster.proxy(0).put(key, "new");
    upload.header("if-none-match", "*")
}

#[tokio::test]
async fn fetched_file_is_stored_with_its_type_and_time() {
    let mut origin = Origin::start().await;
    let (body, modified) = (content("old", MIB), format!("Last-Modified: {MODIFIED}"));
    let headers = ["Content-Type: image/x-old", &modified];
    origin.file("/old%20cat.png", &headers, &body);
    origin.chunked("/chunked", &body);
    let cluster = in_front_of(&origin).proxies(2).start().await;

    let first = assert_read(cluster.proxy(0), "old cat.png", &body, "MISS").await;
    assert_read(cluster.proxy(0), "chunked", &body, "MISS").await;
    origin.stop().await;
    let second = assert_read(cluster.proxy(1), "old cat.png", &body, "MISS").await;

    for reply in [&first, &second] {
        assert_eq!(reply.header("content-type"), Some("image/x-old"));
        assert_eq!(reply.header("last-modified"), Some(MODIFIED));
    }
    assert_eq!(first.header("etag"), second.header("etag"));
    assert_eq!(origin.requests("/old%20cat.png").len(), 1);
    for disk in [cluster.disk("a"), cluster.disk("b")] {
        assert!(disk.holds("old cat.png", &body) && disk.holds("chunked", &body));
    }
}

#[tokio::test]
async fn a_fill_goes_to_the_primary_first_however_small_it_is() {
    let origin = Origin::start().await;
    let cluster = in_front_of(&origin).start().await;
    let key = cluster.key_with_primary("a");
    origin.file(&format!("/{key}"), &[], "old");

    assert_eq!(cluster.get(&key).await, b"old");

    wait_until("b has it", async || cluster.disk("b").holds(&key, "old")).await;
    for (id, from_the_proxy) in [("a", 1), ("b", 0)] {
        let metrics = cluster.metrics(id).await;
        assert_eq!(metrics.total("thumbring_node_writes_total"), from_the_proxy);
    }
}

#[tokio::test]
async fn uploads_and_deletes_beat_the_origin() {
    let origin = Origin::start().await;
    let cluster = in_front_of(&origin).start().await;
    for fetched_first in [true, false] {
        let keys = ["replaced", "deleted"].map(|name| format!("{name}-{fetched_first}"));
        for key in &keys {
            origin.file(&format!("/{key}"), &[], "old");
            if fetched_first {
                assert_eq!(cluster.get(key).await, b"old");
            }
        }

        cluster.put(&keys[0], b"new").await;
        cluster.delete(&keys[1]).await;

        assert_eq!(cluster.get(&keys[0]).await, b"new");
        cluster.assert_missing(&keys[1]).await;
    }
}

#[tokio::test]
async fn uploads_and_deletes_beat_a_fetch_under_way() {
    let origin = Origin::start().await;
    let cluster = in_front_of(&origin).proxies(2).start().await;
    let cases = [
        (0, Some(&b"new"[..])),
        (0, None),
        (1, Some(b"new")),
        (1, None),
    ];
    for (number, (reader, after)) in cases.into_iter().enumerate() {
        let (key, path) = (number.to_string(), format!("/{number}"));
        origin.file(&path, &[], "old");
        origin.hold(true);
        let fetch = tokio::spawn(cluster.proxy(reader).get(&key).send());
        wait_until("the origin is asked", async || {
            !origin.requests(&path).is_empty()
        })
        .await;

        match after {
            Some(body) => cluster.put(&key, body).await,
            None => cluster.delete(&key).await,
        };
        origin.hold(false);
        let raced = fetch.await.expect("a reply");

        assert!(matches!(raced.status, 200 | 404), "{raced:?}");
        for index in 0..2 {
            assert_eq!(current(cluster.proxy(index), &key).await.as_deref(), after);
        }
        for id in cluster.nodes() {
            let stored = cluster.disk(&id).find(&key).expect("a file or a tombstone");
            assert_eq!(stored.body.as_deref(), after);
        }
    }
}

#[tokio::test]
async fn tombstones_of_deletes_and_expiries_are_never_collected() {
    let origin = Origin::start().await;
    let keys = ["deleted", "expired"];
    origin.file("/deleted", &[], "old");
    origin.file("/expired", &[], "old");
    let repair = "repair: { compare_every: 1s, scrub_every: 1s, keep_tombstones: 1s }";
    let cluster = Cluster::of(2).nodes_yaml(repair).start().await;
    // A proxy with no origin writes an ordinary tombstone, whose end shows that collection has run.
    let with_origin = Proxy::start(&format!(
        "{}\nnodes: {}\nuploads: {{ token: {UPLOAD_TOKEN} }}",
        origin.setting(),
        cluster.folder_of("proxy0").join("nodes.yaml").display(),
    ))
    .await;
    let proxy = &with_origin.client;
    wait_until("the proxy has the ring", async || {
        proxy.delete("deleted").send().await.status == 204
    })
    .await;
    let upload = proxy.put("expired", b"brief");
    let upload = upload.header("thumbring-expires-in", "1s");
    upload.expect(201).await;
    let disks = [cluster.disk("a"), cluster.disk("b")];
    let swept = async || disks.iter().all(|disk| disk.holds_tombstone("expired"));
    wait_until("the expired file is swept", swept).await;

    cluster.proxy(0).delete("ordinary").expect(404).await;
    let collected = async || disks.iter().all(|disk| disk.find("ordinary").is_none());
    wait_until("a later tombstone is collected", collected).await;

    throughout(Duration::from_secs(1), async || {
        for key in keys {
            assert!(disks.iter().all(|disk| disk.holds_tombstone(key)), "{key}");
            proxy.get(key).expect(404).await;
        }
    })
    .await;
    assert!(origin.requests("/deleted").is_empty() && origin.requests("/expired").is_empty());
}

#[tokio::test]
async fn file_over_max_size_passes_through() {
    let origin = Origin::start().await;
    let body = content("large", 300 * KIB);
    origin.file("/with-length", &[], &body);
    origin.chunked("/in-chunks", &body);
    let builder = in_front_of(&origin).uploads("max_size: 100KiB");
    let cluster = builder.start().await;

    for key in ["with-length", "in-chunks"] {
        assert_read(cluster.proxy(0), key, &body, "MISS").await;
    }

    assert_nothing_stored(&cluster).await;
}

#[tokio::test]
async fn reply_cut_short_stores_nothing() {
    let origin = Origin::start().await;
    origin.cut_short();
    let cluster = in_front_of(&origin).start().await;

    for key in ["with-length", "in-chunks"] {
        cluster.proxy(0).get(key).send().await.assert_refusal(502);
    }

    assert_nothing_stored(&cluster).await;
    origin.file("/with-length", &[], "whole");
    assert_eq!(cluster.get("with-length").await, b"whole");
}

#[tokio::test]
async fn only_a_missing_file_is_a_404() {
    let mut origin = Origin::start().await;
    let cluster = in_front_of(&origin).start().await;
    let cases = [
        (404, 404),
        (410, 404),
        (403, 403),
        (429, 502),
        (500, 502),
        (503, 502),
    ];

    for (given, passed_on) in cases {
        origin.status("/file", given);
        let reply = cluster.proxy(0).get("file").send().await;
        reply.assert_refusal(passed_on);
        assert_eq!(reply.header("cache-control"), Some("no-store"));
    }
    origin.stop().await;

    cluster
        .proxy(0)
        .get("file")
        .send()
        .await
        .assert_refusal(502);
    assert_nothing_stored(&cluster).await;
}

#[tokio::test]
async fn redirects_are_followed_only_within_the_origin() {
    let (origin, elsewhere) = (Origin::start().await, Origin::start().await);
    origin.file("/target", &[], "moved");
    elsewhere.file("/target", &[], "foreign");
    let foreign = format!("{}/target", elsewhere.url());
    origin.redirect("/by-path", "/target");
    origin.redirect("/by-url", &format!("{}/target", origin.url()));
    origin.redirect("/away", &foreign);
    origin.redirect("/away-with-no-scheme", foreign.trim_start_matches("http:"));
    origin.redirect("/away-in-two-steps", "/away");
    origin.redirect("/loop", "/loop");
    let cluster = in_front_of(&origin).start().await;

    for key in ["by-path", "by-url"] {
        assert_eq!(cluster.get(key).await, b"moved");
    }
    for key in ["away", "away-with-no-scheme", "away-in-two-steps", "loop"] {
        cluster.proxy(0).get(key).send().await.assert_refusal(502);
    }

    assert_eq!(elsewhere.connections(), 0);
}

#[tokio::test]
async fn origin_is_told_nothing_but_the_key() {
    let origin = Origin::start().await;
    origin.file("/file", &[], "0123456789");
    let cluster = in_front_of(&origin).start().await;
    let mut request = cluster.proxy(0).request(Method::GET, "/file?personal=1");
    for name in [
        "cookie",
        "referer",
        "user-agent",
        "accept-encoding",
        "thumbring-fallback-for",
    ] {
        request = request.header(name, "personal");
    }

    let reply = request.header("range", "bytes=2-4").expect(206).await;

    assert_eq!(reply.body, b"234");
    let [asked] = &origin.requests("/file")[..] else {
        panic!("the origin was not asked exactly once");
    };
    for word in ["personal", "range", "authorization", UPLOAD_TOKEN] {
        assert!(!asked.contains(word), "{word} was passed on: {asked}");
    }
}
