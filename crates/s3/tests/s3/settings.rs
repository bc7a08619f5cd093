//! ACLs, tags, CORS, lifecycle rules and policies.

use serde_json::{Value, json};
use thumbring_s3::{Acl, Code, Cors, Lifecycle, Policy, Result, Tags};

use crate::support::{assert_holds, at, code, sent};

const DAY: u64 = 86_400;

#[test]
fn only_the_grants_of_the_two_canned_acls_are_taken() {
    let put =
        |document: &str| Acl::of_put(&sent("PUT /b?acl").request(), document.as_bytes(), "me");
    for acl in [Acl::Private, Acl::PublicRead] {
        assert_eq!(put(&acl.to_xml("me")), Ok(acl));
    }
    let public = Acl::PublicRead.to_xml("me");
    for (from, to, expected) in [
        (">READ<", ">WRITE<", Code::NotImplemented),
        ("AllUsers", "AuthenticatedUsers", Code::NotImplemented),
        ("User\"><ID>me", "User\"><ID>you", Code::NotImplemented),
        ("<Owner><ID>me", "<Owner><ID>you", Code::AccessDenied),
        ("</Grant>", "", Code::MalformedACLError),
    ] {
        assert_eq!(code(put(&public.replace(from, to))), expected, "{to}");
    }
    assert_eq!(code(put("")), Code::MissingSecurityHeader);
}

#[test]
fn tags_have_amazons_limits() {
    let tags = |count: usize, key: usize, value: usize| {
        let tag = |index| (format!("{index:ü>key$}"), "ü".repeat(value));
        Tags::from_xml(Tags((0..count).map(tag).collect()).to_xml().as_bytes())
    };
    assert_eq!(tags(10, 128, 256).unwrap().0.len(), 10);
    for refused in [tags(11, 2, 0), tags(1, 129, 0), tags(1, 1, 257)] {
        assert_eq!(code(refused), Code::InvalidTag);
    }
}

const CORS: &str = "<CORSConfiguration><CORSRule>\
    <AllowedOrigin>https://*.example.com</AllowedOrigin><AllowedMethod>PUT</AllowedMethod>\
    <AllowedHeader>X-Amz-*</AllowedHeader><ExposeHeader>ETag</ExposeHeader>\
    <MaxAgeSeconds>60</MaxAgeSeconds></CORSRule>\
    <CORSRule><AllowedOrigin>*</AllowedOrigin><AllowedMethod>GET</AllowedMethod></CORSRule>\
    </CORSConfiguration>";

#[test]
fn a_preflight_needs_a_rule_for_its_origin_method_and_headers() {
    let cors = Cors::from_xml(CORS.as_bytes()).unwrap();
    let ask = |origin: &str, method: &str, headers: &str| {
        let sent = sent("OPTIONS /b/k")
            .with("origin", origin)
            .with("access-control-request-method", method)
            .with("access-control-request-headers", headers);
        Cors::preflight(Some(&cors), &sent.request()).map(http::HeaderMap::from_iter)
    };
    let reply = ask("https://a.example.com", "PUT", "x-amz-acl, x-amz-meta-a").unwrap();
    for (name, value) in [
        ("allow-origin", "https://a.example.com"),
        ("allow-credentials", "true"),
        ("allow-methods", "PUT"),
        ("allow-headers", "x-amz-acl, x-amz-meta-a"),
        ("expose-headers", "ETag"),
        ("max-age", "60"),
    ] {
        assert_eq!(reply[format!("access-control-{name}")], value);
    }
    let open = ask("null", "GET", "").unwrap();
    assert_eq!(open["access-control-allow-origin"], "*");
    assert!(!open.contains_key("access-control-allow-credentials"));
    for refused in [
        ask("https://example.com", "PUT", ""),
        ask("https://a.example.com.test", "PUT", ""),
        ask("https://a.example.com", "DELETE", ""),
        ask("https://a.example.com", "PUT", "x-amz-acl, content-type"),
    ] {
        assert_eq!(code(refused), Code::AccessForbidden);
    }
    assert_eq!(
        code(Cors::preflight(None, &sent("OPTIONS /b").request())),
        Code::BadRequest
    );
    let unmatched = cors.headers(
        &sent("PUT /b/k")
            .with("origin", "https://other.test")
            .request(),
    );
    assert_eq!(
        unmatched.iter().map(|it| it.0.as_str()).collect::<Vec<_>>(),
        ["vary"]
    );
}

#[test]
fn a_cors_rule_that_makes_no_sense_is_refused() {
    for (from, to) in [
        ("PUT", "PATCH"),
        ("https://*", "*://*"),
        ("ETag", "E&#10;Tag"),
    ] {
        assert_eq!(
            code(Cors::from_xml(CORS.replace(from, to).as_bytes())),
            Code::InvalidRequest
        );
    }
}

fn lifecycle(rules: &[&str]) -> Result<Lifecycle> {
    let rules = rules.join("</Rule><Rule>");
    let document = format!("<LifecycleConfiguration><Rule>{rules}</Rule></LifecycleConfiguration>");
    Lifecycle::from_xml(document.as_bytes())
}

