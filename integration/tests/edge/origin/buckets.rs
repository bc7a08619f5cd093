//! The origin opens no bucket, and no bucket hides the origin's files.

use thumbring_integration::Client;

use super::in_front_of;
use crate::mock::Origin;

#[tokio::test]
async fn the_origin_is_never_asked_for_a_key_that_no_path_leads_to() {
    let origin = Origin::start().await;
    let odd = ["../vault/a", "x/../../vault/a", "./a", "/a", "folder/"];
    for name in odd.into_iter().chain(["a"]) {
        origin.file(&format!("/open/{name}"), &[], "from the origin");
    }
    let credential = "credentials: [{ id: main, secret: main-secret-for-tests, \
                      allow: { /open/: [read, write] } }]";
    let builder = in_front_of(&origin).s3("buckets: { vault: {}, open: { public: true } }");
    let cluster = builder.proxy_yaml(credential).start().await;
    let (s3, anyone) = (cluster.s3(0), cluster.s3(0).anonymous());

    anyone.get("/open/a").expect(200).await;
    anyone
        .get("/open/%2e%2e/vault/a")
        .refused(404, "NoSuchKey")
        .await;
    for path in odd.map(|name| format!("/open/{name}")) {
        anyone.get(&path).refused(404, "NoSuchKey").await;
        let copy = s3.put("/open/copy", "").header("x-amz-copy-source", &path);
        copy.refused(404, "NoSuchKey").await;
        let create = s3.put(&path, "own").header("if-none-match", "*");
        create.expect(200).await;
        assert_eq!(anyone.get(&path).expect(200).await.body, b"own");
        assert!(origin.requests(&path).is_empty(), "{path}");
    }
}

#[tokio::test]
async fn neither_a_fill_nor_a_redirect_serves_a_private_object() {
    let origin = Origin::start().await;
    for path in ["/vault/old", "/vault/unread", "/open/old"] {
        origin.file(path, &[], "from the origin");
    }
    for name in ["old", "unread", "new", "shown"] {
        origin.redirect(&format!("/to-{name}"), &format!("/vault/{name}"));
    }
    let buckets = "buckets: { vault: {}, open: { public: true } }";
    let credential = "credentials: [{ id: main, secret: main-secret-for-tests, \
                      create_buckets: true, allow: { /vault/: [read, write] } }]";
    let builder = in_front_of(&origin).s3(buckets).proxy_yaml(credential);
    let cluster = builder.start().await;
    let (s3, anyone) = (cluster.s3(0), Client::new(cluster.proxy(0).address()));
    s3.put("/vault/new", "secret").expect(200).await;
    let shown = s3
        .put("/vault/shown", "meow")
        .header("x-amz-acl", "public-read");
    shown.expect(200).await;

    for _ in ["filled", "cached"] {
        anyone.get("vault/old").expect(401).await;
        anyone.get("open/old").expect(200).await;
    }
    assert_eq!(
        s3.get("/vault/old").expect(200).await.body,
        b"from the origin"
    );
    for key in ["to-old", "to-unread", "to-new"] {
        anyone.get(key).send().await.assert_refusal(403);
    }
    assert!(origin.requests("/vault/unread").is_empty());
    assert_eq!(anyone.get("to-shown").expect(200).await.body, b"meow");

    let refused = s3.put("/media", "").send().await;
    assert!(refused.status >= 400 && refused.text().contains("the origin may have"));
}
