//! The `credentials` and `s3` settings.

use std::time::Duration;

use thumbring_config::Size;
use thumbring_objects::Right;
use thumbring_ring::Key;

use super::tests::{assert_refused, assert_warns, load};
use super::*;

const APP: &str = "credentials: [{ id: app, secret: 7e04c6a1483f95d09b2d, create_buckets: true }]";
const UPLOADS: &str = "uploads: { token: 83f95d09b2d7e04c6a14 }";

fn s3(inside: &str) -> String {
    format!("s3: {{ {inside} }}\n{APP}\n{UPLOADS}")
}

fn credential(inside: &str) -> String {
    format!("credentials: [{{ id: app, secret: 7e04c6a1483f95d09b2d, {inside} }}]\n{UPLOADS}")
}

#[track_caller]
fn clean(yaml: &str) -> Config {
    let (config, warnings) = load(yaml).unwrap();
    assert_eq!(warnings, [], "{yaml}");
    config
}

#[test]
fn s3_is_off_until_it_is_configured_and_then_has_amazons_limits() {
    assert!(clean(UPLOADS).s3.is_none());
    assert!(clean(&format!("s3: null\n{UPLOADS}")).s3.is_none());
    assert_warns(&format!("s3:\n{UPLOADS}"), "s3", "this stays off");

    let config = clean(&s3(""));
    let section = config.s3.as_ref().unwrap();
    assert_eq!(section.listen, Some(Address("127.0.0.1:8333".into())));
    assert_eq!(config.listeners().count(), 3);
    assert_eq!(section.options, thumbring_objects::S3Settings::default());
    assert_eq!(section.options.max_size, Size(5 << 30));
}

#[test]
fn every_setting_of_s3_is_read() {
    let config = clean(&s3(
        "listen: 127.0.0.1:9000, domain: S3.example.com, max_size: 1GiB, min_part_size: 1MiB, \
         uploads_in_flight: 3GiB, abandon_uploads_after: 2d, max_buckets: 5, \
         buckets: { all: { prefix: /, public: true }, media: {}, caf: { prefix: /caf%C3%A9/ } }",
    ));
    let section = config.s3.as_ref().unwrap();
    let it = &section.options;
    assert_eq!(section.domain.as_deref(), Some("s3.example.com"));
    let sizes = [it.max_size, it.min_part_size, it.upload_budget];
    assert_eq!(sizes, [1 << 30, 1 << 20, 3 << 30].map(Size));
    assert_eq!(it.abandon_uploads_after, Duration::from_secs(2 * 86_400));
    assert_eq!(it.max_buckets, 5);
    let bound = it.bindings.iter();
    let bound: Vec<_> = bound.map(|it| (&it.prefix[..], it.is_public)).collect();
    let expected = [("", true), ("café/", false), ("media/", false)];
    assert_eq!(bound, expected.map(|it| (it.0.as_bytes(), it.1)));
}

#[test]
fn a_mistake_in_s3_is_refused_with_its_remedy() {
    for (inside, advice) in [
        ("listen: 127.0.0.1:8080", "s3.listen is another listener's"),
        ("domain: https://s3.example.com", "with no scheme"),
        ("domain: '*.example.com'", "is not a host name"),
        ("max_size: 17GiB", "from 1 byte to 16 GiB"),
        ("max_size: 1MiB, min_part_size: 2MiB", "at most s3.max_size"),
        ("uploads_in_flight: 1GiB", "at least s3.max_size"),
        ("buckets: { My_Photos: {} }", "3 to 63 lower-case"),
        ("buckets: { photos: { prefix: /p } }", "write /p/"),
        ("buckets: { photos: { prefix: p/ } }", "must start with /"),
        ("buckets: { photos: { prefix: /*/ } }", "plain text"),
        ("buckets: { one: {}, two: { prefix: /one/ } }", "bucket one"),
    ] {
        assert_refused(&s3(inside), advice);
    }
    assert_refused(&format!("s3: {{}}\n{APP}"), "S3 needs `nodes`");
}

#[test]
fn a_section_that_would_not_do_what_it_seems_to_is_warned_of() {
    let at = "s3.buckets.all.prefix";
    let root = "buckets: { all: { prefix: / } }";
    assert_warns(&s3(root), at, "makes every file private");
    clean(&s3("buckets: { all: { prefix: /, public: false } }"));
    assert_warns(&format!("s3: {{}}\n{UPLOADS}"), "s3", "add `credentials`");
    let public = s3("buckets: { docs: { public: true } }");
    let hidden = format!("{public}\npaths: [{{ prefix: /, private: true }}]");
    assert_warns(&hidden, "s3.buckets.docs.public", "`private: true` wins");
    let at = "credentials[0].create_buckets";
    assert_warns(&format!("{APP}\n{UPLOADS}"), at, "no `s3` section");
    let with_origin = format!("{APP}\ns3: {{}}\norigin: http://h:1\n{UPLOADS}");
    assert_warns(&with_origin, at, "bind each in `s3.buckets`");
}

#[test]
fn a_credential_has_its_rights_by_prefix() {
    let config = clean(&credential(
        "name: shop, allow: { /: read, /new/: [write, delete, list], /keys/: [] }",
    ));
    let app = &config.credentials[0];
    let rights = |name: &[u8]| Right::ALL.map(|right| app.allows(right, &Key::public(name)));

    assert_eq!((&*app.id, &*app.name), ("app", "shop"));
    assert_eq!(rights(b"a"), [true, false, false, false]);
    assert_eq!(rights(b"new/a"), [false, true, true, true]);
    assert_eq!(rights(b"keys/a"), [false; 4]);
}

#[test]
fn credentials_stand_in_for_the_tokens() {
    let app = "credentials: [{ id: app, secret: 7e04c6a1483f95d09b2d, allow: { /: read } }]";
    clean(&format!(
        "{app}\nuploads: {{}}\npaths: [{{ prefix: /, private: true }}]"
    ));
    assert_refused("uploads: {}", "set either uploads.token");
}

#[test]
fn a_mistake_in_a_credential_is_refused_or_warned_of() {
    for (inside, advice) in [
        ("allow: { /a/: [put] }", "write read, write, delete or list"),
        ("allow: { a/: [read] }", "must start with /"),
        ("allow: { /a/: read, /a//: list }", "duplicate prefix"),
        ("allow: { /: read, /keys/*: [] }", "plain text"),
        ("name: a/b", "ASCII letters"),
        ("}, { id: app, secret: 1483f95d09b2d7e04c6a", "duplicate id"),
        ("}, { id: two, secret: 7e04c6a1483f95d09b2d", "same secret"),
    ] {
        assert_refused(&credential(inside), advice);
    }
    assert_refused("credentials: [{ id: a, secret: $APP }]", "${APP} to read");
    assert_warns(&credential(""), "credentials[0].id", "has no rights");
    let at = "credentials[0].allow./a";
    assert_warns(&credential("allow: { /a: read }"), at, "write /a/");
    let at = "credentials[0].allow./a/";
    assert_warns(&credential("allow: { /a/: }"), at, "gives no rights");
    let weak = |secret| format!("credentials: [{{ id: a, secret: {secret} }}]\n{UPLOADS}");
    let at = "credentials[0].secret";
    assert_warns(&weak("hunter2"), at, "shorter than 16");
    assert_warns(&weak("83f95d09b2d7e04c6a14"), at, "same as uploads.token");
}
