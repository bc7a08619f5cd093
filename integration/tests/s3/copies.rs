//! `CopyObject`.

use thumbring_integration::{S3_OTHER, content};

use crate::support::{etag_of, keys_in, sha256_base64, with_bucket};

#[tokio::test]
async fn a_copy_keeps_or_replaces_metadata_and_is_private_unless_it_asks() {
    let (_cluster, s3) = with_bucket().await;
    let body = content("original", 700_000);
    let put = s3
        .put("/media/a%20b", &body)
        .header("content-type", "image/png")
        .header("x-amz-acl", "public-read")
        .header("x-amz-meta-mtime", "1")
        .header("x-amz-tagging", "k=v");
    put.expect(200).await;
    let copy = |to| s3.put(to, "").header("x-amz-copy-source", "/media/a%20b");

    let reply = copy("/media/c").header("x-amz-checksum-algorithm", "SHA256");
    let reply = reply.expect(200).await;

    assert_eq!(reply.xml("ETag"), [etag_of(&body)]);
    assert_eq!(reply.xml("ChecksumSHA256"), [sha256_base64(&body)]);
    let read = s3.get("/media/c").expect(200).await;
    assert!(read.body == body);
    assert_eq!(read.header("content-type"), Some("image/png"));
    assert_eq!(read.header("x-amz-meta-mtime"), Some("1"));
    assert_eq!(read.header("x-amz-tagging-count"), Some("1"));
    s3.anonymous().get("/media/c").expect(403).await;

    // Anyone may copy a public object, but its tags are not public.
    let other = s3.signing_as(S3_OTHER);
    other.create_bucket("theirs").await;
    let theirs = other.put("/theirs/a", "");
    theirs
        .header("x-amz-copy-source", "/media/a%20b")
        .expect(200)
        .await;
    let tags = other.get("/theirs/a?tagging").expect(200).await;
    assert_eq!(tags.xml("Tag"), [""; 0]);

    // This is how rclone sets a file's time.
    copy("/media/a%20b").refused(400, "InvalidRequest").await;
    let touch = copy("/media/a%20b")
        .header("x-amz-metadata-directive", "REPLACE")
        .header("x-amz-meta-mtime", "2");
    touch.expect(200).await;
    let read = s3.get("/media/a%20b").expect(200).await;
    assert!(read.body == body);
    assert_eq!(read.header("x-amz-meta-mtime"), Some("2"));
}

#[tokio::test]
async fn a_copy_needs_both_rights_and_its_conditions() {
    let (_cluster, s3) = with_bucket().await;
    let other = s3.signing_as(S3_OTHER);
    other.create_bucket("theirs").await;
    s3.put("/media/a", "secret").expect(200).await;
    let source = "x-amz-copy-source";

    for (client, from) in [
        (&other, "media/a"),
        (&other, "media/absent"),
        (&s3, "media/a"),
    ] {
        let copy = client.put("/theirs/a", "").header(source, from);
        copy.refused(403, "AccessDenied").await;
    }
    let copy = |from| s3.put("/media/b", "").header(source, from);
    copy("media/absent").refused(404, "NoSuchKey").await;
    copy("nowhere/a").refused(404, "NoSuchBucket").await;
    for (name, value) in [
        ("x-amz-copy-source-if-match", "\"other\""),
        ("x-amz-copy-source-if-none-match", &etag_of("secret")),
        (
            "x-amz-copy-source-if-modified-since",
            "Fri, 29 Oct 2100 19:43:31 GMT",
        ),
    ] {
        let copy = copy("media/a").header(name, value);
        copy.refused(412, "PreconditionFailed").await;
    }

    assert_eq!(keys_in(&other, "theirs").await, [""; 0]);
    assert_eq!(keys_in(&s3, "media").await, ["a"]);
}
