//! Versions and stamps: their text, their order, and the clock that makes them.

use std::collections::BTreeSet;

use proptest::prelude::*;
use thumbring_ring::{HybridClock, Stamp, Version};

use crate::strategies::{cases, stamp};

#[test]
fn junk_is_neither_a_version_nor_a_stamp() {
    for text in [
        "",
        "-deleted",
        "1-2",
        "0000000000000001",
        "+000000000000001-00000002",
        "0000000000000001-000000002",
        "000000000000000g-00000002",
        "00000000000000é-00000002",
        "0000000000000001-00000002 ",
        "0000000000000001-00000002-deleted-deleted",
    ] {
        assert!(text.parse::<Version>().is_err(), "{text}");
        assert!(text.parse::<Stamp>().is_err(), "{text}");
    }
}

#[test]
fn the_clock_follows_the_wall_but_never_back() {
    let clock = HybridClock::new(7);
    assert_eq!(
        [100, 100, 50, 200].map(|now| clock.next(now).clock),
        [100, 101, 102, 200]
    );
    assert_eq!(clock.next(0).proxy, 7);
}

#[test]
fn threads_never_get_the_same_version() {
    let clock = HybridClock::new(1);
    let take = || (0..5000).map(|now| clock.next(now)).collect::<Vec<_>>();
    let all: BTreeSet<_> = std::thread::scope(|scope| {
        let threads = [(); 4].map(|()| scope.spawn(take));
        threads
            .into_iter()
            .flat_map(|thread| thread.join().unwrap())
            .collect()
    });
    assert_eq!(all.len(), 20_000);
}

proptest! {
    #![proptest_config(cases(256))]

    #[test]
    fn stamps_survive_text_and_sort_as_it_does(a in stamp(), b in stamp()) {
        prop_assert_eq!(a.to_string().parse(), Ok(a));
        prop_assert_eq!(a.version.to_string().parse(), Ok(a.version));
        prop_assert_eq!(a.to_string().cmp(&b.to_string()), a.cmp(&b));
    }

    #[test]
    fn merging_ignores_order_grouping_and_repeats(a in stamp(), b in stamp(), c in stamp()) {
        prop_assert_eq!(a.max(b), b.max(a));
        prop_assert_eq!(a.max(b).max(c), a.max(b.max(c)));
        prop_assert_eq!(a.max(b).max(b), a.max(b));
    }

    #[test]
    fn the_clock_decides_then_the_proxy_then_the_tombstone(a in stamp(), b in stamp()) {
        let rank = |stamp: Stamp| (stamp.version.clock, stamp.version.proxy, stamp.deleted);
        prop_assert_eq!(a.cmp(&b), rank(a).cmp(&rank(b)));
        let (file, tombstone) = (Stamp { deleted: false, ..a }, Stamp { deleted: true, ..a });
        prop_assert_eq!(file.max(tombstone), tombstone);
    }

    #[test]
    fn each_version_is_above_all_made_or_seen(
        steps in prop::collection::vec((0..99_u64, prop::option::of(0..99_u64)), 1..30),
    ) {
        let (clock, mut highest) = (HybridClock::new(1), Version::default());
        for (now, seen) in steps {
            if let Some(seen) = seen.map(|clock| Version { clock, proxy: u32::MAX }) {
                clock.observe(seen);
                highest = highest.max(seen);
            }
            let next = clock.next(now);
            prop_assert!(next > highest && next.clock >= now);
            highest = next;
        }
    }
}
