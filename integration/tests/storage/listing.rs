//! Listing by name: a node's pages, and `GET /keys` with a prefix.

use futures_util::{StreamExt, stream};
use http::Method;
use serde_json::Value;
use thumbring_integration::Cluster;
use thumbring_protocol::names::{ListNames, Scope};
use thumbring_ring::Key;

use crate::support::call;

/// The keys of a listing that must be complete, in the order in which they came.
async fn list(cluster: &Cluster, prefix: &str) -> Vec<String> {
    let admin = cluster.admin(0).client();
    let request = admin.request(Method::GET, &format!("/keys?prefix={prefix}"));
    let text = request.expect(200).await.text();
    let lines = serde_json::Deserializer::from_str(&text).into_iter();
    let mut lines: Vec<Value> = lines.map(Result::unwrap).collect();
    assert_eq!(lines.pop().unwrap()["count"], lines.len(), "{text}");
    let key = |line: &Value| line["key"].as_str().unwrap().to_owned();
    lines.iter().map(key).collect()
}

#[tokio::test]
async fn a_node_pages_through_names_in_byte_order() {
    let cluster = Cluster::of(1).nodes_yaml("copies: 1").start().await;
    for key in ["b/2", "a", "b/10", "b/1", "b0", "b/1/x"] {
        cluster.put(key, b"x").await;
    }
    cluster.delete("b/10").await;
    let page = async |from: &str, limit| {
        let ask = ListNames::new(Scope::new(Key::public(b"b/")), from.into(), limit);
        let page = call(&cluster, "a", &ask).await.unwrap();
        let names = page.entries.iter().map(|it| it.key.encoded_name());
        let names: Vec<_> = names.map(|name| name.to_string()).collect();
        (names.join(" "), page.is_cut_short)
    };

    let all = ("b/1 b/1/x b/10 b/2".into(), false);
    assert_eq!(page("", usize::MAX).await, all);
    assert_eq!(page("b/1", 4).await, all);
    let middle = ("b/1/x b/10".into(), true);
    assert_eq!(page("b/1\0", 2).await, middle);
    assert_eq!(page("b/", 0).await, ("b/1".into(), true));
    assert_eq!(page("b/2\0", 9).await, ("".into(), false));
}

#[tokio::test]
async fn a_prefix_listing_merges_many_pages_with_a_node_down_or_behind() {
    let cluster = Cluster::of(3).nodes_yaml("storage: { fsync: false }");
    let mut cluster = cluster.start().await;
    let mut keys: Vec<_> = (0..2500).map(|n| format!("many/{n}")).collect();
    let put = async |key: &String| drop(cluster.put(key, b"x").await);
    stream::iter(&keys).for_each_concurrent(16, put).await;
    cluster.put("rare/1", b"x").await;
    cluster.kill("c");
    for key in keys.drain(..30) {
        cluster.delete(&key).await;
    }
    keys.sort();

    // Only a listing by name gives this order.
    assert!(list(&cluster, "many/").await == keys);
    assert_eq!(list(&cluster, "rare").await, ["rare/1"]);

    // It comes back with the deleted files.
    cluster.restart("c").await;
    let mut listed = list(&cluster, "many/").await;
    listed.sort();
    assert!(listed == keys);
}
