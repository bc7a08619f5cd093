//! A bad `nodes.yaml` is refused with its file, its line and a remedy.

use proptest::prelude::*;
use thumbring_config::Source;
use thumbring_protocol::config::{NodesConfig, read_layout};

use crate::support::{MINIMAL, cases, load, with, with_redis, with_secret};

#[track_caller]
fn assert_refused(text: &str, line: usize, remedy: &str) {
    let error = load(text).unwrap_err().to_string();
    let message = error.split_once(&format!("nodes.yaml:{line}: "));
    assert!(
        message.is_some_and(|parts| parts.1.contains(remedy)),
        "wanted line {line} and {remedy:?} in: {error}"
    );
}

#[test]
fn an_unknown_key_is_shown_the_known_ones() {
    assert_refused(&with("copys: 3"), 6, "`copies`");
    assert_refused(&with("storage:\n  depth: 1\n  sync: no"), 8, "`fsync`");
    assert_refused(
        &with("  - { id: c, address: h:1, wieght: 2 }"),
        6,
        "`weight`",
    );
    assert_refused(&with_redis("{ uri: x }"), 1, "`url`");
}

#[test]
fn a_duplicate_is_found_at_its_second_use() {
    assert_refused(&with("secret: other"), 6, "remove one");
    assert_refused(&with("storage:\n  depth: 1\n  depth: 2"), 8, "remove one");
    assert_refused(
        &with("  - id: c\n    address: h:1\n    id: d"),
        8,
        "remove one",
    );
    assert_refused(
        &with("  - { id: a, address: h:1 }"),
        6,
        "duplicate id a; give each",
    );
    assert_refused(
        &with("  - { id: c, address: 127.0.0.1:7001 }"),
        6,
        "duplicate address",
    );
}

#[test]
fn a_missing_key_is_named() {
    assert_refused(&with("  - { id: c }"), 6, "`address`; add it");
    assert_refused(&MINIMAL.replace("secret", "#"), 1, "`secret`; add it");
    assert_refused(&with_redis(""), 1, "add `redis:");
    assert_refused("", 1, "`nodes`; add it");
}

#[test]
fn a_bad_value_is_told_what_would_do() {
    for (line, remedy) in [
        ("copies: two", "whole number"),
        ("copies: 0", "at least 1"),
        ("copies: 3", "add nodes or lower copies"),
        ("copies: [2]", "a single value"),
        ("virtual_nodes: 4000000000", "from 1 to"),
        ("placement: random", "next-in-list or spread"),
        ("cluster: a b", "letters, digits"),
        ("inbox_limit: 0", "1 or more"),
        ("storage: 2", "a mapping"),
        ("storage: { depth: 4 }", "1, 2 or 3"),
        ("storage: { fsync: maybe }", "true or false"),
        ("storage: { reserve: lots }", "64MiB"),
        ("repair: { scrub_every: 30 }", "15m"),
        ("  - c", "such as { id: a"),
        ("  - { id: c, address: h }", "host:port"),
        ("  - { id: c, address: h:1, data: '' }", "name one"),
        ("  - { id: c, address: h:1, weight: 0 }", "1 or more"),
        (
            "  - { id: c, address: h:1, zone: east }",
            "placement: spread",
        ),
    ] {
        assert_refused(&with(line), 6, remedy);
    }
    assert_refused("secret: s\nnodes: []", 2, "at least one node");
    assert_refused(&with_secret(""), 2, "openssl rand");
}

#[test]
fn a_bad_redis_setting_is_explained() {
    assert_refused(&with_redis("127.0.0.1:6379"), 1, "write redis://");
    assert_refused(
        &with_redis("\n  master: main"),
        2,
        "both `sentinels` and `master`",
    );
    assert_refused(
        &with_redis("\n  url: rediss://h:1\n  ca_file: nodes.yaml"),
        3,
        "give a PEM file",
    );
}

#[test]
fn a_bad_variable_is_explained() {
    assert_refused(
        &with_secret("${THUMBRING_UNSET}"),
        2,
        "THUMBRING_UNSET is not set; export it",
    );
    assert_refused(&with_secret("${OPEN"), 2, "add the }");
    assert_refused(&with_secret("${A B}"), 2, "${NAME:-default}");
    assert_refused(&with("storage: { depth: ${DEPTH} }"), 6, "in quotes");
}

#[test]
fn bad_yaml_is_explained() {
    assert_refused(&with("storage:\n\tdepth: 1"), 7, "spaces, not tabs");
    assert_refused(&with(" copies: 2"), 6, "indentation");
    assert_refused(&with("copies:\u{a0}2\ninbox_limit: 1"), 6, "no-break space");
    assert_refused(&format!("```yaml\n{MINIMAL}```"), 1, "Markdown");
}

#[test]
fn a_file_that_is_no_configuration_is_refused_whole() {
    for (bytes, cause) in [
        (&b"\x7fELF\0\0"[..], "not text"),
        (&vec![b'#'; (1 << 20) + 1], "1 MiB"),
        (&[b'['; 65], "nested"),
    ] {
        let error = load(bytes).unwrap_err();
        assert!(
            error.file.ends_with("nodes.yaml") && error.message.contains(cause),
            "{error}"
        );
    }
    let error = NodesConfig::load("absent.yaml".as_ref()).unwrap_err();
    assert!(
        error.to_string().starts_with("absent.yaml: cannot be read"),
        "{error}"
    );
}

proptest! {
    #![proptest_config(cases(256))]

    #[test]
    fn arbitrary_bytes_are_refused(bytes in prop::collection::vec(any::<u8>(), 0..64)) {
        prop_assert!(Source::received("body", &bytes).and_then(|source| read_layout(&source)).is_err());
    }

    #[test]
    fn a_mangled_file_gives_a_valid_layout_or_a_line(
        at in 0..MINIMAL.len(),
        cut in 0..6_usize,
        junk in "[-:,{}\\[\\]&*!|>'\"#$%? \t\n0aé]{0,4}",
    ) {
        let mut text = MINIMAL.to_owned();
        text.replace_range(at..text.len().min(at + cut), &junk);
        match load(&text) {
            Ok(config) => prop_assert_eq!(config.layout.validate(), Ok(())),
            Err(error) => prop_assert!(error.line.is_some_and(|line| line <= text.lines().count() + 1), "{}", error),
        }
    }
}
