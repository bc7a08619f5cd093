//! The `storage` section of `nodes.yaml`.
//!
//! [`Storage`] is released and cannot gain a field, so the settings of format 2 are in [`Packing`].

use std::time::Duration;

use serde::Deserialize;
use thumbring_config::{Error, Setting, Size, Source, Value, setting};

const MAX_PACK_UNDER: Size = Size(16 << 20);
const MIN_INDEX_CACHE: Size = Size(1 << 20);
const MIN_ERASE_WITHIN: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_secs(3600);
const DAY: Duration = Duration::from_secs(86_400);

#[derive(Debug, Clone, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a mapping of storage settings"
)]
pub struct Storage {
    #[serde(deserialize_with = "setting")]
    pub depth: u8,
    #[serde(deserialize_with = "setting")]
    pub fsync: bool,
    #[serde(deserialize_with = "setting")]
    pub reserve: Size,
}

impl Default for Storage {
    fn default() -> Self {
        Self {
            depth: 2,
            fsync: true,
            reserve: Size(64 << 20),
        }
    }
}

/// The settings that apply once a data directory has format 2.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Packing {
    /// A file of up to this size goes into a segment. With 0, each key keeps a file of its own.
    pub pack_under: Size,
    /// How long the bytes of a deleted or overwritten file may stay in a segment.
    pub erase_within: Duration,
    /// The memory that the index may use.
    pub index_cache: Size,
}

impl Default for Packing {
    fn default() -> Self {
        Self {
            pack_under: Size(1 << 20),
            erase_within: 7 * DAY,
            index_cache: Size(64 << 20),
        }
    }
}

/// The section as it is written.
#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a mapping of storage settings")]
#[serde(default)]
pub(super) struct Section {
    depth: Given<u8>,
    fsync: Given<bool>,
    reserve: Given<Size>,
    pack_under: Given<PackUnder>,
    erase_within: Given<EraseWithin>,
    index_cache: Given<IndexCache>,
}

/// A value that may be left out. Unlike an `Option`, it refuses a key that has no value.
struct Given<T>(Option<T>);

impl<T> Default for Given<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<'de, T: Setting> Deserialize<'de> for Given<T> {
    fn deserialize<D: serde::Deserializer<'de>>(source: D) -> Result<Self, D::Error> {
        Value::deserialize(source).map(|Value(value)| Self(Some(value)))
    }
}

impl Section {
    /// Fills in the defaults, and notes any warnings in `source`.
    pub fn resolve(self, source: &Source) -> Result<(Storage, Packing), Error> {
        let (storage, packing) = (Storage::default(), Packing::default());
        let storage = Storage {
            depth: self.depth.0.unwrap_or(storage.depth),
            fsync: self.fsync.0.unwrap_or(storage.fsync),
            reserve: self.reserve.0.unwrap_or(storage.reserve),
        };
        let packing = Packing {
            pack_under: self.pack_under.0.map_or(packing.pack_under, |it| it.0),
            erase_within: self.erase_within.0.map_or(packing.erase_within, |it| it.0),
            index_cache: self.index_cache.0.map_or(packing.index_cache, |it| it.0),
        };
        if !(1..=3).contains(&storage.depth) {
            return Err(source.error_at(&["storage", "depth"], "depth must be 1, 2 or 3"));
        }
        source.review_size(&["storage", "reserve"], storage.reserve, Size(1 << 20));
        source.review_size(&["storage", "pack_under"], packing.pack_under, Size(1025));
        let at = ["storage", "erase_within"];
        source.review_time(&at, packing.erase_within, HOUR..100 * DAY);
        Ok((storage, packing))
    }
}

/// Whether this is one of the ways in which other tools turn a setting off.
fn means_off(text: &str) -> bool {
    let words = ["off", "false", "no", "none", "never", "disabled"];
    words.iter().any(|word| text.eq_ignore_ascii_case(word))
}

struct PackUnder(Size);

impl Setting for PackUnder {
    fn parse(text: &str) -> Result<Self, String> {
        match Size::parse(text) {
            Ok(size) if size <= MAX_PACK_UNDER => Ok(Self(size)),
            Ok(_) => Err(format!(
                "{text:?} is above the limit of 16MiB; a file is held in memory while it is packed"
            )),
            Err(_) if means_off(text) => Ok(Self(Size(0))),
            Err(_) => Err(format!(
                "{text:?} is not a size; write one of up to 16MiB, such as 256KiB, or 0 to keep \
                 one file for each key"
            )),
        }
    }
}

struct EraseWithin(Duration);

impl Setting for EraseWithin {
    fn parse(text: &str) -> Result<Self, String> {
        // In other tools 0 means "at once" as often as "never", so neither is guessed.
        let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic() || c == ' ');
        if means_off(text) || number.parse::<u64>() == Ok(0) {
            return Err(format!(
                "{text:?} is not a deadline; write a time such as 7d, or 100y for no deadline. \
                 `thumbring compact` erases at once"
            ));
        }
        match Duration::parse(text)? {
            time if time >= MIN_ERASE_WITHIN => Ok(Self(time)),
            _ => Err(format!(
                "{text:?} is under a second; write a time such as 1h or 7d"
            )),
        }
    }
}

struct IndexCache(Size);

impl Setting for IndexCache {
    fn parse(text: &str) -> Result<Self, String> {
        match Size::parse(text) {
            Ok(size) if size >= MIN_INDEX_CACHE => Ok(Self(size)),
            Err(problem) if !means_off(text) => Err(problem),
            _ => Err(format!(
                "{text:?} is too little; the index needs at least 1MiB, so write a size such as \
                 64MiB"
            )),
        }
    }
}
