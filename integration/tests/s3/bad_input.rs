//! Requests that must be refused, and must leave the stored object as it was.

use std::time::{Duration, SystemTime};

use thumbring_integration::{Cluster, RawConnection, S3_OTHER, S3Client, S3Request};

use crate::support::{keys_in, md5_base64, sha256_base64, start_with_bucket, with_bucket};

async fn assert_untouched(s3: &S3Client) {
    assert_eq!(s3.get("/media/a").expect(200).await.text(), "old");
    assert_eq!(keys_in(s3, "media").await, ["a"]);
}

#[tokio::test]
async fn a_bad_signature_or_checksum_or_a_promise_that_cannot_be_kept_stores_nothing() {
    let (_cluster, s3) = with_bucket().await;
    s3.put("/media/a", "old").expect(200).await;
    let put = |name, value: &str| s3.put("/media/a", "new").header(name, value);
    let put_as = |credential| s3.signing_as(credential).put("/media/a", "new");
    let late = SystemTime::now() - Duration::from_secs(3600);

    for (request, status, code) in [
        (s3.anonymous().put("/media/a", "new"), 403, "AccessDenied"),
        (put_as(S3_OTHER), 403, "AccessDenied"),
        (put_as(("main", "wrong")), 403, "SignatureDoesNotMatch"),
        (put_as(("nobody", "wrong")), 403, "InvalidAccessKeyId"),
        (
            s3.put("/media/a", "new").at(late),
            403,
            "RequestTimeTooSkewed",
        ),
        (put("content-md5", &md5_base64("other")), 400, "BadDigest"),
        (put("content-md5", "short"), 400, "InvalidDigest"),
        (put("x-amz-checksum-crc32", "AAAAAA=="), 400, "BadDigest"),
        (
            put("x-amz-checksum-sha256", &sha256_base64("")),
            400,
            "BadDigest",
        ),
        (
            put("x-amz-content-sha256", &"0".repeat(64)),
            400,
            "XAmzContentSHA256Mismatch",
        ),
        (
            put("x-amz-meta-a", &"v".repeat(2048)),
            400,
            "MetadataTooLarge",
        ),
        (
            put("x-amz-meta-a", &"v".repeat(40_000)),
            400,
            "RequestHeaderSectionTooLarge",
        ),
        (
            put("x-amz-server-side-encryption", "AES256"),
            501,
            "NotImplemented",
        ),
        (put("x-amz-acl", "public-read-write"), 501, "NotImplemented"),
        (s3.put("/media/a?retention", "new"), 501, "NotImplemented"),
    ] {
        request.refused(status, code).await;
    }
    let unsigned = s3.put("/media/a", "new").sign();
    unsigned
        .header("x-amz-acl", "public-read")
        .expect(403)
        .await;

    assert_untouched(&s3).await;
}

#[tokio::test]
async fn a_body_that_is_altered_or_cut_short_stores_nothing() {
    let (_cluster, s3) = with_bucket().await;
    s3.put("/media/a", "old").expect(200).await;
    let chunked = s3.put("/media/a", [b'#'; 20_000]).in_signed_chunks(8192);
    let (head, body) = chunked.to_wire();
    let mut altered = body.clone();
    altered[body.iter().rposition(|&byte| byte == b'#').unwrap()] = b'!';

    for (body, code) in [
        (&altered[..], "SignatureDoesNotMatch"),
        (&body[..9000], "IncompleteBody"),
    ] {
        let mut connection = RawConnection::open(s3.address()).await;
        connection.send([head.as_bytes(), body].concat()).await;
        connection.stop_sending().await;
        assert_eq!(connection.reply().await.xml("Code"), [code]);
    }

    assert_untouched(&s3).await;
}

#[tokio::test]
async fn a_client_is_told_to_continue_only_if_its_upload_can_succeed() {
    let (_cluster, s3) = with_bucket().await;
    s3.put("/media/a", "old").expect(200).await;
    let begin = async |request: S3Request| {
        let (head, _) = request.header("expect", "100-continue").to_wire();
        let mut connection = RawConnection::open(s3.address()).await;
        connection.send(head).await;
        (connection.reply().await, connection)
    };
    let put = || s3.put("/media/a", "new");

    for (request, code) in [
        (
            s3.signing_as(S3_OTHER).put("/media/a", "new"),
            "AccessDenied",
        ),
        (
            s3.signing_as(S3_OTHER).put("/media?cors", "x"),
            "AccessDenied",
        ),
        (s3.anonymous().post("/media?delete", "x"), "AccessDenied"),
        (s3.put("/absent/a", "new"), "NoSuchBucket"),
        (
            s3.put("/media/a?partNumber=1&uploadId=x", "new"),
            "NoSuchUpload",
        ),
        (put().header("if-none-match", "*"), "PreconditionFailed"),
        (
            put().header("content-length", "6000000000"),
            "EntityTooLarge",
        ),
    ] {
        assert_eq!(begin(request).await.0.xml("Code"), [code]);
    }
    assert_untouched(&s3).await;

    let (reply, mut connection) = begin(put()).await;
    assert_eq!(reply.status, 100);
    connection.send("new").await;
    assert_eq!(connection.reply().await.status, 200);
}

#[tokio::test]
async fn bad_documents_change_no_setting_and_the_plain_limits_do_not_apply() {
    let small = Cluster::of(2).uploads("max_size: 1KiB");
    let small = small.proxy_yaml("limits: { header_size: 1KiB }");
    let (_cluster, s3) = start_with_bucket(small).await;
    let put = s3.put("/media/a", [0; 2000]);
    put.header("x-amz-meta-a", &"v".repeat(2000))
        .expect(200)
        .await;

    for (document, code) in [
        ("<CORSConfiguration>".to_owned(), "MalformedXML"),
        ("<a>".repeat(5000), "MalformedXML"),
        (" ".repeat(3 << 20), "MaxMessageLengthExceeded"),
    ] {
        let put = s3.put("/media?cors", &document);
        let put = put.header("content-md5", &md5_base64(&document));
        put.refused(400, code).await;
    }

    let absent = s3.get("/media?cors");
    absent.refused(404, "NoSuchCORSConfiguration").await;
}

#[tokio::test]
async fn a_proxy_with_a_wrong_clock_judges_signatures_by_the_time_of_the_cluster() {
    let cluster = Cluster::of(2).s3("").clock("proxy0", "-1h").start().await;
    let s3 = cluster.s3(0);
    s3.create_bucket("media").await;

    s3.put("/media/a", "new").expect(200).await;

    let by_the_proxy = SystemTime::now() - Duration::from_secs(3600);
    s3.get("/media/a").at(by_the_proxy).expect(403).await;
}
