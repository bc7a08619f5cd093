//! Signatures that botocore made, as they are and after each kind of change.

use http::Method;
use thumbring_s3::{Acl, Code, CopySource, ObjectHeaders, Signature, SigningKeys};

use crate::support::{KEY, SECRET, Sent, at, botocore_requests, botocore_time, code, sent};

const WEEK: u64 = 7 * 24 * 3600;

fn verify(sent: &Sent, now: u64) -> thumbring_s3::Result<()> {
    sent.receive(SECRET, now, 7).map(drop)
}

fn is_presigned(sent: &Sent) -> bool {
    !sent.headers.contains_key("authorization")
}

fn requests(wanted: impl Fn(&Sent) -> bool) -> Vec<Sent> {
    let all = botocore_requests().into_iter().map(|(_, sent)| sent);
    let found: Vec<_> = all.filter(wanted).collect();
    assert!(!found.is_empty());
    found
}

#[test]
fn all_that_botocore_sends_is_verified_and_understood() {
    let now = botocore_time();
    for (operation, sent) in botocore_requests() {
        let received = sent.receive(SECRET, now, 7);
        let (data, _) = received.unwrap_or_else(|error| panic!("{error:?} for {sent:?}"));
        let request = sent.request();
        assert_eq!(sent.operation().unwrap().name(), operation);
        let signature = Signature::of(&request, at(now)).unwrap().unwrap();
        assert_eq!(signature.access_key(), "main");
        match &*operation {
            "PutObject" | "UploadPart" => {
                assert_eq!((request.bucket(), request.key()), ("photos", KEY));
                assert_eq!(data, b"The quick brown fox");
            }
            "CopyObject" => assert_eq!(CopySource::of(&request).unwrap().key, KEY),
            "ListObjectsV2" => assert_eq!(request.parameter("prefix"), Some(KEY)),
            _ => {}
        }
    }
}

#[test]
fn a_change_to_any_signed_part_is_refused() {
    let now = botocore_time();
    for sent in requests(|_| true) {
        let changed = |change: &dyn Fn(&mut Sent)| {
            let mut changed = sent.clone();
            change(&mut changed);
            code(verify(&changed, now))
        };
        let joint = if sent.target.contains('?') { '&' } else { '?' };
        for refusal in [
            code(sent.receive("another secret", now, 7)),
            changed(&|it| it.method = Method::DELETE),
            changed(&|it| it.target.insert(1, 'x')),
            changed(&|it| it.host = "other.s3.localhost:8333".into()),
            changed(&|it| it.target += &format!("{joint}tagging")),
            changed(&|it| it.target += &format!("{joint}x-amz-meta-added=1")),
        ] {
            assert_eq!(refusal, Code::SignatureDoesNotMatch, "{sent:?}");
        }
    }
}

#[test]
fn a_header_that_was_not_signed_cannot_be_added() {
    let now = botocore_time();
    for sent in requests(|_| true) {
        let is_v4 = format!("{sent:?}").contains("AWS4");
        let expected = if is_v4 {
            Code::AccessDenied
        } else {
            Code::SignatureDoesNotMatch
        };
        assert_eq!(
            code(verify(&sent.with("x-amz-copy-source-range", "x"), now)),
            expected
        );
    }
}

#[test]
fn a_cached_key_does_not_outlive_its_secret() {
    let (keys, sent) = (SigningKeys::default(), requests(|_| true).remove(0));
    let request = sent.request();
    let signature = Signature::of(&request, at(botocore_time()))
        .unwrap()
        .unwrap();
    for _ in 0..2 {
        assert!(signature.verify(SECRET, &keys).is_ok());
        assert_eq!(
            code(signature.verify("new", &keys)),
            Code::SignatureDoesNotMatch
        );
    }
}

#[test]
fn a_signed_header_holds_for_a_quarter_of_an_hour_either_way() {
    let now = botocore_time();
    for sent in requests(|it| !is_presigned(it)) {
        verify(&sent, now - 840)
            .and(verify(&sent, now + 840))
            .unwrap();
        assert_eq!(code(verify(&sent, now + 960)), Code::RequestTimeTooSkewed);
        assert_eq!(code(verify(&sent, now - 960)), Code::RequestTimeTooSkewed);
    }
}

#[test]
fn a_presigned_url_holds_until_it_expires_and_never_beyond_a_week() {
    let now = botocore_time();
    for sent in requests(is_presigned) {
        verify(&sent, now + 3500).unwrap();
        assert_eq!(code(verify(&sent, now + 3600)), Code::AccessDenied);
        assert_eq!(code(verify(&sent, now - WEEK)), Code::AccessDenied);
    }
    let sent = requests(|it| it.target.contains("X-Amz-Expires=3600")).remove(0);
    for (life, expected) in [
        ("604800", Code::SignatureDoesNotMatch),
        ("604801", Code::AccessDenied),
        ("0", Code::AccessDenied),
        ("-7", Code::AccessDenied),
        ("soon", Code::AuthorizationQueryParametersError),
    ] {
        let mut sent = sent.clone();
        sent.target = sent
            .target
            .replace("Expires=3600", &format!("Expires={life}"));
        assert_eq!(code(verify(&sent, now)), expected, "{life}");
    }
}

#[test]
fn a_presigned_url_may_carry_its_headers_as_parameters() {
    for mut sent in requests(|it| it.target.contains("x-amz-acl=public-read")) {
        sent.headers.clear();
        verify(&sent, botocore_time()).unwrap();
        assert_eq!(
            ObjectHeaders::of(&sent.request()).unwrap().acl,
            Acl::PublicRead
        );
        assert_eq!(
            code(sent.with("x-amz-acl", "private").parse()),
            Code::InvalidArgument
        );
    }
}

#[test]
fn a_malformed_signature_is_never_taken_for_anonymous() {
    let v4 = |scope: &str, signed: &str| {
        format!(
            "AWS4-HMAC-SHA256 Credential=a/{scope}/aws4_request,SignedHeaders={signed},Signature=0"
        )
    };
    let malformed = Code::AuthorizationHeaderMalformed;
    for (authorization, expected) in [
        ("Bearer token".into(), Code::InvalidArgument),
        ("AWS no-colon".into(), Code::InvalidArgument),
        ("AWS4-HMAC-SHA256 Credential=a".into(), malformed),
        (v4("19700101/r/iam", "host;x-amz-date"), malformed),
        (v4("19700102/r/s3", "host;x-amz-date"), malformed),
        (v4("19700101/r/s3", "x-amz-date"), malformed),
        (v4("19700101/r/s3", "host;host;x-amz-date"), malformed),
        (
            v4("19700101/r/s3", "host;x-amz-date"),
            Code::SignatureDoesNotMatch,
        ),
    ] {
        let sent = sent("GET /b").with("authorization", &authorization);
        let sent = sent.with("x-amz-date", "19700101T000000Z");
        let sent = sent.with("x-amz-content-sha256", "UNSIGNED-PAYLOAD");
        assert_eq!(code(verify(&sent, 0)), expected, "{authorization}");
    }
    for (line, expected) in [
        ("GET /b?Signature=x", Code::AccessDenied),
        (
            "GET /b?X-Amz-Signature=x",
            Code::AuthorizationQueryParametersError,
        ),
        (
            "GET /b?Signature=x&X-Amz-Signature=x",
            Code::InvalidArgument,
        ),
    ] {
        assert_eq!(code(verify(&sent(line), 0)), expected, "{line}");
    }
    assert!(
        Signature::of(&sent("GET /b").request(), at(0))
            .unwrap()
            .is_none()
    );
}
