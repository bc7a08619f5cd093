//! Versions, which put every write to a key in one order.

use std::fmt;
use std::str::FromStr;
use std::sync::atomic::{AtomicU64, Ordering};

use crate::text::{ParseError, hex, serde_as_text};

/// A [`HybridClock`] reading and the proxy that took it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version {
    /// Microseconds since 1970, or more if the proxy has seen a higher reading.
    pub clock: u64,
    pub proxy: u32,
}

impl Version {
    /// For a file fetched from an origin: below every upload and delete. The checksum tells apart
    /// two fetches that got different bytes, so that the owners converge on one.
    pub fn of_origin(checksum: u64) -> Self {
        Self {
            clock: 0,
            proxy: checksum as u32,
        }
    }

    pub fn is_of_origin(self) -> bool {
        self.clock == 0
    }
}

/// A version, and whether it is a tombstone.
///
/// The last write wins: two copies merge by taking the greater stamp. That is commutative,
/// associative and idempotent, so events may arrive twice or out of order. A tombstone wins a tie,
/// so an expired file can become a tombstone without a new version.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Stamp {
    pub version: Version,
    pub deleted: bool,
}

/// A hybrid logical clock, from which one proxy takes its versions. It never repeats a version and
/// never runs backwards.
#[derive(Debug)]
pub struct HybridClock {
    proxy: u32,
    last: AtomicU64,
}

impl HybridClock {
    pub fn new(proxy: u32) -> Self {
        Self {
            proxy,
            last: AtomicU64::new(0),
        }
    }

    pub fn next(&self, now_micros: u64) -> Version {
        let after = |last: u64| last.saturating_add(1).max(now_micros);
        let step = |last| Some(after(last));
        let (Ok(last) | Err(last)) =
            self.last
                .fetch_update(Ordering::Relaxed, Ordering::Relaxed, step);
        Version {
            clock: after(last),
            proxy: self.proxy,
        }
    }

    /// Makes every later version higher than `seen`.
    pub fn observe(&self, seen: Version) {
        self.last.fetch_max(seen.clock, Ordering::Relaxed);
    }
}

impl fmt::Display for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{:08x}", self.clock, self.proxy)
    }
}

impl FromStr for Version {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let parse = || {
            let (clock, proxy) = text.split_once('-')?;
            Some(Self {
                clock: hex(clock, 16)?,
                proxy: hex(proxy, 8)? as u32,
            })
        };
        parse().ok_or(ParseError("a version of 16 and 8 hex digits"))
    }
}

impl fmt::Display for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.version.fmt(f)?;
        f.write_str(if self.deleted { "-deleted" } else { "" })
    }
}

impl FromStr for Stamp {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let tombstone = text.strip_suffix("-deleted");
        Ok(Self {
            version: tombstone.unwrap_or(text).parse()?,
            deleted: tombstone.is_some(),
        })
    }
}

serde_as_text!(Version);
serde_as_text!(Stamp);
