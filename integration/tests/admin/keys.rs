//! `GET /keys`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::{SystemTime, UNIX_EPOCH};

use http::Method;
use serde_json::{Value, json};
use thumbring_integration::{
    ADMIN_TOKEN, Client, Cluster, DiskLayout, Files, Placement, RawConnection, in_layouts, path_of,
    wait_until,
};
use thumbring_ring::Key;

use crate::begin_crawling;

const ABCD: [&str; 4] = ["a", "b", "c", "d"];

fn lines(body: &[u8]) -> Vec<Value> {
    let values = serde_json::Deserializer::from_slice(body).into_iter();
    values.map(Result::unwrap).collect()
}

/// The files by key, of a listing that must be whole and name no key twice.
fn whole(body: &[u8]) -> BTreeMap<String, Value> {
    let mut lines = lines(body);
    let last = lines.pop().unwrap();
    assert_eq!(last, json!({ "end": true, "count": lines.len() }));
    let by_key = |line: Value| (line["key"].as_str().unwrap().to_owned(), line);
    let files: BTreeMap<_, _> = lines.into_iter().map(by_key).collect();
    assert_eq!(last["count"], files.len(), "a key came twice");
    files
}

async fn fetch(cluster: &Cluster, query: &str) -> Vec<u8> {
    let admin = cluster.admin(0).client();
    let request = admin.request(Method::GET, &format!("/keys{query}"));
    let reply = request.expect(200).await;
    assert_eq!(reply.header("content-type"), Some("application/x-ndjson"));
    reply.body
}

async fn names(cluster: &Cluster, query: &str) -> Vec<String> {
    whole(&fetch(cluster, query).await).into_keys().collect()
}

fn encoded(files: &Files) -> Vec<String> {
    let live = files.iter().filter(|(_, body)| body.is_some());
    let keys: BTreeSet<_> = live.map(|(key, _)| path_of(key)[1..].to_owned()).collect();
    keys.into_iter().collect()
}

#[tokio::test]
async fn a_listing_describes_live_files_as_their_headers_do() {
    let cluster = Cluster::of(3).start().await;
    let proxy = cluster.proxy(0);
    assert_eq!(names(&cluster, "").await, [""; 0]);
    cluster.put("my cat.png", b"old").await;
    let cat = proxy.put("my cat.png", b"meow");
    let cat = cat.header("last-modified", "Sun, 09 Sep 2001 01:46:40 GMT");
    cat.expect(204).await;
    let note = proxy.put("note", b"").header("content-type", "text/x-note");
    note.header("thumbring-expires-in", "1h").expect(201).await;
    let brief = proxy.put("brief.jpg", b"x");
    brief.header("thumbring-expires-in", "1s").expect(201).await;
    cluster.put("gone.jpg", b"x").await;
    cluster.delete("gone.jpg").await;
    wait_until("the brief file has expired", async || {
        proxy.head("brief.jpg").send().await.status == 404
    })
    .await;

    let files = whole(&fetch(&cluster, "").await);

    assert_eq!(Vec::from_iter(files.keys()), ["my%20cat.png", "note"]);
    let head = proxy.head("my cat.png").expect(200).await;
    let expected = json!({
        "key": "my%20cat.png",
        "size": 4,
        "etag": head.header("etag"),
        "modified": 1_000_000_000,
        "content_type": "image/png",
    });
    assert_eq!(files["my%20cat.png"], expected);
    assert_eq!(files["note"]["content_type"], "text/x-note");
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
    let left = files["note"]["expires"].as_u64().unwrap() / 1000 - now.as_secs();
    assert!((3000..=3600).contains(&left), "{left}");
}

#[tokio::test]
async fn a_prefix_is_bytes_and_bad_requests_are_refused() {
    let cluster = Cluster::of(2).start().await;
    for path in ["/a/1", "/a+b", "/a%20b", "/A/1", "/%FF%0A", "/%FE"] {
        let request = cluster.proxy(0).request(Method::PUT, path);
        request.body("x").expect(201).await;
    }

    assert_eq!(names(&cluster, "?prefix=").await.len(), 6);
    let lower = ["a%20b", "a%2Bb", "a/1"];
    assert_eq!(names(&cluster, "?prefix=a").await, lower);
    assert_eq!(names(&cluster, "?x=1&prefix=a%2f").await, ["a/1"]);
    assert_eq!(names(&cluster, "?prefix=a+").await, ["a%2Bb"]);
    assert_eq!(names(&cluster, "?prefix=%FF").await, ["%FF%0A"]);
    assert_eq!(names(&cluster, "?prefix=z").await, [""; 0]);

    let admin = cluster.admin(0).client();
    let long = "x".repeat(1025);
    for (prefix, status) in [("%zz", 400), ("a%2", 400), ("/a", 400), (&long, 414)] {
        let request = admin.request(Method::GET, &format!("/keys?prefix={prefix}"));
        request.send().await.assert_refusal(status);
    }
    admin.delete("keys").send().await.assert_refusal(405);
    let stranger = Client::new(admin.address());
    stranger.get("keys").send().await.assert_refusal(401);
}

