//! Which segment to compact next, and how urgently. Nothing here touches the disk.
//!
//! A segment is compacted for one of three reasons: its dead bytes must be erased soon, the disk is
//! low, or it is mostly dead.

use std::ops::RangeInclusive;
use std::time::{Duration, SystemTime};

use thumbring_store::SegmentUsage;

use crate::pace::Urgency;

/// While there is room, a segment is compacted once one part in this many is dead. Each byte that is
/// freed then costs at most one byte of writing.
const ROUTINE_PARTS: u64 = 2;
/// The same, while the disk is low.
const LOW_DISK_PARTS: u64 = 32;
const HOUR: Duration = Duration::from_secs(3600);

#[derive(Debug, Clone, Copy)]
pub struct Segment {
    pub id: u32,
    pub bytes: u64,
    pub dead_bytes: u64,
    /// How long its first dead record has been dead.
    pub dead_for: Duration,
    pub is_active: bool,
}

impl Segment {
    pub fn new(usage: &SegmentUsage, now: SystemTime) -> Self {
        let dead_for = match usage.dead_since.map(|since| now.duration_since(since)) {
            Some(Ok(age)) => age,
            // The clock has gone back, so the age is unknown. Erasing early does no harm.
            Some(Err(ahead)) if ahead.duration() > HOUR => Duration::MAX,
            _ => Duration::ZERO,
        };
        Self {
            id: usage.id,
            bytes: usage.bytes,
            dead_bytes: usage.dead_bytes,
            dead_for,
            is_active: usage.is_active,
        }
    }

    fn has_dead_part(&self, parts: u64) -> bool {
        self.dead_bytes > 0 && self.dead_bytes.saturating_mul(parts) >= self.bytes
    }

    fn dead_share(&self) -> f64 {
        self.dead_bytes as f64 / self.bytes.max(1) as f64
    }
}

/// The ids, within these bounds, of the segments that have dead bytes.
pub fn with_dead_bytes(segments: &[Segment], ids: RangeInclusive<u32>) -> Vec<u32> {
    let is_wanted = |it: &&Segment| it.dead_bytes > 0 && ids.contains(&it.id);
    segments.iter().filter(is_wanted).map(|it| it.id).collect()
}

#[derive(Debug, Clone, Copy)]
pub struct Policy {
    pub erase_within: Duration,
    /// The free bytes beyond the reserve.
    pub room: u64,
}

impl Policy {
    /// The next of the segments for which `may_try` holds.
    pub fn next(
        &self,
        segments: &[Segment],
        may_try: impl Fn(u32) -> bool,
    ) -> Option<(u32, Urgency)> {
        // The disk counts as low when compaction could double the room.
        let is_low = segments.iter().map(|it| it.dead_bytes).sum::<u64>() > self.room;
        let candidates = || {
            let wanted = |it: &&Segment| it.dead_bytes > 0 && may_try(it.id);
            segments.iter().filter(wanted)
        };
        let deadest = |parts: u64, with_active: bool| {
            candidates()
                .filter(|it| it.has_dead_part(parts) && (with_active || !it.is_active))
                .max_by(|a, b| a.dead_share().total_cmp(&b.dead_share()))
        };
        let earliest = candidates().max_by_key(|it| it.dead_for);
        let due_within =
            |time| earliest.filter(|it| it.dead_for >= self.erase_within.saturating_sub(time));
        let margin = self.margin();
        let pressing = due_within(margin / 2).or(deadest(LOW_DISK_PARTS, true).filter(|_| is_low));
        let routine = || due_within(margin).or(deadest(ROUTINE_PARTS, false));
        match pressing {
            Some(segment) => Some((segment.id, Urgency::Pressing)),
            None => routine().map(|segment| (segment.id, Urgency::Routine)),
        }
    }

    /// How long before its deadline a segment is begun. Beginning later saves writes, because more of
    /// the segment has died by then.
    fn margin(&self) -> Duration {
        (self.erase_within / 4).max((self.erase_within / 2).min(HOUR))
    }
}

#[cfg(test)]
mod tests {
    use super::Urgency::{Pressing, Routine};
    use super::*;

    const ROOMY: Policy = Policy {
        erase_within: Duration::from_secs(80 * 3600),
        room: 1 << 30,
    };

    fn segment(id: u32, percent_dead: u64, hours_dead: u32) -> Segment {
        Segment {
            id,
            bytes: 100,
            dead_bytes: percent_dead,
            dead_for: HOUR * hours_dead,
            is_active: false,
        }
    }

    fn next(policy: Policy, segments: &[Segment]) -> Option<(u32, Urgency)> {
        policy.next(segments, |_| true)
    }

    #[test]
    fn the_deadest_segment_goes_first_once_half_of_it_is_dead() {
        assert_eq!(next(ROOMY, &[segment(1, 49, 0)]), None);
        let segments = [segment(1, 50, 0), segment(2, 90, 0), segment(3, 60, 0)];
        assert_eq!(next(ROOMY, &segments), Some((2, Routine)));
        assert_eq!(ROOMY.next(&segments, |id| id != 2), Some((3, Routine)));
    }

    #[test]
    fn one_dead_byte_is_erased_before_its_deadline() {
        let at = |hours| next(ROOMY, &[segment(1, 90, 0), segment(2, 1, hours)]);
        assert_eq!(at(59), Some((1, Routine)));
        assert_eq!(at(60), Some((2, Routine)));
        assert_eq!(at(70), Some((2, Pressing)));
        assert_eq!(next(ROOMY, &[segment(1, 0, 99)]), None);
    }

    #[test]
    fn the_active_segment_is_left_unless_erasure_or_a_low_disk_needs_it() {
        let active = |hours| Segment {
            is_active: true,
            ..segment(1, 90, hours)
        };
        assert_eq!(next(ROOMY, &[active(0)]), None);
        assert_eq!(next(ROOMY, &[active(60)]), Some((1, Routine)));
        let low = Policy { room: 0, ..ROOMY };
        assert_eq!(next(low, &[active(0)]), Some((1, Pressing)));
    }

    #[test]
    fn a_low_disk_lowers_the_threshold_but_not_to_nothing() {
        let low = Policy { room: 2, ..ROOMY };
        assert_eq!(next(low, &[segment(1, 4, 0)]), Some((1, Pressing)));
        assert_eq!(next(low, &[segment(1, 3, 0)]), None);
    }
}
