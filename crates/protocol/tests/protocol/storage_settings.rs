//! The settings of storage format 2, as people spell them.

use std::time::Duration;

use thumbring_config::{Error, Size};
use thumbring_protocol::config::{NodesFile, Packing};

use crate::support::with;

/// The settings, and the warnings about them.
fn load(storage: &str) -> Result<(Packing, Vec<String>), Error> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("nodes.yaml");
    std::fs::write(&path, with(&format!("storage:\n  {storage}"))).unwrap();
    let (file, mut warnings) = NodesFile::load(&path)?;
    warnings.retain(|warning| warning.key.starts_with("storage"));
    let warnings = warnings.into_iter().map(|warning| warning.message);
    Ok((file.packing, warnings.collect()))
}

#[test]
fn the_defaults_are_the_documented_ones() {
    let (packing, _) = load("depth: 2").unwrap();
    assert_eq!(packing.pack_under, Size(1 << 20));
    assert_eq!(packing.erase_within, Duration::from_secs(7 * 86_400));
    assert_eq!(packing.index_cache, Size(64 << 20));
}

#[test]
fn pack_under_takes_any_size_that_the_store_can_pack() {
    for (text, bytes) in [
        ("1m", 1 << 20),
        ("256 KiB", 256 << 10),
        ("65536", 65_536),
        ("16MiB", thumbring_store::Packing::MAX_PACK_UNDER),
        ("0", 0),
        ("off", 0),
        ("False", 0),
    ] {
        let (packing, warnings) = load(&format!("pack_under: {text}")).unwrap();
        assert_eq!((packing.pack_under, warnings), (Size(bytes), vec![]));
    }
}

#[test]
fn a_value_that_cannot_be_meant_is_refused_with_its_line_and_a_remedy() {
    for (setting, remedy) in [
        ("pack_under: 16777217", "limit of 16MiB"),
        ("pack_under: 1g", "limit of 16MiB"),
        ("pack_under: on", "such as 256KiB"),
        ("pack_under: -1", "such as 256KiB"),
        ("pack_under:", "such as 256KiB"),
        ("erase_within: 0", "100y for no deadline"),
        ("erase_within: 0d", "`thumbring compact` erases at once"),
        ("erase_within: off", "100y for no deadline"),
        ("erase_within: never", "100y for no deadline"),
        ("erase_within: 7", "needs a unit"),
        ("erase_within: 7ms", "under a second"),
        ("index_cache: 64", "at least 1MiB"),
        ("index_cache: 0", "at least 1MiB"),
        ("index_cache: off", "at least 1MiB"),
        ("index_cache: lots", "not a size"),
        ("pack-under: 1MiB", "`pack_under`"),
    ] {
        let error = load(setting).unwrap_err();
        assert!(error.message.contains(remedy), "{setting}: {error}");
        assert_eq!(error.line, Some(7), "{setting}: {error}");
    }
}

#[test]
fn a_value_that_is_probably_a_slip_is_warned_of() {
    for (setting, advice) in [
        ("pack_under: 512", "this is 512 bytes"),
        ("erase_within: 1m", "m is minutes"),
        ("erase_within: 30M", "M is months"),
    ] {
        let (_, warnings) = load(setting).unwrap();
        assert!(warnings.concat().contains(advice), "{warnings:?}");
    }
    for setting in [
        "erase_within: 1min",
        "erase_within: 1M",
        "erase_within: 100y",
    ] {
        assert_eq!(load(setting).unwrap().1, Vec::<String>::new());
    }
}
