//! One file of each kind that an upgrade must carry over, and how a proxy serves them.

use std::collections::BTreeMap;
use std::time::Duration;

use serde_json::{Value, json};
use thumbring_integration::{Builder, Client, Cluster, GIF};

const TEMPLATE: &str = "canvas: { width: 8, height: 8 }\nlayers: [{ picture: requested }]\n";
const PRIVATE: &str = "invoices/7.txt";
const DELETED: &str = "deleted.txt";
const EXPIRED: &str = "expired.txt";
const HEADERS: [&str; 3] = ["etag", "last-modified", "content-type"];

/// By key, the headers that a read returns.
pub type Headers = BTreeMap<String, Value>;

pub fn cluster() -> Builder {
    Cluster::of(3).proxy_yaml("paths: [{ prefix: /invoices/, private: true }]")
}

/// Each file that is to stay: its key, its body, and a header of its upload.
fn live() -> [(&'static str, Vec<u8>, [&'static str; 2]); 7] {
    let plain = ["accept", "*/*"];
    [
        ("pixel.gif", GIF.into(), plain),
        ("albums/caf\u{e9} 1.txt", b"overwritten".into(), plain),
        ("empty", Vec::new(), plain),
        ("two-blocks.txt", b"0123456789\n".repeat(6000), plain),
        ("typed", b"{}".into(), ["content-type", "application/json"]),
        (
            "expiring.txt",
            b"for now".into(),
            ["thumbring-expires-in", "18000d"],
        ),
        (PRIVATE, b"Invoice 7".into(), plain),
    ]
}

/// Returns once the file that expires soon has expired.
pub async fn store(cluster: &Cluster) {
    let proxy = cluster.proxy(0);
    let short_lived = proxy
        .put(EXPIRED, "gone")
        .header("thumbring-expires-in", "1s");
    short_lived.expect(201).await;
    cluster.put(live()[1].0, "first").await;
    for (key, body, [name, value]) in live() {
        let reply = proxy.put(key, body).header(name, value).send().await;
        assert_eq!(reply.copies(), 2, "{key}");
    }
    cluster.put(DELETED, "gone").await;
    cluster.delete(DELETED).await;
    let admin = cluster.admin(0).client();
    admin.put("templates/card", TEMPLATE).expect(201).await;
    tokio::time::sleep(Duration::from_secs(1)).await;
}

/// Asserts that each sample is served as it should be, and returns the headers.
pub async fn read(cluster: &Cluster) -> Headers {
    let (proxy, mut headers) = (cluster.proxy(0), Headers::new());
    for (key, body, _) in live() {
        let reply = proxy.get(key).expect(200).await;
        assert!(reply.body == body, "{key} differs");
        let found = BTreeMap::from(HEADERS.map(|name| (name, reply.header(name))));
        headers.insert(key.to_owned(), json!(found));
    }
    cluster.assert_missing(DELETED).await;
    cluster.assert_missing(EXPIRED).await;
    Client::new(proxy.address()).get(PRIVATE).expect(401).await;
    let template = cluster.admin(0).client().get("templates/card");
    assert_eq!(template.expect(200).await.text(), TEMPLATE);
    headers
}

/// The keys as `thumbring list --json` gives them, with their sizes, times, types and expiry.
pub async fn listing(cluster: &Cluster) -> Vec<Value> {
    let listed = cluster.run(&["list", "--json"]).await.success();
    let is_sample = |line: &&str| !line.contains("\"load/");
    let mut lines: Vec<_> = listed.lines().filter(is_sample).collect();
    lines.sort_unstable();
    let parse = |line| serde_json::from_str(line).expect("JSON");
    lines.into_iter().map(parse).collect()
}
