//! Addresses, operations, and the headers of an upload or a copy.

use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use proptest::prelude::*;
use proptest::sample::select;
use thumbring_s3::{Acl, Code, CopySource, Feature, ObjectHeaders, Operation, check_bucket_name};

use crate::support::{code, seeded, sent};

#[test]
fn a_bucket_is_named_by_the_host_or_by_the_path() {
    for (host, path, bucket, key) in [
        ("s3.localhost", "/", "", ""),
        ("s3.localhost", "/b/", "b", ""),
        ("s3.localhost:80", "/b//a/../+%2B/", "b", "/a/../++/"),
        ("My.Pics.S3.localhost:80", "/b/k", "my.pics", "b/k"),
        ("b.s3.localhost.", "/", "b", ""),
        ("nots3.localhost", "/b/k", "b", "k"),
        ("[::1]:8333", "/b/k", "b", "k"),
    ] {
        let mut sent = sent(&format!("GET {path}"));
        sent.host = host.into();
        let request = sent.request();
        assert_eq!((request.bucket(), request.key()), (bucket, key));
    }
}

#[test]
fn each_request_has_its_operation() {
    use Operation::*;
    for (line, expected) in [
        ("GET /?max-buckets=1", ListBuckets),
        ("PUT /b/", CreateBucket),
        ("HEAD /b", HeadBucket),
        ("DELETE /b", DeleteBucket),
        ("POST /b", PostObject),
        ("POST /b?delete=", DeleteObjects),
        ("GET /b?delimiter=&prefix=&metadata=true", ListObjects),
        ("GET /b?list-type=2&continuation-token=", ListObjectsV2),
        ("GET /b?versions&key-marker=", ListObjectVersions),
        ("GET /b?uploads", ListMultipartUploads),
        ("GET /b/?location=", GetBucketLocation),
        ("GET /b?policyStatus", GetBucketPolicyStatus),
        ("DELETE /b?cors", DeleteBucketCors),
        ("PUT /b?lifecycle", PutBucketLifecycle),
        ("GET /b?object-lock", GetFeature(Feature::ObjectLock)),
        ("DELETE /b?tagging", DeleteFeature(Feature::Tagging)),
        ("GET /b/k?1700000000&versionId=null", GetObject),
        ("HEAD /b/k?partNumber=10000", HeadObject),
        ("PUT /b/k?x-id=PutObject", PutObject),
        ("PUT /b/k?%61cl", PutObjectAcl),
        ("DELETE /b/k?tagging", DeleteObjectTagging),
        ("GET /b/k?attributes", GetObjectAttributes),
        ("POST /b/k?uploads", CreateMultipartUpload),
        ("PUT /b/k?uploadId=&partNumber=1", UploadPart),
        ("POST /b/k?uploadId=u", CompleteMultipartUpload),
        ("DELETE /b/k?uploadId=u", AbortMultipartUpload),
        ("GET /b/k?uploadId=u&max-parts=2", ListParts),
        ("OPTIONS /b/k?anything", Preflight),
    ] {
        assert_eq!(sent(line).operation(), Ok(expected), "{line}");
    }
    let copy = sent("PUT /b/k?uploadId=u&partNumber=1").with("x-amz-copy-source", "b/s");
    assert_eq!(copy.operation(), Ok(UploadPartCopy));
}

