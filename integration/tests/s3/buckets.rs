//! Buckets, their settings, and the pages of their listings.

use http::Method;
use thumbring_integration::{Client, Cluster, S3_OTHER};

use crate::support::{put_document, with_bucket};

#[tokio::test]
async fn a_bucket_belongs_to_its_creator_and_goes_only_when_empty() {
    let (_cluster, s3) = with_bucket().await;
    let (other, anyone) = (s3.signing_as(S3_OTHER), s3.anonymous());
    s3.put("/media/a", "").expect(200).await;

    s3.put("/media", "").expect(200).await;
    let elsewhere = "<CreateBucketConfiguration><LocationConstraint>eu-west-1\
                     </LocationConstraint></CreateBucketConfiguration>";
    let again = s3.put("/media", elsewhere);
    again.refused(409, "BucketAlreadyOwnedByYou").await;
    let taken = other.put("/media", "");
    taken.refused(409, "BucketAlreadyExists").await;
    s3.put("/No_Good", "")
        .refused(400, "InvalidBucketName")
        .await;
    anyone.put("/new", "").refused(403, "AccessDenied").await;
    for request in [other.get("/media"), other.delete("/media"), anyone.get("/")] {
        request.refused(403, "AccessDenied").await;
    }
    assert_eq!(s3.get("/").expect(200).await.xml("Name"), ["media"]);
    assert_eq!(other.get("/").expect(200).await.xml("Name"), [""; 0]);
    for target in ["/media/", "/media/?location", "/media?versioning"] {
        s3.get(target).expect(200).await;
    }
    let lock = s3.get("/media?object-lock");
    lock.refused(404, "ObjectLockConfigurationNotFoundError")
        .await;

    s3.delete("/media").refused(409, "BucketNotEmpty").await;
    s3.delete("/media/a").expect(204).await;
    s3.delete("/media").expect(204).await;
    s3.head("/media").expect(404).await;
    s3.put("/media/a", "").refused(404, "NoSuchBucket").await;
}

#[tokio::test]
async fn each_kind_of_listing_pages_through_keys_and_folders() {
    let (_cluster, s3) = with_bucket().await;
    for key in ["a", "b/", "b/1", "b/b/2", "c%20d"] {
        s3.put(&format!("/media/{key}"), "x").expect(200).await;
    }
    let list = async |query: &str| s3.get(&format!("/media?{query}")).expect(200).await;

    let page = list("list-type=2&delimiter=/&max-keys=2").await;
    assert_eq!(page.xml("Key"), ["a"]);
    assert_eq!(page.xml("CommonPrefixes"), ["<Prefix>b/</Prefix>"]);
    assert_eq!(page.xml("KeyCount"), ["2"]);
    let token = page.xml("NextContinuationToken").remove(0);
    let token = &thumbring_integration::path_of(&token)[1..];
    let page = list(&format!(
        "list-type=2&delimiter=/&continuation-token={token}"
    ))
    .await;
    assert_eq!(page.xml("Key"), ["c d"]);
    assert_eq!(page.xml("IsTruncated"), ["false"]);

    let page = list("prefix=b/&delimiter=/&marker=a").await;
    assert_eq!(page.xml("Key"), ["b/", "b/1"]);
    assert_eq!(page.xml("CommonPrefixes"), ["<Prefix>b/b/</Prefix>"]);
    let page = list("delimiter=&prefix=c&encoding-type=url").await;
    assert_eq!(page.xml("Key"), ["c%20d"]);
    assert_eq!(list("versions&prefix=a").await.xml("VersionId"), ["null"]);
}

#[tokio::test]
async fn a_listing_pages_past_names_that_are_not_utf_8() {
    let reader =
        "credentials: [{ id: main, secret: main-secret-for-tests, allow: { /old/: list } }]";
    let bound = Cluster::of(2).s3("buckets: { old: { public: true } }");
    let cluster = bound.proxy_yaml(reader).start().await;
    for name in ["a", "b%E9", "b%FF", "c", "d%FF"] {
        let put = cluster
            .proxy(0)
            .request(Method::PUT, &format!("/old/{name}"));
        put.body("x").expect(201).await;
    }

    for max in [1, 2, 9] {
        let (mut seen, mut marker) = (Vec::new(), Some(String::new()));
        while let Some(after) = marker.filter(|_| seen.len() < 9) {
            let list = cluster
                .s3(0)
                .get(&format!("/old?max-keys={max}&marker={after}"));
            let page = list.expect(200).await;
            seen.push(page.xml("Key").join(" "));
            marker = page.xml("NextMarker").pop();
        }
        seen.retain(|page| !page.is_empty());
        assert_eq!(seen.join(" "), "a c", "in pages of {max}");
    }
}

