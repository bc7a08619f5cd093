//! Storing, reading and deleting single objects.

use std::time::{Duration, SystemTime};

use thumbring_integration::{S3_OTHER, content};

use crate::support::{etag_of, keys_in, md5_base64, put_document, sha256_base64, with_bucket};

#[tokio::test]
async fn an_object_comes_back_with_its_headers_and_metadata() {
    let (_cluster, s3) = with_bucket().await;
    let body = content("photo", 300_000);
    let stored = [
        ("cache-control", "public, max-age=60"),
        ("content-disposition", "attachment; filename=\"a b.jpg\""),
        ("content-language", "cy"),
        ("content-type", "application/octet-stream"),
        ("x-amz-meta-empty", ""),
        ("x-amz-meta-owner", "<Ann & Bo>"),
    ];
    let put = s3.put("/media/a.jpg", &body);
    let put = stored.iter().fold(put, |put, it| put.header(it.0, it.1));
    let put = put
        .header("content-md5", &md5_base64(&body))
        .header("x-amz-checksum-sha256", &sha256_base64(&body))
        .header("x-amz-tagging", "kind=photo&year=2026");
    let reply = put.expect(200).await;
    assert_eq!(reply.header("etag"), Some(&*etag_of(&body)));
    assert_eq!(reply.copies(), 2);

    let read = s3.get("/media/a.jpg").expect(200).await;
    let head = s3.head("/media/a.jpg");
    let head = head.header("x-amz-checksum-mode", "ENABLED");
    let head = head.expect(200).await;

    assert!(read.body == body);
    for reply in [&read, &head] {
        for (name, value) in stored {
            assert_eq!(reply.header(name), Some(value), "{name}");
        }
        assert_eq!(reply.header("etag"), Some(&*etag_of(&body)));
        assert_eq!(reply.header("content-length"), Some("300000"));
        assert_eq!(reply.header("x-amz-tagging-count"), Some("2"));
    }
    assert_eq!(read.header("x-amz-checksum-sha256"), None);
    let checksum = head.header("x-amz-checksum-sha256");
    assert_eq!(checksum, Some(&*sha256_base64(&body)));

    s3.delete("/media/a.jpg").expect(204).await;
    s3.delete("/media/a.jpg").expect(204).await;
    s3.get("/media/a.jpg").refused(404, "NoSuchKey").await;
    assert_eq!(s3.head("/media/a.jpg").expect(404).await.body, b"");
}

#[tokio::test]
async fn keys_are_exact_and_the_longest_fits_with_the_most_metadata() {
    let (_cluster, s3) = with_bucket().await;
    let longest = "é".repeat(512);
    let mut keys = vec!["a/", "a//b", "a/../b", "a/b", "b", "<&> +%.txt", &longest];
    let target = |key: &str| thumbring_integration::path_of(&format!("media/{key}"));
    for key in &keys {
        let put = s3.put(&target(key), key);
        let put = put.header("x-amz-meta-a", &"v".repeat(2047));
        put.expect(200).await;
    }

    for key in &keys {
        assert_eq!(s3.get(&target(key)).expect(200).await.text(), *key);
    }
    keys.sort_unstable();
    assert_eq!(keys_in(&s3, "media").await, keys);
    let too_long = target(&format!("{longest}x"));
    s3.put(&too_long, "").refused(400, "KeyTooLongError").await;
}

#[tokio::test]
async fn ranges_and_conditions_follow_amazon() {
    let (_cluster, s3) = with_bucket().await;
    s3.put("/media/a", "0123456789").expect(200).await;
    let etag = etag_of("0123456789");
    let read = |name, value: &str| s3.get("/media/a").header(name, value);

    let part = read("range", "bytes=2-4").header("if-match", etag.trim_matches('"'));
    let part = part.expect(206).await;
    assert_eq!(part.text(), "234");
    assert_eq!(part.header("content-range"), Some("bytes 2-4/10"));
    assert_eq!(part.header("etag"), Some(&*etag));
    assert_eq!(read("range", "bytes=-3").expect(206).await.text(), "789");
    read("range", "bytes=10-")
        .refused(416, "InvalidRange")
        .await;
    for ignored in ["bytes=0-1,3-4", "bytes=5-2", "bytes=x"] {
        assert_eq!(read("range", ignored).expect(200).await.body.len(), 10);
    }

    read("if-none-match", &etag).expect(304).await;
    let (past, future) = (
        "Sat, 29 Oct 1994 19:43:31 GMT",
        "Fri, 29 Oct 2100 19:43:31 GMT",
    );
    read("if-modified-since", future).expect(304).await;
    read("if-modified-since", past).expect(200).await;
    for (name, value) in [("if-match", "\"other\""), ("if-unmodified-since", past)] {
        read(name, value).refused(412, "PreconditionFailed").await;
    }

    let write = |key, name, value: &str| s3.put(key, "new").header(name, value);
    let exists = write("/media/a", "if-none-match", "*");
    exists.refused(412, "PreconditionFailed").await;
    let absent = write("/media/b", "if-match", &etag);
    absent.refused(404, "NoSuchKey").await;
    write("/media/a", "if-match", &etag).expect(200).await;
    let stale = s3.delete("/media/a").header("if-match", &etag);
    stale.refused(412, "PreconditionFailed").await;
    assert_eq!(s3.get("/media/a").expect(200).await.text(), "new");
}

