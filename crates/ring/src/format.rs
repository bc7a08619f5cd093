//! The cluster's format: what its processes may store and send. The ring state records it.
//!
//! A cluster stays in a format that an earlier release can read until its operator upgrades it. So
//! the processes can be replaced one at a time, and each can go back.

use crate::{ChangeError, FIRST_FORMAT, Phase, RING_FORMAT, RingState};

/// A feature was asked for before the cluster was upgraded to the format that it needs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error(
    "{feature} needs format {needed}, and this cluster is in format {format}; run `thumbring ring \
     upgrade` first"
)]
#[non_exhaustive]
pub struct NeedsUpgrade {
    pub feature: &'static str,
    pub needed: u32,
    pub format: u32,
}

impl RingState {
    /// Refuses a format that this release does not know.
    pub fn check_format(format: u64) -> Result<(), String> {
        match (u64::from(FIRST_FORMAT)..=u64::from(RING_FORMAT)).contains(&format) {
            true => Ok(()),
            false => Err(format!(
                "the ring has format {format}, and this release reads up to {RING_FORMAT}; upgrade \
                 Thumbring"
            )),
        }
    }

    /// Refuses a feature unless the cluster is in the format that it needs, or a later one.
    pub fn require_format(&self, needed: u32, feature: &'static str) -> Result<(), NeedsUpgrade> {
        match self.format >= needed {
            true => Ok(()),
            false => Err(NeedsUpgrade {
                feature,
                needed,
                format: self.format,
            }),
        }
    }

    /// The next state, in the newest format. No key moves, so requests under way stay valid.
    pub fn upgrade(&self) -> Result<Self, ChangeError> {
        if self.phase != Phase::Stable {
            return Err(ChangeError::Busy(self.phase));
        }
        Ok(Self {
            format: RING_FORMAT,
            epoch: self.epoch + 1,
            ..self.clone()
        })
    }
}
