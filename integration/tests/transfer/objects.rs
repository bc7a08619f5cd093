//! S3's objects keep their exact keys, and a private one is never published without a word.

use std::collections::BTreeMap;

use http::Method;
use thumbring_integration::{Client, Cluster};

use crate::support::{assert_counts, listing};

fn names() -> Vec<String> {
    let odd = ["a//b", "a/../b", "a/", "a/b", "b", "/c", "page.html"].map(String::from);
    let long = format!("{}x/y", "long/".repeat(204));
    odd.into_iter().chain([long]).collect()
}

/// Each object has its name for its bytes. Only `b` is public.
async fn filled() -> Cluster {
    let cluster = Cluster::of(1).nodes_yaml("copies: 1").s3("").start().await;
    cluster.s3(0).create_bucket("media").await;
    for name in names() {
        let acl = if name == "b" {
            "public-read"
        } else {
            "private"
        };
        let put = cluster.s3(0).put(&format!("/media/{name}"), &name);
        let put = put.header("content-type", "application/octet-stream");
        put.header("x-amz-acl", acl).expect(200).await;
    }
    cluster
}

async fn sizes_and_types(cluster: &Cluster) -> BTreeMap<String, String> {
    let files = listing(cluster).await.into_iter();
    files
        .map(|(key, it)| (key, format!("{} {}", it["size"], it["content_type"])))
        .collect()
}

#[tokio::test]
async fn an_export_of_either_kind_restores_exact_keys_and_keeps_objects_private() {
    let (source, count) = (filled().await, names().len());
    let listed = listing(&source).await;
    assert_eq!(
        listed["media/b"]["etag"],
        "\"92eb5ffee6ae2fec3ad71c777531578f\""
    );
    assert_eq!(
        listed.values().filter(|it| it["private"] == true).count(),
        count - 1
    );
    let data = source.folder_of("a").join("data");

    for (name, flags) in [
        ("live", vec![]),
        ("data", vec!["--from-data", data.to_str().unwrap()]),
    ] {
        let folder = source.folder().join(name);
        let folder = folder.to_str().unwrap();
        let export = [&["export", folder][..], &flags].concat();
        let exported = source.run(&export).await;
        assert_counts(&exported, [count, 0, 0, 0]);
        assert!(
            exported.stderr.contains("some files are S3 objects"),
            "{exported:#?}"
        );
        assert_counts(&source.run(&export).await, [0, count, 0, 0]);
        assert_counts(&source.run(&["import", folder]).await, [0, count, 0, 0]);

        let refused = source.run(&["import", folder, "--prefix", name]).await;
        assert_counts(&refused, [1, 0, 0, count - 1]);
        assert!(refused.stderr.contains("--publish-private"), "{refused:#?}");
        source
            .assert_missing(&format!("{name}/media/page.html"))
            .await;

        let target = Cluster::of(1).nodes_yaml("copies: 1").s3("").start().await;
        target.s3(0).create_bucket("media").await;
        assert_counts(&target.run(&["import", folder]).await, [count, 0, 0, 0]);
        for name in names() {
            let target_path = format!("/media/{name}");
            assert_eq!(
                target.s3(0).get(&target_path).expect(200).await.text(),
                name
            );
            target.s3(0).anonymous().get(&target_path).expect(403).await;
        }
        let mut expected = sizes_and_types(&source).await;
        expected.retain(|key, _| key.starts_with("media/"));
        assert_eq!(sizes_and_types(&target).await, expected);

        let published = ["import", folder, "--prefix", "open", "--publish-private"];
        assert_counts(&target.run(&published).await, [count, 0, 0, 0]);
        assert_eq!(target.get("open/media/page.html").await, b"page.html");
        source.delete(&format!("{name}/media/b")).await;
    }
}

#[tokio::test]
async fn an_exact_target_needs_the_operators_token_and_a_key() {
    let cluster = filled().await;
    let (operator, target) = (cluster.proxy(0), "/?thumbring-key=media/b");

    let reply = operator.request(Method::GET, target).expect(200).await;
    assert_eq!(reply.text(), "b");
    assert!(reply.header("cache-control").unwrap().contains("private"));
    for method in [Method::GET, Method::PUT] {
        Client::new(operator.address())
            .request(method, target)
            .expect(401)
            .await;
    }
    operator.request(Method::DELETE, target).expect(405).await;
    operator
        .request(Method::GET, "/?thumbring-key=none")
        .expect(404)
        .await;
    for bad in ["", "%zz"] {
        let request = operator.request(Method::GET, &format!("/?thumbring-key={bad}"));
        request.expect(400).await;
    }
}
