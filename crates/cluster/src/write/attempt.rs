//! The owners' answers to one try at a write.

use thumbring_protocol::client::{self, Stored};
use thumbring_ring::{Stamp, Version};

use crate::view::Failure;

/// Nodes are indexes into [`crate::routes::Routes::nodes`].
#[derive(Default)]
pub struct Attempt {
    /// The write changes the attributes of a file.
    pub is_revision: bool,
    pub holders: Vec<usize>,
    /// Owners that should have the write and do not.
    pub missed: Vec<usize>,
    /// The highest version that any owner has, or has as its garbage-collection watermark.
    pub highest: Option<Version>,
    /// The lowest stamp that any holder has synced.
    pub lowest: Option<Stamp>,
    /// The key's stamp before the write, once an owner has told it.
    pub before: Option<Option<Stamp>>,
    /// An owner refused the version, as too old for its garbage-collection watermark.
    pub too_old: bool,
    pub precondition_failed: bool,
    pub disk_full: bool,
    pub ring_changed: bool,
}

impl Attempt {
    pub fn count(&mut self, node: usize, result: Result<Stored, Failure>) {
        match result {
            Ok(Stored::Held { now, .. }) => {
                self.holders.push(node);
                self.highest = self.highest.max(Some(now.version));
                self.lowest = Some(self.lowest.map_or(now, |lowest| lowest.min(now)));
            }
            // The owner lacks the old file. Either it has missed that file, and another owner takes the
            // change, or the file has been deleted, and none does.
            Ok(Stored::TooOld(_)) if self.is_revision => self.missed.push(node),
            Ok(Stored::TooOld(gc_watermark)) => {
                self.too_old = true;
                self.highest = self.highest.max(Some(gc_watermark));
            }
            Ok(Stored::Changed) => self.precondition_failed = true,
            Err(Failure::RingChanged) => self.ring_changed = true,
            Err(Failure::Node(error)) => {
                self.disk_full |= matches!(error, client::Error::Full);
                self.missed.push(node);
            }
        }
    }

    /// Takes in what an owner had before `write`. Call it for the owners in order.
    ///
    /// The first owner's answer counts, so that only one of two racing uploads creates a key. But an
    /// owner that had this very write has pulled it from another, and that other owner knows better.
    pub fn note_before(&mut self, write: Stamp, before: Option<Stamp>) {
        if self.before.is_none_or(|known| known == Some(write)) {
            self.before = Some(before);
        }
    }

    /// Whether an answer has ruled out going on with this ring, version and precondition.
    pub fn is_refused(&self) -> bool {
        self.ring_changed || self.too_old || self.precondition_failed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_owner_that_lacked_the_write_says_what_it_replaced() {
        let stamp = |clock| Stamp {
            version: Version { clock, proxy: 1 },
            deleted: false,
        };
        let (old, this) = (Some(stamp(1)), Some(stamp(2)));
        for (answers, expected) in [
            ([None, old], None),
            ([old, None], old),
            ([None, this], None),
            ([this, None], None),
            ([this, old], old),
            ([this, this], this),
        ] {
            let mut attempt = Attempt::default();
            for before in answers {
                attempt.note_before(stamp(2), before);
            }
            assert_eq!(attempt.before, Some(expected), "for {answers:?}");
        }
    }
}