#[tokio::test]
async fn signed_chunks_leave_no_trace_in_the_object() {
    let (_cluster, s3) = with_bucket().await;
    let body = content("chunks", 200_000);

    let put = s3.put("/media/a", &body).in_signed_chunks(65_536);
    let put = put.header("content-encoding", "aws-chunked");
    put.expect(200).await;

    let read = s3.get("/media/a").expect(200).await;
    assert!(read.body == body);
    assert_eq!(read.header("content-encoding"), None);
}

#[tokio::test]
async fn a_presigned_url_works_until_it_expires_and_cannot_make_an_object_run_scripts() {
    let (_cluster, s3) = with_bucket().await;
    let anyone = s3.anonymous();
    let put = s3.put("/media/a", "").header("content-type", "image/png");
    let upload = anyone.put(&put.presigned(60), "<script>");
    upload.header("content-type", "image/png").expect(200).await;

    let plain = anyone.get(&s3.get("/media/a").presigned(60));
    let plain = plain.expect(200).await;
    assert_eq!(plain.header("x-content-type-options"), Some("nosniff"));
    assert_eq!(plain.header("content-security-policy"), None);
    let as_page = "/media/a?response-content-type=text%2Fhtml";
    let page = anyone.get(&s3.get(as_page).presigned(60)).expect(200).await;
    assert_eq!(page.header("content-type"), Some("text/html"));
    assert_eq!(page.header("content-security-policy"), Some("sandbox"));

    let earlier = SystemTime::now() - Duration::from_secs(120);
    let expired = s3.get("/media/a").at(earlier).presigned(60);
    anyone.get(&expired).refused(403, "AccessDenied").await;
    let elsewhere = s3.get("/media/a").presigned(60).replace("/a?", "/b?");
    let elsewhere = anyone.get(&elsewhere);
    elsewhere.refused(403, "SignatureDoesNotMatch").await;
}

#[tokio::test]
async fn an_acl_or_tags_change_nothing_else_of_an_object() {
    let (cluster, s3) = with_bucket().await;
    let put = s3.put("/media/a", "body").header("x-amz-meta-kept", "yes");
    put.expect(200).await;
    let before = s3.head("/media/a").expect(200).await;
    let (anyone, other) = (s3.anonymous(), s3.signing_as(S3_OTHER));
    let set_acl = |acl| s3.put("/media/a?acl", "").header("x-amz-acl", acl);
    anyone.get("/media/a").refused(403, "AccessDenied").await;
    other
        .get("/media/absent")
        .refused(403, "AccessDenied")
        .await;

    set_acl("public-read").expect(200).await;
    let tags = "<Tagging><TagSet><Tag><Key>k</Key><Value>v</Value></Tag></TagSet></Tagging>";
    put_document(&s3, "/media/a?tagging", tags).await;

    let after = anyone.get("/media/a").expect(200).await;
    for name in ["etag", "last-modified", "x-amz-meta-kept"] {
        assert_eq!(after.header(name), before.header(name), "{name}");
    }
    let acl = s3.get("/media/a?acl").expect(200).await;
    assert!(acl.text().contains("AllUsers"), "{acl:?}");
    let tagging = || s3.get("/media/a?tagging").expect(200);
    assert_eq!(tagging().await.xml("Value"), ["v"]);
    for private in ["/media/a?acl", "/media/a?tagging"] {
        anyone.get(private).refused(403, "AccessDenied").await;
    }
    let overridden = anyone.get("/media/a?response-content-type=text%2Fhtml");
    overridden.refused(400, "InvalidRequest").await;
    let plain = thumbring_integration::Client::new(cluster.proxy(0).address());
    assert_eq!(plain.get("media/a").expect(200).await.body, b"body");

    set_acl("private").expect(200).await;
    s3.delete("/media/a?tagging").expect(204).await;
    anyone.get("/media/a").refused(403, "AccessDenied").await;
    assert_eq!(tagging().await.xml("Value"), [""; 0]);
    let absent = s3
        .put("/media/absent?acl", "")
        .header("x-amz-acl", "private");
    absent.refused(404, "NoSuchKey").await;
}

#[tokio::test]
async fn deleting_many_objects_reports_each() {
    let (_cluster, s3) = with_bucket().await;
    for key in ["a", "b", "c"] {
        s3.put(&format!("/media/{key}"), key).expect(200).await;
    }
    let list = "<Delete><Object><Key>a</Key></Object><Object><Key>absent</Key></Object>\
                <Object><Key>b</Key><ETag>stale</ETag></Object></Delete>";
    let delete = |s3: &thumbring_integration::S3Client| {
        let request = s3.post("/media?delete", list);
        request.header("content-md5", &md5_base64(list))
    };

    let refused = delete(&s3.signing_as(S3_OTHER)).send().await;
    assert_eq!(refused.xml("Deleted"), [""; 0], "{refused:?}");
    assert!(refused.xml("Code").contains(&"AccessDenied".to_owned()));
    assert_eq!(keys_in(&s3, "media").await, ["a", "b", "c"]);

    let reply = delete(&s3).expect(200).await;
    assert_eq!(reply.xml("Deleted").len(), 2, "{reply:?}");
    assert_eq!(reply.xml("Code"), ["PreconditionFailed"]);
    assert_eq!(keys_in(&s3, "media").await, ["b", "c"]);
}