const RULE: &str = "<ID>rule-1</ID><Filter><Prefix>tmp/</Prefix></Filter><Status>Enabled</Status>\
    <Expiration><Days>3</Days></Expiration>";

#[test]
fn an_object_expires_at_the_midnight_after_its_soonest_rule() {
    let sooner = RULE
        .replace("rule-1", "")
        .replace("tmp/", "tmp/a")
        .replace('3', "1");
    let disabled = sooner.replace("Enabled", "Disabled").replace("tmp/a", "");
    let rules = lifecycle(&[RULE, &sooner, &disabled]).unwrap();
    assert_eq!(
        Lifecycle::from_xml(rules.to_xml().as_bytes()).as_ref(),
        Ok(&rules)
    );
    assert_eq!(
        rules.rules[0].expires_at(b"tmp/b", at(1)),
        Some(at(4 * DAY))
    );
    assert_eq!(rules.rules[0].aborts_at(b"tmp/b", at(1)), None);
    assert_eq!(
        rules.expiration_header("tmp/a", at(DAY - 1)).unwrap(),
        "expiry-date=\"Sat, 03 Jan 1970 00:00:00 GMT\", rule-id=\"rule-2\""
    );
    assert_eq!(rules.expiration_header("other", at(1)), None);
}

#[test]
fn a_lifecycle_rule_is_never_widened() {
    let prefix = "<Prefix>tmp/</Prefix>";
    let tag = "<Tag><Key>k</Key><Value>v</Value></Tag>";
    for (from, to, expected) in [
        (prefix, tag, Code::NotImplemented),
        (
            prefix,
            &format!("<And>{prefix}{tag}</And>"),
            Code::NotImplemented,
        ),
        (
            prefix,
            "<ObjectSizeLessThan>9</ObjectSizeLessThan>",
            Code::NotImplemented,
        ),
        (prefix, "<Tag/>", Code::MalformedXML),
        (prefix, "<prefix>tmp/</prefix>", Code::MalformedXML),
        (prefix, "tmp/", Code::MalformedXML),
        (
            "<Filter><Prefix>tmp/</Prefix></Filter>",
            "",
            Code::MalformedXML,
        ),
        (
            "<Days>3</Days>",
            "<Date>2030-01-01T00:00:00Z</Date>",
            Code::NotImplemented,
        ),
        ("Expiration", "Transition", Code::NotImplemented),
        (">3<", ">0<", Code::InvalidArgument),
        ("Enabled", "enabled", Code::MalformedXML),
        ("rule-1", &"a".repeat(256), Code::InvalidArgument),
    ] {
        assert_eq!(
            code(lifecycle(&[&RULE.replace(from, to)])),
            expected,
            "{to}"
        );
    }
    assert_eq!(code(lifecycle(&[RULE, RULE])), Code::InvalidArgument);
}

/// The usual public-read policy, with some of its statement's fields replaced.
fn policy(changes: Value) -> Result<Policy> {
    let mut statement = json!({
        "Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::b/*"
    });
    for (name, value) in changes.as_object().unwrap() {
        statement[name] = value.clone();
    }
    let document = json!({"Version": "2012-10-17", "Statement": [statement]});
    Policy::from_json(document.to_string().as_bytes(), "b")
}

#[test]
fn a_policy_may_open_reads_and_listing() {
    let usual = policy(json!({})).unwrap();
    assert_eq!(
        (usual.public_prefixes, usual.public_listing),
        (vec![String::new()], false)
    );
    let both = policy(json!({
        "Principal": {"AWS": ["*"]},
        "Action": ["s3:GetBucketLocation", "s3:ListBucket", "s3:GetObject"],
        "Resource": ["arn:aws:s3:::b", "arn:aws:s3:::b/open/*"],
    }));
    let both = both.unwrap();
    assert_eq!(
        (both.public_prefixes, both.public_listing),
        (vec!["open/".into()], true)
    );
}

#[test]
fn a_policy_that_cannot_be_enforced_is_refused() {
    for changes in [
        json!({"Effect": "Deny"}),
        json!({"Condition": {"Bool": {"aws:SecureTransport": "true"}}}),
        json!({"NotResource": "arn:aws:s3:::b/secret/*"}),
        json!({"Principal": {"AWS": "arn:aws:iam::1:root"}}),
        json!({"Action": "s3:*"}),
        json!({"Resource": "arn:aws:s3:::b/*.jpg"}),
        json!({"Resource": "arn:aws:s3:::b/one.jpg"}),
        json!({"Resource": "arn:aws:s3:::b/${aws:username}/*"}),
    ] {
        let error = policy(changes).unwrap_err();
        assert_eq!(error.code(), Code::NotImplemented);
        assert_holds(error.message(), "cannot enforce");
    }
    for resource in ["arn:aws:s3:::bb/*", "arn:aws:s3:::b", "*"] {
        assert_eq!(
            code(policy(json!({"Resource": resource}))),
            Code::MalformedPolicy
        );
    }
    assert_eq!(
        code(Policy::from_json(&[b'['; 9000], "b")),
        Code::MalformedPolicy
    );
}