#[tokio::test]
async fn a_listing_is_whole_with_one_node_down_and_fails_with_two() {
    let mut cluster = Cluster::of(3).start().await;
    let mut files = cluster.fill("old", 60).await;
    cluster.kill("a");
    for number in 0..20 {
        let key = format!("old/{number}.jpg");
        cluster.delete(&key).await;
        files.remove(&key);
    }
    files.extend(cluster.fill("new", 20).await);
    assert_eq!(names(&cluster, "").await, encoded(&files));

    // It comes back with the deleted files, and without the new ones.
    cluster.restart("a").await;
    assert_eq!(names(&cluster, "").await, encoded(&files));

    cluster.wait_until_caught_up().await;
    cluster.freeze("b");
    assert_eq!(names(&cluster, "").await, encoded(&files));

    cluster.kill("c");
    let lines = lines(&fetch(&cluster, "").await);
    let error = lines.last().unwrap()["error"].as_str().unwrap();
    assert!(error.contains("node b is down"), "{error}");
    assert!(error.contains("node c is down"), "{error}");
    assert!(lines.iter().all(|line| line.get("end").is_none()));
}

in_layouts!(a_listing_fails_rather_than_leave_out_a_key_whose_only_good_copy_is_away: packed, unpacked);
async fn a_listing_fails_rather_than_leave_out_a_key_whose_only_good_copy_is_away(
    layout: DiskLayout,
) {
    let mut cluster = Cluster::of(2).layout(layout).start().await;
    let files = cluster.fill("old", 5).await;
    cluster.kill("a");
    assert!(cluster.disk("b").damage_header("old/1.jpg"));
    if layout == DiskLayout::Packed {
        // The index lists the key until a read finds the damage.
        assert_eq!(names(&cluster, "").await, encoded(&files));
        cluster.proxy(0).get("old/1.jpg").expect(503).await;
    }

    let output = cluster.run(&["export", "out"]).await;

    output.assert_failure(1, &["node b", "node a"]);
    cluster.restart("a").await;
    assert_eq!(names(&cluster, "").await, encoded(&files));
}

#[tokio::test]
async fn listings_are_whole_in_every_phase_of_a_ring_change() {
    let mut cluster = Cluster::of(3).spares(1).start().await;
    let mut files = cluster.fill("old", 150).await;
    let epoch = begin_crawling(&cluster, &["b", "c", "d"]).await;
    files.extend(cluster.fill("new", 20).await);
    cluster.wait_until_caught_up().await;
    cluster.kill("b");
    assert_eq!(names(&cluster, "").await, encoded(&files));
    cluster.restart("b").await;

    cluster.admin(0).pace(100).await;
    wait_until("the change has ended", async || {
        let ring = cluster.status().await.ring;
        assert_eq!(names(&cluster, "").await, encoded(&files));
        ring.epoch > epoch && ring.phase == "stable"
    })
    .await;
}

#[tokio::test]
async fn a_stalled_listing_carries_on_after_a_whole_ring_change() {
    let cluster = Cluster::of(3).spares(1);
    let cluster = cluster.nodes_yaml("storage: { fsync: false }");
    let cluster = cluster.start().await;
    // Lines of 3 KB, so that the listing is twice what a socket holds by default.
    let mut files = cluster.fill(&" ".repeat(1000), 3000).await;
    let mut reader = RawConnection::open(cluster.admin(0).client().address()).await;
    let request = format!("GET /keys HTTP/1.0\r\nAuthorization: Bearer {ADMIN_TOKEN}\r\n\r\n");
    reader.send(request).await;
    assert_eq!(reader.reply_head().await.status, 200);

    cluster.admin(0).pace(0).await;
    let epoch = cluster.admin(0).apply(&cluster.ring_yaml(&ABCD, "")).await;
    cluster.wait_until_stable(epoch).await;
    let is_at_end = |key: &str| Key::public(key.as_bytes()).position() >> 56 == 0xff;
    let late = Placement::key_where(is_at_end);
    cluster.put(&late, b"late").await;
    let listed = whole(&reader.receive_until_closed().await);

    // The late key shows that the walk did wait, unless this machine's sockets hold it all.
    let buffers = std::fs::read_to_string("/proc/sys/net/ipv4/tcp_wmem").unwrap();
    let largest: u64 = buffers.split_whitespace().last().unwrap().parse().unwrap();
    if largest <= 4 << 20 || listed.contains_key(&late) {
        files.insert(late, Some(Vec::new()));
    }
    assert!(listed.keys().eq(&encoded(&files)), "{} keys", listed.len());
}
