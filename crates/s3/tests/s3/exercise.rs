//! What must hold for any input. The seeded tests and the fuzz targets in `fuzz/` share this file.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hmac::{Hmac, KeyInit, Mac};
use http::{HeaderMap, HeaderName, HeaderValue, Method};
use thumbring_s3::{
    Acl, BodyReader, BucketsQuery, ChecksumType, Completion, CopySource, Cors, DeleteObjects,
    Digests, Form, Lifecycle, ListQuery, ObjectHeaders, Operation, PartsQuery, Policy, Request,
    Result, Signature, SigningKeys, Tags, check_bucket_configuration, limits, reply,
};

/// 20260101T000000Z.
fn now() -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(1_767_225_600)
}

fn split<'a>(bytes: &'a [u8], at: &[u8]) -> (&'a [u8], &'a [u8]) {
    match bytes.windows(at.len()).position(|it| it == at) {
        Some(index) => (&bytes[..index], &bytes[index + at.len()..]),
        None => (bytes, &[]),
    }
}

fn lines(bytes: &[u8]) -> impl Iterator<Item = (&[u8], &[u8])> {
    bytes.split(|&it| it == b'\n').map(|line| split(line, b":"))
}

/// `input` is a method and a target, lines of `name:value`, an empty line, and a body.
///
/// No signature may verify, and the outcome may not depend on how the body arrives.
pub fn request(input: &[u8]) {
    let (head, body) = split(input, b"\n\n");
    let (line, fields) = split(head, b"\n");
    let (method, target) = split(line, b" ");
    let (path, query) = split(target, b"?");
    let mut headers = HeaderMap::new();
    for (name, value) in lines(fields) {
        if let (Ok(name), Ok(value)) =
            (HeaderName::from_bytes(name), HeaderValue::from_bytes(value))
        {
            headers.append(name, value);
        }
    }
    let method = Method::from_bytes(method).unwrap_or_default();
    let host = headers
        .get("host")
        .and_then(|it| str::from_utf8(it.as_bytes()).ok());
    let Ok(request) = Request::parse(&method, path, query, host, &headers, Some("s3.test")) else {
        return;
    };
    assert!(request.key().len() <= limits::KEY_BYTES);
    if let Ok(Some(signature)) = Signature::of(&request, now()) {
        let error = signature.verify("secret", &SigningKeys::default()).err();
        assert!(error.is_some_and(|it| !it.to_xml("", "").contains('\u{1}')));
    }
    let _ = (
        ObjectHeaders::of(&request),
        CopySource::of(&request),
        BucketsQuery::of(&request),
    );
    let _ = (
        ChecksumType::of_upload(&request),
        request.response_overrides(),
    );
    let _ = Completion::parse(&request, body).map(|it| it.check(None, 0));
    let _ = reply::object_attributes(&request, "", 0, None, &[]);
    let Ok(operation) = Operation::of(&request) else {
        return;
    };
    let _ = (
        ListQuery::of(&request, operation),
        PartsQuery::of(&request, operation),
    );

    let receive = |piece: usize| -> Result<(Vec<u8>, Digests)> {
        let (mut reader, mut data) = (BodyReader::new(&request, operation, None)?, Vec::new());
        for mut piece in body.chunks(piece) {
            while let Some(run) = reader.read(&mut piece)? {
                data.extend_from_slice(run);
            }
        }
        Ok((data, reader.finish()?))
    };
    assert_eq!(receive(usize::MAX).ok(), receive(1 + input.len() % 7).ok());
}

pub fn request_seeds() -> Vec<Vec<u8>> {
    let credential = "a/20260101/r/s3/aws4_request";
    [
        format!(
            "PUT /b/a%20b?x-id=PutObject\nhost:s3.test\nx-amz-date:20260101T000000Z\n\
             authorization:AWS4-HMAC-SHA256 Credential={credential}, SignedHeaders=host;x-amz-date;\
             x-amz-decoded-content-length;x-amz-trailer, Signature=00\n\
             x-amz-content-sha256:STREAMING-UNSIGNED-PAYLOAD-TRAILER\n\
             x-amz-decoded-content-length:5\nx-amz-trailer:x-amz-checksum-crc32\n\n\
             2\r\nhe\r\n3;a=b\r\nllo\r\n0\r\nx-amz-checksum-crc32:NhCmhg==\r\n\r\n"
        ),
        format!(
            "GET /?list-type=2&max-keys=3&continuation-token=YQ&X-Amz-Algorithm=AWS4-HMAC-SHA256&\
             X-Amz-Credential={credential}&X-Amz-Date=20260101T000000Z&X-Amz-Expires=60&\
             X-Amz-SignedHeaders=host&X-Amz-Signature=00\nhost:b.s3.test:80"
        ),
        "PUT /b/k?uploadId=u&partNumber=1\nauthorization:AWS a:AAAA\nx-amz-tagging:a=b&c\n\
         date:Thu, 01 Jan 2026 00:00:00 +0000\nx-amz-copy-source:/b/k?versionId=null\n\
         x-amz-copy-source-range:bytes=0-9\nx-amz-acl:private\nx-amz-meta-a:b"
            .into(),
        "POST /b/k?uploadId=u&AWSAccessKeyId=a&Signature=AAAA&Expires=1767225660\n\
         x-amz-checksum-crc32:NhCmhg==-1\nx-amz-mp-object-size:5\n\n<CompleteMultipartUpload><Part>\
         <PartNumber>1</PartNumber><ETag>\"5d41402abc4b2a76b9719d911017c592\"</ETag>\
         <ChecksumCRC32>NhCmhg==</ChecksumCRC32></Part></CompleteMultipartUpload>"
            .into(),
    ]
    .map(String::into_bytes)
    .into()
}

