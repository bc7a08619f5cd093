//! Browser forms that botocore signed, in both versions, and policies that it would not write.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hmac::{Hmac, KeyInit, Mac};
use thumbring_s3::{Acl, Code, Form, FormUpload, Result};

use crate::support::{SECRET, assert_holds, at, botocore, botocore_time, code};

type Fields = Vec<(String, String)>;

fn botocore_forms() -> Vec<Fields> {
    let all = botocore();
    let forms = all["forms"].as_array().unwrap().iter();
    let field = |(name, value): (&String, &serde_json::Value)| {
        (name.clone(), value.as_str().unwrap().to_owned())
    };
    forms
        .map(|it| it.as_object().unwrap().iter().map(field).collect())
        .collect()
}

fn with(fields: &Fields, name: &str, value: &str) -> Fields {
    let others = fields.iter().filter(|it| it.0 != name).cloned();
    others.chain([(name.into(), value.into())]).collect()
}

fn form(fields: &Fields) -> Result<Form> {
    let mut form = Form::default();
    fields
        .iter()
        .try_for_each(|(name, value)| form.push(name, value.as_bytes()))?;
    Ok(form)
}

fn accept(fields: &Fields) -> Result<FormUpload> {
    form(fields)?.accept(
        "photos",
        "C:\\pics\\cat.png",
        Some(SECRET),
        at(botocore_time()),
    )
}

fn signed(policy: &str) -> Fields {
    let policy = STANDARD.encode(policy);
    let mac = Hmac::<sha1::Sha1>::new_from_slice(SECRET.as_bytes()).unwrap();
    let signature = STANDARD.encode(mac.chain_update(&policy).finalize().into_bytes());
    let fields = [
        ("key", "k"),
        ("AWSAccessKeyId", "main"),
        ("policy", &policy),
        ("signature", &signature),
    ];
    fields
        .map(|(name, value)| (name.into(), value.into()))
        .into()
}

#[test]
fn a_signed_form_uploads_within_its_policy() {
    for fields in botocore_forms() {
        assert_eq!(form(&fields).unwrap().access_key(), Ok(Some("main")));
        let upload = accept(&fields).unwrap();
        assert_eq!(
            (&*upload.key, upload.headers.acl),
            ("up/cat.png", Acl::PublicRead)
        );
        let (status, _, body) = upload.success.reply("http://l", "photos", "a&b", "\"e\"");
        assert_eq!(status, 201);
        assert_holds(body, "<Key>a&amp;b</Key>");

        let send = |length: usize| {
            let mut body = accept(&fields)?.body;
            body.read(&mut &vec![0; length][..])?;
            body.finish().map(|it| it.length)
        };
        assert_eq!((send(2), send(10)), (Ok(2), Ok(10)));
        assert_eq!(
            (code(send(1)), code(send(11))),
            (Code::EntityTooSmall, Code::EntityTooLarge)
        );
    }
}

#[test]
fn a_form_cannot_go_beyond_its_policy() {
    let now = botocore_time();
    for fields in botocore_forms() {
        for (name, value, expected) in [
            ("key", "elsewhere", Code::AccessDenied),
            ("acl", "private", Code::AccessDenied),
            ("bucket", "other", Code::AccessDenied),
            ("Content-Type", "text/html", Code::AccessDenied),
            ("Content-Type", "image/png, text/html", Code::AccessDenied),
            ("x-amz-meta-extra", "1", Code::AccessDenied),
            ("policy", "e30=", Code::SignatureDoesNotMatch),
            ("KEY", "up/twice", Code::InvalidArgument),
            (
                "x-ignore-a",
                &"a".repeat(20_480),
                Code::MaxPostPreDataLengthExceededError,
            ),
        ] {
            assert_eq!(
                code(accept(&with(&fields, name, value))),
                expected,
                "{name}"
            );
        }
        let accept = |bucket, secret, now| form(&fields)?.accept(bucket, "f", secret, at(now));
        assert_eq!(code(accept("other", Some(SECRET), now)), Code::AccessDenied);
        assert_eq!(
            code(accept("photos", Some(SECRET), now + 3600)),
            Code::AccessDenied
        );
        assert_eq!(
            code(accept("photos", Some("other"), now)),
            Code::SignatureDoesNotMatch
        );
        assert_eq!(code(accept("photos", None, now)), Code::InvalidAccessKeyId);
    }
}

#[test]
fn a_policy_must_be_whole() {
    let good = r#"{"expiration":"2999-01-01T00:00:00.000Z",
        "conditions":[{"bucket":"photos"},["EQ","$Key","k"],["content-length-range","0",9]]}"#;
    assert_eq!(accept(&signed(good)).unwrap().key, "k");
    for (from, to, expected) in [
        (r#"{"bucket":"photos"},"#, "", Code::AccessDenied),
        (r#"{"bucket":"photos"}"#, "{}", Code::InvalidPolicyDocument),
        ("expiration", "EXPIRATION", Code::InvalidPolicyDocument),
        ("conditions", "CONDITIONS", Code::InvalidPolicyDocument),
        ("01T00", "01 00", Code::InvalidPolicyDocument),
        ("EQ", "ends-with", Code::InvalidPolicyDocument),
        (r#""0","#, "-1,", Code::InvalidPolicyDocument),
        (r#""0","#, "", Code::InvalidPolicyDocument),
    ] {
        assert_eq!(
            code(accept(&signed(&good.replace(from, to)))),
            expected,
            "{from}"
        );
    }
}

#[test]
fn a_forms_fields_are_held_to_the_rules_for_headers() {
    let anonymous = vec![("key".into(), "k".into())];
    assert_eq!(form(&anonymous).unwrap().access_key(), Ok(None));
    for (name, value, expected) in [
        (
            "x-amz-server-side-encryption",
            "AES256",
            Code::NotImplemented,
        ),
        ("acl", "public-read-write", Code::NotImplemented),
        ("cache-control", "a\r\nb: c", Code::InvalidArgument),
        ("policy", "e30=", Code::InvalidArgument),
        ("key", "", Code::InvalidArgument),
    ] {
        assert_eq!(
            code(accept(&with(&anonymous, name, value))),
            expected,
            "{name}"
        );
    }
    let upload = accept(&with(
        &anonymous,
        "success_action_redirect",
        "http://a/ü?b#c",
    ))
    .unwrap();
    let (status, location, _) = upload.success.reply("", "photos", "a b", "\"e\"");
    assert_eq!(status, 303);
    assert_eq!(
        location.unwrap(),
        "http://a/%C3%BC?b&bucket=photos&key=a%20b&etag=%22e%22#c"
    );
}