#[test]
fn any_other_request_is_refused() {
    let long_key = format!("GET /b/{}", "%C3%BC".repeat(513));
    let many_parameters = format!("GET /b/k?{}", "a&".repeat(129));
    for (line, expected) in [
        ("PUT /b?versioning", Code::NotImplemented),
        ("PUT /b?encryption", Code::NotImplemented),
        ("DELETE /b?versioning", Code::NotImplemented),
        ("DELETE /b?prefix=a", Code::NotImplemented),
        ("GET /b?somethingNew", Code::NotImplemented),
        ("GET /b/k?torrent", Code::NotImplemented),
        ("PUT /b/k?retention", Code::NotImplemented),
        ("PUT /b/k?partNumber=1", Code::InvalidArgument),
        ("PUT /b/k?uploadId=u", Code::InvalidArgument),
        ("PUT /b/k?uploadId=u&partNumber=0", Code::InvalidArgument),
        (
            "PUT /b/k?uploadId=u&partNumber=10001",
            Code::InvalidArgument,
        ),
        (
            "PUT /b/k?uploadId=u&uploadId=v&partNumber=1",
            Code::InvalidArgument,
        ),
        ("PUT /b/k?acl&tagging", Code::InvalidArgument),
        ("DELETE /b/k?versionId=3", Code::InvalidArgument),
        ("PATCH /b/k", Code::MethodNotAllowed),
        ("PUT /", Code::MethodNotAllowed),
        ("GET //k", Code::InvalidBucketName),
        ("GET /a%2Fb/k", Code::InvalidBucketName),
        ("GET /b/%ff", Code::InvalidURI),
        ("GET /b/%00", Code::InvalidURI),
        (&long_key, Code::KeyTooLongError),
        (&many_parameters, Code::InvalidArgument),
    ] {
        assert_eq!(code(sent(line).operation()), expected, "{line}");
    }
}

#[test]
fn protection_that_is_not_given_is_refused() {
    for (name, value) in [
        ("x-amz-server-side-encryption", "AES256"),
        ("x-amz-server-side-encryption-customer-key", "a2V5"),
        (
            "x-amz-copy-source-server-side-encryption-customer-key",
            "a2V5",
        ),
        ("x-amz-object-lock-mode", "COMPLIANCE"),
        ("x-amz-object-lock-legal-hold", "ON"),
        ("x-amz-bucket-object-lock-enabled", "true"),
        ("x-amz-object-ownership", "BucketOwnerEnforced"),
        ("x-amz-grant-read", "id=other"),
        ("x-amz-expected-bucket-owner", "123"),
        ("x-amz-if-match-size", "3"),
        ("x-amz-write-offset-bytes", "3"),
    ] {
        let in_header = sent("PUT /b/k").with(name, value);
        assert_eq!(code(in_header.operation()), Code::NotImplemented, "{name}");
        let in_url = sent(&format!("PUT /b/k?{}={value}", name.to_uppercase()));
        assert_eq!(code(in_url.operation()), Code::NotImplemented, "{name}");
    }
    let off = sent("PUT /b").with("x-amz-bucket-object-lock-enabled", "False");
    let off = off.with("x-amz-meta-server-side-encryption", "a note");
    assert_eq!(off.operation(), Ok(Operation::CreateBucket));
}

#[test]
fn an_uploads_headers_are_kept_without_its_framing() {
    let sent = sent("PUT /b/k?x-amz-meta-B=%C3%BC")
        .with("content-type", "Text/HTML;x")
        .with("content-encoding", "aws-chunked, deflate, gzip")
        .with("x-amz-meta-a", "")
        .with("x-amz-acl", "public-read")
        .with("x-amz-tagging", "z=a+b&bare");
    let found = ObjectHeaders::of(&sent.request()).unwrap();
    assert_eq!(found.content_type.unwrap(), "Text/HTML;x");
    assert_eq!(found.stored[0].1, "deflate, gzip");
    assert_eq!(
        found.metadata,
        [("a".into(), vec![]), ("b".into(), "ü".into())]
    );
    assert_eq!(
        found.tags.0,
        [("bare".into(), "".into()), ("z".into(), "a b".into())]
    );
    assert_eq!(found.acl, Acl::PublicRead);

    let with = |name, value: &str| ObjectHeaders::of(&sent.clone().with(name, value).parse()?);
    assert_eq!(with("content-encoding", "aws-chunked").unwrap().stored, []);
    assert_eq!(
        code(with("x-amz-meta-a", &"x".repeat(2048))),
        Code::MetadataTooLarge
    );
    assert_eq!(
        code(with("x-amz-acl", "public-read-write")),
        Code::NotImplemented
    );
    assert_eq!(
        code(with("x-amz-acl", "public-ready")),
        Code::InvalidArgument
    );
    assert_eq!(code(with("x-amz-tagging", "a=1&a=2")), Code::InvalidTag);
}