/// Gives `input` to each parser of XML or JSON. What is accepted must be written and read back.
pub fn document(input: &[u8]) {
    let (method, mut headers) = (Method::PUT, HeaderMap::new());
    headers.insert("origin", HeaderValue::from_static("http://a.test"));
    let request = Request::parse(&method, b"/b", b"acl", None, &headers, None).unwrap();
    if let Ok(tags) = Tags::from_xml(input) {
        assert_eq!(Tags::from_xml(tags.to_xml().as_bytes()), Ok(tags));
    }
    if let Ok(cors) = Cors::from_xml(input) {
        assert!(
            cors.headers(&request)
                .iter()
                .any(|(name, _)| name == "vary")
        );
        assert_eq!(Cors::from_xml(cors.to_xml().as_bytes()), Ok(cors));
    }
    if let Ok(rules) = Lifecycle::from_xml(input) {
        rules.expiration_header("a/b", now());
        assert_eq!(Lifecycle::from_xml(rules.to_xml().as_bytes()), Ok(rules));
    }
    let _ = (
        Acl::of_put(&request, input, "me"),
        check_bucket_configuration(input),
    );
    let _ = (
        DeleteObjects::from_xml(input),
        Policy::from_json(input, "b"),
    );
}

pub fn document_seeds() -> Vec<Vec<u8>> {
    [
        &Acl::PublicRead.to_xml("me"),
        &Tags(vec![("a&".into(), "b".into())]).to_xml(),
        "<Delete><Quiet>1</Quiet><Object><Key>&#x41;<![CDATA[b]]></Key></Object></Delete>",
        "<CORSConfiguration><CORSRule><ID>one</ID><AllowedOrigin>http://*.test</AllowedOrigin>\
         <AllowedMethod>PUT</AllowedMethod><MaxAgeSeconds>1</MaxAgeSeconds></CORSRule></CORSConfiguration>",
        "<LifecycleConfiguration><Rule><Filter><And><Prefix>a/</Prefix></And></Filter>\
         <Status>Enabled</Status><Expiration><Days>2147483647</Days></Expiration></Rule></LifecycleConfiguration>",
        r#"{"Statement":{"Effect":"Allow","Principal":{"AWS":"*"},"Action":["s3:GetObject"],
            "Resource":"arn:aws:s3:::b/a*"}}"#,
    ]
    .map(|it: &str| it.as_bytes().to_vec())
    .into()
}

/// `input` is a policy, which gets a true signature, an empty line, and lines of `field:value`.
pub fn form(input: &[u8]) {
    let (policy, fields) = split(input, b"\n\n");
    let policy = STANDARD.encode(policy);
    let mac = Hmac::<sha1::Sha1>::new_from_slice(b"secret").unwrap();
    let signature = STANDARD.encode(mac.chain_update(&policy).finalize().into_bytes());
    let mut form = Form::default();
    for (name, value) in [
        ("AWSAccessKeyId", "a"),
        ("policy", &policy),
        ("signature", &signature),
    ] {
        let _ = form.push(name, value.as_bytes());
    }
    for (name, value) in lines(fields) {
        let _ = form.push(&String::from_utf8_lossy(name), value);
    }
    if let Ok(upload) = form.accept("b", "f.png", Some("secret"), now()) {
        assert!((1..=limits::KEY_BYTES).contains(&upload.key.len()));
        let (status, location, _) = upload.success.reply("", "b", &upload.key, "\"e\"");
        assert_eq!(status == 303, location.is_some());
    }
}

pub fn form_seeds() -> Vec<Vec<u8>> {
    let policy = r#"{"expiration":"2030-01-01T00:00:00.5Z","conditions":[{"bucket":"b"},
        ["starts-with","$key","a/"],["starts-with","$redirect",""],["eq","$acl","private"],
        ["content-length-range",0,9]]}"#;
    let fields = "key:a/${filename}\nacl:private\nredirect:http://a.test/?b#c\nx-amz-checksum-crc32:NhCmhg==";
    vec![format!("{policy}\n\n{fields}").into_bytes()]
}
