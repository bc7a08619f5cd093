//! Cutting spans, and the laws that let a digest be kept up to date.

use proptest::prelude::*;
use thumbring_ring::{Digest, Key, Namespace, Record, Span, SpanSet, Version};

use crate::strategies::{cases, key, record};

/// Spans of every order of magnitude.
fn span() -> impl Strategy<Value = Span> {
    (any::<u64>(), any::<u64>(), 0..24_u32).prop_map(|(first, length, shift)| Span {
        first,
        last: first.saturating_add(length >> shift),
    })
}

pub fn assert_tiles(parts: &[Span], whole: Span) {
    assert_eq!(
        (parts[0].first, parts[parts.len() - 1].last),
        (whole.first, whole.last)
    );
    assert!(parts.iter().all(|part| part.first <= part.last));
    assert!(
        parts
            .windows(2)
            .all(|pair| pair[0].last + 1 == pair[1].first)
    );
}

#[test]
fn the_whole_ring_and_a_backward_span_are_handled() {
    assert_tiles(&Span::ALL.split().unwrap(), Span::ALL);
    assert_eq!(
        (Span::ALL.share(), Span::with_prefix(3, 2).share()),
        (1.0, 0.25)
    );
    for first in [1, u64::MAX] {
        let backward = Span { first, last: 0 };
        assert_eq!((backward.cut(16).count(), backward.split()), (0, None));
    }
}

#[test]
fn a_digest_tells_apart_keys_and_every_part_of_a_stamp() {
    let tombstone = |clock, proxy| Record::tombstone(Version { clock, proxy }, 0);
    let (key, mut file) = (Key::public(b"a"), tombstone(1, 1));
    file.stamp.deleted = false;
    let digests = [
        Digest::of(&key, &tombstone(1, 1)),
        Digest::of(&key, &tombstone(2, 1)),
        Digest::of(&key, &tombstone(1, 2)),
        Digest::of(&key, &file),
        Digest::of(&Key::public(b"b"), &file),
        Digest::of(&Key::new(Namespace::Cluster, b"a").unwrap(), &file),
    ];
    assert_eq!(
        std::collections::BTreeSet::from(digests.map(|digest| digest.hash)).len(),
        6
    );
}

proptest! {
    #![proptest_config(cases(256))]

    #[test]
    fn a_cut_gives_one_part_for_each_prefix(span in span(), bits in 1..=10_u32) {
        let parts: Vec<_> = span.cut(bits).collect();
        assert_tiles(&parts, span);
        for (part, prefix) in parts.iter().zip(span.first >> (64 - bits)..) {
            prop_assert_eq!((part.first >> (64 - bits), part.last >> (64 - bits)), (prefix, prefix));
        }
    }

    #[test]
    fn a_split_gives_a_handful_along_folder_boundaries(span in span()) {
        let parts = span.split();
        prop_assert_eq!(parts.is_none(), span.first >> 48 == span.last >> 48);
        if let Some(parts) = parts {
            assert_tiles(&parts, span);
            prop_assert!((2..=9).contains(&parts.len()));
            prop_assert!(parts[1..].iter().all(|part| part.first << 16 == 0));
        }
    }

    #[test]
    fn an_intersection_holds_what_both_hold(a in span(), b in span()) {
        for at in [a.first, a.last, b.first, b.last] {
            let inside = a.intersect(b).is_some_and(|both| both.contains(at));
            prop_assert_eq!(inside, a.contains(at) && b.contains(at));
        }
    }

    #[test]
    fn a_digest_ignores_order_and_forgets_what_is_removed(entries in prop::collection::vec((key(), record()), 1..6)) {
        let each = || entries.iter().map(|(key, record)| Digest::of(key, record));
        let mut total: Digest = each().sum();
        prop_assert_eq!(total, each().rev().sum());
        prop_assert_eq!(total.entries(), entries.len() as u64);
        prop_assert_eq!(total.files, entries.iter().filter(|entry| !entry.1.stamp.deleted).count() as u64);
        prop_assert_eq!(total.bytes, entries.iter().map(|entry| entry.1.length).sum::<u64>());
        total.remove(each().next().unwrap());
        prop_assert_eq!(total, each().skip(1).sum());
    }
}

#[test]
fn sets_of_spans_hold_exactly_the_positions_that_they_should() {
    // Near both ends of the ring, where spans touch and arithmetic overflows.
    let points: Vec<u64> = (0..6).chain(u64::MAX - 5..=u64::MAX).collect();
    let point = || prop::sample::select(points.clone());
    let span = || (point(), point()).prop_map(|(first, last)| Span { first, last });
    let spans = || prop::collection::vec(span(), 0..5);
    proptest!(cases(256), |(first in spans(), second in spans())| {
        let mut a = SpanSet::default();
        first.iter().for_each(|&span| a.insert(span));
        prop_assert_eq!(&a, &SpanSet::from(first.clone()));
        prop_assert!(a.spans().windows(2).all(|pair| pair[0].last + 1 < pair[1].first));
        let b = SpanSet::from(second.clone());
        for &at in points.iter().chain(&[1 << 40]) {
            let [in_a, in_b] = [&first, &second].map(|all| all.iter().any(|it| it.contains(at)));
            prop_assert_eq!(a.contains(at), in_a);
            prop_assert_eq!(a.without(&b).contains(at), in_a && !in_b);
            prop_assert_eq!(a.intersect(&b).contains(at), in_a && in_b);
        }
    });
}
