//! Multipart uploads, as a client sees them.

use std::time::Duration;

use thumbring_integration::{
    Cluster, Fault, RawConnection, S3_OTHER, S3Client, S3Request, content,
};

use crate::support::{MIB, etag_of, keys_in, md5, sha256_base64, start_with_bucket, with_bucket};

struct Upload<'a> {
    s3: &'a S3Client,
    /// The object's path, and the upload's id as a query.
    target: String,
}

impl<'a> Upload<'a> {
    async fn begin(s3: &'a S3Client, path: &str, headers: &[(&str, &str)]) -> Self {
        let request = s3.post(&format!("{path}?uploads"), "");
        let request = headers.iter().fold(request, |to, it| to.header(it.0, it.1));
        let id = request.expect(200).await.xml("UploadId").remove(0);
        let target = format!("{path}?uploadId={id}");
        Self { s3, target }
    }

    fn part(&self, number: u32, body: impl AsRef<[u8]>) -> S3Request {
        let target = format!("{}&partNumber={number}", self.target);
        self.s3.put(&target, body)
    }

    fn complete(&self, parts: &[(u32, &[u8])]) -> S3Request {
        let part = |(number, body): &(u32, &[u8])| {
            let etag = etag_of(body);
            format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>")
        };
        let parts: String = parts.iter().map(part).collect();
        let list = format!("<CompleteMultipartUpload>{parts}</CompleteMultipartUpload>");
        self.s3.post(&self.target, list)
    }
}

#[tokio::test]
async fn uploaded_and_copied_parts_join_into_one_object() {
    let (_cluster, s3) = with_bucket().await;
    let first = content("first", 5 * MIB);
    s3.put("/media/source", "0123456789").expect(200).await;
    let headers = [
        ("x-amz-meta-a", "b"),
        ("x-amz-checksum-algorithm", "SHA256"),
    ];
    let upload = Upload::begin(&s3, "/media/film", &headers).await;
    upload.part(1, "replaced").expect(200).await;
    let reply = upload.part(1, &first).expect(200).await;
    let checksum = reply.header("x-amz-checksum-sha256");
    assert_eq!(checksum, Some(&*sha256_base64(&first)));
    let copy = upload
        .part(2, "")
        .header("x-amz-copy-source", "media/source")
        .header("x-amz-copy-source-range", "bytes=2-4");
    assert_eq!(copy.expect(200).await.xml("ETag"), [etag_of("234")]);
    let listed = s3.get(&upload.target).expect(200).await;
    assert_eq!(listed.xml("Size"), [(5 * MIB).to_string(), "3".into()]);
    let uploads = || s3.get("/media?uploads").expect(200);
    assert_eq!(uploads().await.xml("Key"), ["film"]);
    s3.get("/media/film").refused(404, "NoSuchKey").await;

    let parts = [(1, &first[..]), (2, b"234")];
    let reply = upload.complete(&parts).expect(200).await;

    let etag = etag_of([md5(&first), md5("234")].concat());
    let etag = format!("{}-2\"", etag.trim_end_matches('"'));
    assert_eq!(reply.xml("ETag"), [&*etag]);
    let read = s3.get("/media/film").expect(200).await;
    assert!(read.body == [&first[..], b"234"].concat());
    assert_eq!(read.header("etag"), Some(&*etag));
    assert_eq!(read.header("x-amz-meta-a"), Some("b"));
    let part = s3.get("/media/film?partNumber=2").expect(206).await;
    assert_eq!(part.text(), "234");
    assert_eq!(part.header("x-amz-mp-parts-count"), Some("2"));
    let attributes = s3.get("/media/film?attributes");
    let attributes = attributes.header("x-amz-object-attributes", "ObjectParts");
    let sizes = attributes.expect(200).await.xml("Size");
    assert_eq!(sizes, listed.xml("Size"));
    assert_eq!(uploads().await.xml("Key"), [""; 0]);

    // A client that lost the reply asks again.
    let again = upload.complete(&parts).expect(200).await;
    assert_eq!(again.xml("ETag"), [&*etag]);
}

#[tokio::test]
async fn a_bad_completion_stores_nothing_and_an_abort_ends_the_upload() {
    let (_cluster, s3) = with_bucket().await;
    let upload = Upload::begin(&s3, "/media/a", &[]).await;
    upload.part(1, "one").expect(200).await;
    upload.part(2, "two").expect(200).await;
    upload
        .part(10_001, "x")
        .refused(400, "InvalidArgument")
        .await;
    let other = s3.signing_as(S3_OTHER);
    let listable = s3.put("/media?acl", "").header("x-amz-acl", "public-read");
    listable.expect(200).await;
    other.get("/media").expect(200).await;
    let uploads = other.get("/media?uploads");
    for request in [
        uploads,
        other.get(&upload.target),
        other.delete(&upload.target),
    ] {
        request.refused(403, "AccessDenied").await;
    }

    let (one, two) = ((1, &b"one"[..]), (2, &b"two"[..]));
    for (parts, code) in [
        (&[one, two][..], "EntityTooSmall"),
        (&[two, one], "InvalidPartOrder"),
        (&[(1, &b"other"[..])], "InvalidPart"),
        (&[(3, &b"one"[..])], "InvalidPart"),
        (&[], "MalformedXML"),
    ] {
        upload.complete(parts).refused(400, code).await;
    }
    s3.delete(&upload.target).expect(204).await;

    upload.complete(&[one]).refused(404, "NoSuchUpload").await;
    upload.part(1, "one").refused(404, "NoSuchUpload").await;
    assert_eq!(keys_in(&s3, "media").await, [""; 0]);
}

#[tokio::test]
async fn a_slow_completion_sends_spaces_until_its_result() {
    let (cluster, s3) = start_with_bucket(Cluster::of(2).relays()).await;
    let upload = Upload::begin(&s3, "/media/a", &[]).await;
    upload.part(1, "one").expect(200).await;
    let (head, body) = upload.complete(&[(1, b"one")]).to_wire();
    for id in cluster.nodes() {
        cluster.break_links_to(&id, Fault::Delay(Duration::from_millis(400)));
    }

    let mut connection = RawConnection::open(s3.address()).await;
    let head = head.replacen("\r\n", "\r\nconnection: close\r\n", 1);
    connection.send([head.as_bytes(), &body].concat()).await;
    let reply = connection.reply_head().await;
    cluster.heal_links();

    assert_eq!(reply.status, 200);
    assert_eq!(reply.header("transfer-encoding"), Some("chunked"));
    let rest = String::from_utf8(connection.receive_until_closed().await).unwrap();
    assert_eq!(rest.matches("<?xml").count(), 1, "{rest}");
    assert!(rest.contains("</CompleteMultipartUploadResult>"), "{rest}");
    assert_eq!(s3.get("/media/a").expect(200).await.text(), "one");
}