#[test]
fn a_url_may_carry_the_standard_headers_that_the_javascript_sdk_puts_there() {
    let md5 = "Content-MD5=XUFAKrxLKna5cZ2REBfFkg%3D%3D";
    let put = sent(&format!(
        "PUT /b/k?Content-Type=a%2Fb&Cache-Control=no-store&{md5}"
    ));
    let found = ObjectHeaders::of(&put.request()).unwrap();
    assert_eq!(found.content_type.unwrap(), "a/b");
    assert_eq!(found.stored[0].1, "no-store");
    let typed = put.clone().with("content-type", "c/d").body("hello");
    assert_eq!(typed.receive("", 0, 9).unwrap().0, b"hello");
    assert_eq!(typed.request().header("content-type"), Some("c/d"));
    assert_eq!(code(typed.body("jello").receive("", 0, 9)), Code::BadDigest);
    assert_eq!(
        code(put.with("content-md5", "other").parse()),
        Code::InvalidArgument
    );
}

#[test]
fn a_parameter_cannot_add_a_line_to_a_reply() {
    let overriding = sent("GET /b/k?response-content-type=a%0D%0ASet-Cookie:b");
    assert_eq!(
        code(overriding.request().response_overrides()),
        Code::InvalidArgument
    );
    assert_eq!(
        code(sent("PUT /b/k?x-amz-meta-a=b%0Ac").parse()),
        Code::InvalidArgument
    );
}

#[test]
fn a_copy_names_its_source_and_range() {
    let copy = |source: &str, range: &str| {
        let sent = sent("PUT /b/k?uploadId=u&partNumber=1").with("x-amz-copy-source", source);
        let source = CopySource::of(&sent.with("x-amz-copy-source-range", range).request())?;
        Ok((source.bucket, source.key, source.range))
    };
    for source in ["/s//a+%3FversionId", "s%2F%2Fa+%3FversionId?versionId=null"] {
        let expected = ("s".into(), "/a+?versionId".into(), Some((2, 2)));
        assert_eq!(copy(source, "bytes=2-2"), Ok(expected));
    }
    for source in ["s", "s/", "//k", "s/k?versionId=1"] {
        assert_eq!(code(copy(source, "bytes=0-1")), Code::InvalidArgument);
    }
    for range in ["0-2", "bytes=0", "bytes=0-", "bytes=2-1", "bytes=0-2,3-5"] {
        assert_eq!(code(copy("s/k", range)), Code::InvalidArgument);
    }
}

#[test]
fn a_new_buckets_name_is_a_host_name() {
    for name in ["abc", "0.a-b.c", &"a".repeat(63)] {
        check_bucket_name(name).unwrap();
    }
    for name in [
        "ab",
        "Abc",
        "a_b",
        "ab-",
        "a.-b",
        "a..b",
        "10.0.0.1",
        &"a".repeat(64),
    ] {
        assert_eq!(
            code(check_bucket_name(name)),
            Code::InvalidBucketName,
            "{name}"
        );
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_key_comes_through_exactly(key in "[^\\x00]{1,40}") {
        let encoded = utf8_percent_encode(&key, NON_ALPHANUMERIC);
        let sent = sent(&format!("GET /b/{encoded}?prefix={encoded}"));
        let request = sent.request();
        prop_assert_eq!((request.key(), request.parameter("prefix")), (&*key, Some(&*key)));
    }

    #[test]
    fn an_unknown_subresource_never_writes_or_deletes(
        line in select(&["PUT /b/k", "DELETE /b/k", "PUT /b", "DELETE /b", "POST /b"][..]),
        query in "[a-w][a-zA-Z-]{0,12}(=[a-z]{0,3})?",
    ) {
        use Operation::*;
        let found = sent(&format!("{line}?{query}")).operation();
        let is_bare = matches!(found, Ok(PutObject | DeleteObject | CreateBucket | DeleteBucket | PostObject));
        prop_assert!(!is_bare);
    }
}
