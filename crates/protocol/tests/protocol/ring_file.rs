//! Format 1 of `ring.json`, which every later release must open.
//!
//! Never regenerate the fixtures: a new format gets its own.

use std::fs;
use std::path::{Path, PathBuf};

use thumbring_protocol::saved::{RING_FILE, load_ring, save};
use thumbring_ring::{Layout, Placement, RingState};

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("tests/protocol/fixtures/format-1")
        .join(name)
}

fn fixture_text(name: &str) -> String {
    fs::read_to_string(fixture(name).join("ring.json")).unwrap()
}

/// One change from start to end: d joins, b leaves and c is lost.
fn states() -> [(&'static str, RingState); 4] {
    let founded = RingState::found(
        "thumbs".into(),
        "00c0ffee".into(),
        Layout::of(&["a", "b", "c"]),
    );
    let founded = founded.with_disk(&"a".parse().unwrap(), "0123456789abcdef");
    let mut layout = Layout {
        placement: Placement::Spread,
        ..Layout::of(&["a", "d"])
    };
    (layout.nodes[1].weight, layout.nodes[1].zone) = (2, Some("east".into()));
    let migrating = founded
        .begin(layout, &["c".parse().unwrap()])
        .unwrap()
        .with_pace(50);
    let cleaning = migrating.advance().unwrap();
    let stable = cleaning.advance().unwrap();
    [
        ("founded", founded),
        ("migrating", migrating),
        ("cleaning", cleaning),
        ("stable", stable),
    ]
}

#[test]
fn format_1_opens_in_each_phase() {
    for (name, state) in states() {
        assert_eq!(load_ring(&fixture(name), "thumbs").unwrap(), Some(state));
    }
}

#[test]
fn the_writer_makes_format_1() {
    let folder = tempfile::tempdir().unwrap();
    for (name, state) in states() {
        save(&folder.path().join(RING_FILE), &state).unwrap();
        assert_eq!(
            fs::read_to_string(folder.path().join("ring.json")).unwrap(),
            fixture_text(name)
        );
    }
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
}

#[test]
fn an_unusable_ring_is_an_error_and_only_a_missing_one_is_none() {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(load_ring(folder.path(), "thumbs").unwrap(), None);
    let good = fixture_text("stable");
    for (text, cause) in [
        (String::new(), "EOF"),
        (good.replace("thumbs", "other"), "cluster other"),
        (good.replace("stable", "migrating"), "phase"),
        (good.replace("\"format\": 1", "\"format\": 2"), "upgrade"),
        // A later format need not have today's fields.
        ("{ \"format\": 2 }".into(), "upgrade"),
    ] {
        fs::write(folder.path().join(RING_FILE), text).unwrap();
        let error = load_ring(folder.path(), "thumbs").unwrap_err().to_string();
        assert!(
            error.contains("ring.json") && error.contains(cause),
            "{error}"
        );
    }
}
