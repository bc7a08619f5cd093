//! The time by the nodes' clocks.
//!
//! Nodes judge when a file has expired and when a tombstone is old, so a proxy whose own clock is
//! wrong must not be the one to say when now is.

use std::sync::atomic::{AtomicI64, Ordering};

use super::Routes;

/// A difference this small may be only the time that a probe takes.
const TOLERANCE_MILLIS: i64 = 1500;

static OFFSET: AtomicI64 = AtomicI64::new(0);

/// Milliseconds since 1970.
pub fn now_millis() -> u64 {
    thumbring_protocol::time::now_millis().saturating_add_signed(OFFSET.load(Ordering::Relaxed))
}

/// Takes the median of the nodes' clocks. Of two in the middle, the one nearer to ours counts.
pub(super) fn adjust(routes: &Routes) {
    let mut offsets: Vec<i64> = routes
        .nodes
        .iter()
        .filter_map(|node| node.clock_offset())
        .collect();
    offsets.sort_unstable();
    let Some(last) = offsets.len().checked_sub(1) else {
        return;
    };
    let median = std::cmp::min_by_key(offsets[last / 2], offsets[last.div_ceil(2)], |offset| {
        offset.unsigned_abs()
    });
    let offset = if median.saturating_abs() > TOLERANCE_MILLIS {
        median
    } else {
        0
    };
    if OFFSET.swap(offset, Ordering::Relaxed) == 0 && offset != 0 {
        tracing::warn!(
            "the nodes' clocks are {} s from this machine's; going by theirs",
            offset / 1000
        );
    }
}
