//! What a good `nodes.yaml` means.
//!
//! Setting a variable is unsound while other tests run, so these read the ones that Cargo sets.

use std::path::Path;

use thumbring_config::{Size, Source};
use thumbring_protocol::config::{NodesConfig, read_layout};
use thumbring_ring::Placement;

use crate::support::{MINIMAL, load, with, with_redis, with_secret};

fn repair_seconds(config: &NodesConfig) -> [u64; 3] {
    let repair = &config.repair;
    [
        repair.compare_every,
        repair.scrub_every,
        repair.keep_tombstones,
    ]
    .map(|time| time.as_secs())
}

#[test]
fn omitted_and_empty_sections_take_the_defaults() {
    for text in [MINIMAL, &with("storage:\nmigration:\nrepair: {}")] {
        let config = load(text).unwrap();
        let (layout, storage) = (&config.layout, &config.storage);
        assert_eq!(config.cluster, "thumbs");
        assert_eq!(
            (layout.copies, layout.virtual_nodes, layout.placement),
            (2, 100, Placement::NextInList)
        );
        assert_eq!(
            (storage.depth, storage.fsync, storage.reserve),
            (2, true, Size(64 << 20))
        );
        assert_eq!(
            (config.files_per_second, config.inbox_limit),
            (500, 100_000)
        );
        assert_eq!(repair_seconds(&config), [600, 30 * 86_400, 14 * 86_400]);
        assert_eq!(config.nodes[1].listen.0, "127.0.0.1:7002");
        assert!(config.nodes[1].data.ends_with("data/b"));
    }
}

#[test]
fn every_setting_is_read() {
    let config = load(with(
        "  - { id: c, address: c.invalid:1, listen: \"[::1]:2\", data: /srv/c, weight: 4, zone: east }
cluster: photos
copies: 3
virtual_nodes: 7
placement: spread
storage: { depth: 1, fsync: false, reserve: 1GiB }
migration: { files_per_second: 0 }
repair: { compare_every: 1s, scrub_every: 2m, keep_tombstones: 3h }
inbox_limit: 9",
    ))
    .unwrap();
    let (layout, storage, node) = (&config.layout, &config.storage, &config.nodes[2]);
    assert_eq!(config.cluster, "photos");
    assert_eq!(
        (layout.copies, layout.virtual_nodes, layout.placement),
        (3, 7, Placement::Spread)
    );
    assert_eq!(
        (layout.nodes[2].weight, layout.nodes[2].zone.as_deref()),
        (4, Some("east"))
    );
    assert_eq!(
        (&*node.listen.0, &*node.data),
        ("[::1]:2", Path::new("/srv/c"))
    );
    assert_eq!(
        (storage.depth, storage.fsync, storage.reserve),
        (1, false, Size(1 << 30))
    );
    assert_eq!((config.files_per_second, config.inbox_limit), (0, 9));
    assert_eq!(repair_seconds(&config), [1, 120, 10_800]);
}

#[test]
fn one_copy_needs_no_redis_and_paths_start_at_the_files_folder() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("nodes.yaml");
    std::fs::write(
        &path,
        "secret: s\ncopies: 1\nnodes: [{ id: a, address: h:1, data: disk }]",
    )
    .unwrap();
    let config = NodesConfig::load(&path).unwrap();
    assert!(config.redis.is_none());
    assert_eq!(config.nodes[0].data, folder.path().join("disk"));
}

#[test]
fn redis_is_a_url_or_a_mapping() {
    for redis in [
        "rediss://:pw@h.invalid:1/2",
        "{ url: \"redis://h.invalid:1\" }",
        "{ sentinels: [\"redis://h.invalid:1\"], master: main }",
    ] {
        assert!(load(with_redis(redis)).unwrap().redis.is_some(), "{redis}");
    }
}

#[test]
fn variables_are_expanded_within_values() {
    for (written, expected) in [
        ("${CARGO_PKG_NAME}", "thumbring-protocol"),
        ("${CARGO_PKG_NAME:-unused}", "thumbring-protocol"),
        ("${THUMBRING_UNSET:-a:-b}", "a:-b"),
        ("${CARGO_PKG_VERSION_PRE:-was empty}", "was empty"),
        ("x${THUMBRING_UNSET:-}y${THUMBRING_UNSET:-z}", "xyz"),
        ("$CARGO_PKG_NAME$", "$CARGO_PKG_NAME$"),
        ("plain # ${THUMBRING_UNSET}", "plain"),
        // Its apostrophe would end the string if it were read as YAML.
        ("'${CARGO_PKG_DESCRIPTION}'", env!("CARGO_PKG_DESCRIPTION")),
    ] {
        assert_eq!(
            load(with_secret(written)).unwrap().secret.expose(),
            expected
        );
    }
    assert_eq!(
        load(with("copies: ${THUMBRING_UNSET:-1}"))
            .unwrap()
            .layout
            .copies,
        1
    );
}

#[test]
fn a_received_document_cannot_read_the_environment() {
    let text = with("  - { id: \"${CARGO_PKG_NAME}\", address: h:1 }");
    assert_eq!(
        load(&text).unwrap().nodes[2].id.as_str(),
        "thumbring-protocol"
    );
    let error = read_layout(&Source::received("body", text.as_bytes()).unwrap()).unwrap_err();
    assert_eq!((&*error.file, error.line), ("body", Some(6)));
    assert!(error.message.contains("send its value"), "{error}");
    assert!(!error.message.contains("thumbring-protocol"), "{error}");
}

#[test]
fn a_layout_is_read_from_json_or_from_a_file_whose_secrets_are_not_at_hand() {
    let layout = load(MINIMAL).unwrap().layout;
    for text in [
        serde_json::to_string(&layout).unwrap(),
        with_secret("${THUMBRING_UNSET}"),
    ] {
        let source = Source::received("body", text.as_bytes()).unwrap();
        assert_eq!(read_layout(&source).as_ref(), Ok(&layout));
    }
}

#[test]
fn any_editors_encoding_reads_alike_and_keeps_line_numbers() {
    let encodings = |text: String| {
        let marked = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let utf16 =
            |text: &str, unit: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(unit).collect();
        let latin = text.chars().map(|c| c as u8).collect();
        let all: [Vec<u8>; 7] = [
            utf16(&marked, u16::to_le_bytes),
            utf16(&marked, u16::to_be_bytes),
            utf16(&text, u16::to_le_bytes),
            utf16(&text, u16::to_be_bytes),
            marked.into(),
            text.replace('\n', "\r").into(),
            latin,
        ];
        all
    };
    for bytes in encodings(with("# caf\u{e9}")) {
        let config = load(bytes).unwrap();
        assert_eq!(config.layout, load(MINIMAL).unwrap().layout);
        assert_eq!(config.secret.expose(), "hunter2");
    }
    for bytes in encodings(with("# caf\u{e9}\ncopies: two")) {
        assert_eq!(load(bytes).unwrap_err().line, Some(7));
    }
}

#[test]
fn names_that_yaml_takes_for_numbers_keep_their_spelling() {
    for name in ["1", "007", "1.10", "0x1f", "1e3", "no", "true"] {
        let text = with_secret(name).replace("id: a", &format!("id: {name}"));
        let config = load(text).unwrap();
        assert_eq!(
            (config.nodes[0].id.as_str(), config.secret.expose()),
            (name, name)
        );
    }
}
