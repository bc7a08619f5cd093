//! How a node is asked to store a write, and what it answers. HTTP and links both carry these.

use std::fmt;
use std::str::FromStr;

use thumbring_ring::{NodeId, Stamp, Version};

/// What goes with a write, apart from its key, record and bytes.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct PutOptions {
    pub announce: AnnounceMode,
    /// In a hinted handoff, the absent primary.
    pub fallback_for: Option<NodeId>,
    pub precondition: Option<Precondition>,
}

impl PutOptions {
    pub fn new(announce: AnnounceMode) -> Self {
        Self {
            announce,
            fallback_for: None,
            precondition: None,
        }
    }

    pub fn with_fallback_for(self, fallback_for: Option<NodeId>) -> Self {
        Self {
            fallback_for,
            ..self
        }
    }

    pub fn with_precondition(self, precondition: Option<Precondition>) -> Self {
        Self {
            precondition,
            ..self
        }
    }
}

/// Whether and when a node that stores a write tells the other owners. Frames carry the numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum AnnounceMode {
    No = 0,
    Yes = 1,
    /// And it replies only once the events are posted, or have failed to be.
    Wait = 2,
    /// The proxy sends the write to every owner itself. The node may hold the events back for a
    /// moment, and drop them if it hears that every owner has synced the write.
    Deferred = 3,
}

impl AnnounceMode {
    pub(crate) const ALL: [Self; 4] = [Self::No, Self::Yes, Self::Wait, Self::Deferred];

    /// The value of the header [`crate::api::header::ANNOUNCE`], if the request has one.
    pub fn header_value(self) -> Option<&'static str> {
        match self {
            Self::No => None,
            Self::Yes => Some("yes"),
            Self::Wait => Some("wait"),
            Self::Deferred => Some("deferred"),
        }
    }

    /// Every release takes a value that it does not know for `yes`.
    pub fn from_header_value(value: Option<&str>) -> Self {
        let known = Self::ALL.into_iter().find(|it| it.header_value() == value);
        known.unwrap_or(Self::Yes)
    }
}

impl From<Announce> for AnnounceMode {
    fn from(announce: Announce) -> Self {
        match announce {
            Announce::No => Self::No,
            Announce::Yes => Self::Yes,
            Announce::Wait => Self::Wait,
        }
    }
}

/// Whether a node that stores a write tells the other owners. [`AnnounceMode`] has one more choice.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Announce {
    No,
    Yes,
    /// And it replies only once the events are posted, or have failed to be.
    Wait,
}

/// A node's answer to a write or a confirmation.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Stored {
    Held {
        /// The write's own stamp, or a higher one. It is synced.
        now: Stamp,
        /// What a reader would have found before. Not given for a confirmation.
        before: Option<Stamp>,
        posted: bool,
    },
    /// The write is below this version, which is the node's garbage-collection watermark.
    TooOld(Version),
    /// The [`Precondition`] failed: another proxy has written the key since.
    Changed,
}

/// The file that a proxy checked a write's conditions against, if there was one.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Precondition(pub Option<Stamp>);

impl Precondition {
    /// Whether a write may go ahead on a node that holds this stamp. A proxy makes one
    /// conditional write to a key at a time, so a stamp of its own is an earlier try of this write.
    pub fn allows(self, write: Stamp, held: Stamp) -> bool {
        held.version.proxy == write.version.proxy
            || self.0.map_or(held.deleted, |checked| held <= checked)
    }
}

impl fmt::Display for Precondition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0 {
            Some(stamp) => stamp.fmt(f),
            None => f.write_str("none"),
        }
    }
}

impl FromStr for Precondition {
    type Err = thumbring_ring::ParseError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        (text != "none").then(|| text.parse()).transpose().map(Self)
    }
}