#[tokio::test]
async fn a_policy_opens_a_bucket_to_readers_on_both_listeners() {
    let (cluster, s3) = with_bucket().await;
    s3.put("/media/a", "body").expect(200).await;
    let (anyone, plain) = (s3.anonymous(), Client::new(cluster.proxy(0).address()));
    let policy = |action: &str| {
        format!(
            r#"{{"Version":"2012-10-17","Statement":[{{"Effect":"Allow","Principal":"*",
                "Action":"{action}","Resource":"arn:aws:s3:::media/*"}}]}}"#
        )
    };
    let missing = s3.get("/media?policy");
    missing.refused(404, "NoSuchBucketPolicy").await;
    let unenforceable = s3.put("/media?policy", policy("s3:PutObject")).send().await;
    assert!(
        matches!(unenforceable.status, 400 | 501),
        "{unenforceable:?}"
    );

    put_document(&s3, "/media?policy", &policy("s3:GetObject")).await;

    let stored = s3.get("/media?policy").expect(200).await;
    assert_eq!(stored.text(), policy("s3:GetObject"));
    assert_eq!(anyone.get("/media/a").expect(200).await.text(), "body");
    assert_eq!(plain.get("media/a").expect(200).await.text(), "body");
    for request in [
        anyone.get("/media"),
        anyone.put("/media/a", ""),
        anyone.delete("/media?policy"),
    ] {
        request.refused(403, "AccessDenied").await;
    }

    s3.delete("/media?policy").expect(204).await;
    anyone.get("/media/a").refused(403, "AccessDenied").await;
    assert_ne!(plain.get("media/a").send().await.status, 200);
}

#[tokio::test]
async fn cors_rules_answer_preflights_and_mark_replies() {
    let (_cluster, s3) = with_bucket().await;
    let allowed = "access-control-allow-origin";
    let preflight = |origin| {
        s3.anonymous()
            .request(Method::OPTIONS, "/media/a?X-Amz-Signature=stale")
            .header("origin", origin)
            .header("access-control-request-method", "PUT")
            .header("access-control-request-headers", "content-type")
    };
    preflight("https://app.example").expect(403).await;
    let rules = "<CORSConfiguration><CORSRule><AllowedOrigin>https://app.example</AllowedOrigin>\
                 <AllowedMethod>PUT</AllowedMethod><AllowedHeader>*</AllowedHeader>\
                 <ExposeHeader>ETag</ExposeHeader></CORSRule></CORSConfiguration>";

    put_document(&s3, "/media?cors", rules).await;

    let reply = preflight("https://app.example").expect(200).await;
    assert_eq!(reply.header(allowed), Some("https://app.example"));
    let foreign = preflight("https://other.example").expect(403).await;
    assert_eq!(foreign.header(allowed), None);
    // A page must be able to read a refusal too.
    for (client, status) in [(&s3, 200), (&s3.signing_as(("main", "wrong")), 403)] {
        let put = client.put("/media/a", "x");
        let put = put.header("origin", "https://app.example");
        let reply = put.expect(status).await;
        assert_eq!(reply.header(allowed), Some("https://app.example"));
        assert_eq!(reply.header("access-control-expose-headers"), Some("ETag"));
    }
    s3.delete("/media?cors").expect(204).await;
    let gone = s3.get("/media?cors");
    gone.refused(404, "NoSuchCORSConfiguration").await;
}

#[tokio::test]
async fn a_lifecycle_rule_shows_on_the_objects_that_it_covers() {
    let (_cluster, s3) = with_bucket().await;
    let rules = "<LifecycleConfiguration><Rule><ID>tidy</ID><Filter><Prefix>tmp/</Prefix></Filter>\
                 <Status>Enabled</Status><Expiration><Days>3</Days></Expiration></Rule>\
                 </LifecycleConfiguration>";

    put_document(&s3, "/media?lifecycle", rules).await;

    let stored = s3.get("/media?lifecycle").expect(200).await;
    assert_eq!(stored.xml("Days"), ["3"]);
    let put = s3.put("/media/tmp/a", "").expect(200).await;
    let expiry = put.header("x-amz-expiration").expect("an expiry");
    assert!(
        expiry.ends_with("00:00:00 GMT\", rule-id=\"tidy\""),
        "{expiry}"
    );
    let head = s3.head("/media/tmp/a").expect(200).await;
    assert_eq!(head.header("x-amz-expiration"), Some(expiry));
    let kept = s3.put("/media/a", "").expect(200).await;
    assert_eq!(kept.header("x-amz-expiration"), None);
}
