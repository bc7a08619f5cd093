//! Random values and small builders that the topics share.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use thumbring_ring::{
    Key, Layout, Namespace, NodeId, Placement, Record, RingState, Stamp, Version,
};

pub const IDS: [&str; 7] = ["a", "b", "c", "d", "e", "f", "g"];

pub fn cases(cases: u32) -> ProptestConfig {
    ProptestConfig {
        cases,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

pub fn id(text: &str) -> NodeId {
    text.parse().unwrap()
}

pub fn founded(layout: Layout) -> RingState {
    RingState::found("thumbs".into(), "00c0ffee".into(), layout)
}

pub fn key() -> impl Strategy<Value = Key> {
    let name = prop::collection::vec(any::<u8>(), 0..40);
    (prop::sample::select(&Namespace::ALL[..]), name)
        .prop_map(|(namespace, name)| Key::new(namespace, &name).unwrap())
}

/// Often small, so that ties occur.
pub fn stamp() -> impl Strategy<Value = Stamp> {
    let (clock, proxy) = (
        prop_oneof![0..2_u64, any::<u64>()],
        prop_oneof![0..2_u32, any::<u32>()],
    );
    (clock, proxy, any::<bool>()).prop_map(|(clock, proxy, deleted)| Stamp {
        version: Version { clock, proxy },
        deleted,
    })
}

prop_compose! {
    pub fn record()(
        stamp in stamp(),
        length in 0..=thumbring_ring::MAX_FILE_BYTES,
        (checksum, modified) in any::<(u64, u64)>(),
        expires in prop::option::of(1..u64::MAX),
        content_type in "[ -~]{0,30}",
    ) -> Record {
        match stamp.deleted {
            true => Record::tombstone(stamp.version, modified),
            false => Record { stamp, length, checksum, modified, expires, lasting: checksum % 2 == 0, content_type },
        }
    }
}

prop_compose! {
    /// A valid layout of some of [`IDS`], in any order.
    pub fn layout()(
        ids in prop::sample::subsequence(&IDS[..], 1..=IDS.len()).prop_shuffle(),
        copies in 1..=4_usize,
        virtual_nodes in 1..12_u32,
        spread in any::<bool>(),
        traits in prop::collection::vec((1..4_u32, prop::option::of(0..3_u8)), IDS.len()),
    ) -> Layout {
        let mut layout = Layout { copies: copies.min(ids.len()), virtual_nodes, ..Layout::of(&ids) };
        if spread {
            layout.placement = Placement::Spread;
            for (node, (weight, zone)) in layout.nodes.iter_mut().zip(traits) {
                (node.weight, node.zone) = (weight, zone.map(|zone| format!("zone-{zone}")));
            }
        }
        layout
    }
}
