//! Formats 1 and 2 of `ring.json`, which every later release must open.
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
fn format_2_is_read_and_written() {
    let [.., (_, stable)] = states();
    let upgraded = stable.upgrade().unwrap();
    let fixture = fixture("../format-2/upgraded");
    let folder = tempfile::tempdir().unwrap();
    save(&folder.path().join(RING_FILE), &upgraded).unwrap();

    let text = |folder: &Path| fs::read_to_string(folder.join(RING_FILE)).unwrap();
    assert_eq!(text(folder.path()), text(&fixture));
    assert_eq!(load_ring(&fixture, "thumbs").unwrap(), Some(upgraded));
}

#[test]
fn only_a_stable_ring_is_upgraded_and_later_states_keep_the_format() {
    let [(_, founded), (_, migrating), (_, cleaning), _] = states();
    assert!(migrating.upgrade().is_err() && cleaning.upgrade().is_err());
    let refusal = founded.require_format(2, "compact").unwrap_err();
    assert_eq!(
        refusal.to_string(),
        "compact needs format 2, and this cluster is in format 1; run `thumbring ring upgrade` first"
    );

    let upgraded = founded.upgrade().unwrap();
    assert_eq!(upgraded.since, founded.since);
    let begun = upgraded.begin(Layout::of(&["a", "b"]), &[]).unwrap();
    let cleaning = begun.advance().unwrap();
    let (aborted, finished) = (begun.abort().unwrap(), cleaning.advance().unwrap());
    for state in [upgraded.with_pace(1), begun, aborted, cleaning, finished] {
        assert_eq!(state.require_format(2, "compact"), Ok(()));
    }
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
        (good.replace("\"format\": 1", "\"format\": 3"), "upgrade"),
        // A later format need not have today's fields.
        ("{ \"format\": 3 }".into(), "upgrade"),
    ] {
        fs::write(folder.path().join(RING_FILE), text).unwrap();
        let error = load_ring(folder.path(), "thumbs").unwrap_err().to_string();
        assert!(
            error.contains("ring.json") && error.contains(cause),
            "{error}"
        );
    }
}
