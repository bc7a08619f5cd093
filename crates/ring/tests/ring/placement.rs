//! Placement: the vectors that pin it as a stored format, and what it promises about load.

use std::collections::{BTreeMap, BTreeSet};

use proptest::prelude::*;
use thumbring_ring::{Key, Layout, Member, NodeId, Placement, Ring};

use crate::strategies::{cases, id, layout};

const TEN: [&str; 10] = ["a", "b", "c", "d", "e", "f", "g", "h", "i", "j"];
const SAMPLES: u64 = 20_000;

fn owners(ring: &Ring, position: u64) -> Vec<&str> {
    ring.owners(position).map(NodeId::as_str).collect()
}

fn ring_of(ids: &[&str], placement: Placement) -> Ring {
    Ring::new(&Layout {
        placement,
        ..Layout::of(ids)
    })
}

fn positions() -> impl Iterator<Item = u64> {
    (0..SAMPLES).map(|n| n * (u64::MAX / SAMPLES))
}

/// The share of reads that each node serves while `dead` is down.
fn loads<'a>(ring: &'a Ring, dead: Option<&str>) -> BTreeMap<&'a str, f64> {
    let mut loads = BTreeMap::new();
    for position in positions() {
        let server = ring
            .owners(position)
            .map(NodeId::as_str)
            .find(|&id| Some(id) != dead);
        *loads.entry(server.unwrap()).or_default() += 1.0 / SAMPLES as f64;
    }
    loads
}

fn layout_in(heading: &str) -> Layout {
    let words: Vec<_> = heading.split(' ').collect();
    let member = |word: &&str| {
        let parts: Vec<_> = word.split(':').collect();
        Member {
            id: id(parts[0]),
            address: format!("{}.invalid:1", parts[0]),
            weight: parts[1].parse().unwrap(),
            zone: (!parts[2].is_empty()).then(|| parts[2].to_owned()),
        }
    };
    Layout {
        placement: words[0].parse().unwrap(),
        copies: words[1].parse().unwrap(),
        virtual_nodes: words[2].parse().unwrap(),
        nodes: words[3..].iter().map(member).collect(),
    }
}

#[test]
fn the_documented_examples_hold() {
    let ring = Ring::new(&Layout::of(&["a", "b", "c"]));
    assert_eq!(Key::public(b"cat.png").position(), 0x6e9f_59cd_4146_1794);
    assert_eq!(owners(&ring, 0x6e9f_59cd_4146_1794), ["c", "a"]);
    assert_eq!(Key::public(b"dog.jpg").position(), 0xdf54_6d04_c68d_e478);
    assert_eq!(owners(&ring, 0xdf54_6d04_c68d_e478), ["b", "c"]);
}

#[test]
fn the_vectors_hold() {
    let mut checked = 0;
    for section in include_str!("fixtures/placement.txt")
        .split("\nring ")
        .skip(1)
    {
        let mut lines = section.lines();
        let heading = lines.next().unwrap();
        let layout = layout_in(heading);
        layout.validate().unwrap();
        let ring = Ring::new(&layout);
        for line in lines.filter(|line| !line.is_empty()) {
            let words: Vec<_> = line.split(' ').collect();
            let position = u64::from_str_radix(words[0], 16).unwrap();
            assert_eq!(
                owners(&ring, position).join(","),
                words[1],
                "{heading}: {line}"
            );
            if let Some(name) = words.get(2) {
                assert_eq!(Key::public(name.as_bytes()).position(), position, "{name}");
            }
            checked += 1;
        }
    }
    assert_eq!(checked, 103);
}

#[test]
fn equal_nodes_get_about_equal_shares() {
    let ring = ring_of(&TEN, Placement::NextInList);
    let loads = loads(&ring, None);
    // A hundred points a node give a standard deviation of a tenth of the mean. This allows three.
    assert_eq!(loads.len(), 10);
    assert!(
        loads.values().all(|share| (0.07..0.13).contains(share)),
        "{loads:?}"
    );
}

#[test]
fn a_share_follows_its_weight() {
    let ring = Ring::new(&layout_in("spread 2 100 a:1: b:2: c:5:"));
    let loads = loads(&ring, None);
    for (id, weight) in [("a", 1.0), ("b", 2.0), ("c", 5.0)] {
        assert!(
            (0.7..1.3).contains(&(loads[id] * 8.0 / weight)),
            "{loads:?}"
        );
    }
}

#[test]
fn an_eleventh_node_moves_few_copies() {
    let eleven = [&TEN[..], &["k"]].concat();
    // The least is 1/11. With next-in-list, the last node's second copies move as well.
    for (placement, most) in [(Placement::Spread, 0.12), (Placement::NextInList, 0.18)] {
        let (before, after) = (ring_of(&TEN, placement), ring_of(&eleven, placement));
        let gained = |at| {
            let old = owners(&before, at);
            owners(&after, at)
                .iter()
                .filter(|id| !old.contains(id))
                .count()
        };
        let moved = positions().map(gained).sum::<usize>() as f64 / (2 * SAMPLES) as f64;
        assert!((0.06..most).contains(&moved), "{placement}: {moved}");
    }
}

#[test]
fn spread_shares_a_dead_nodes_load_among_the_survivors() {
    let worst_rise = |placement| {
        let ring = ring_of(&TEN, placement);
        let (before, after) = (loads(&ring, None), loads(&ring, Some("a")));
        after
            .iter()
            .map(|(id, load)| load / before[id])
            .fold(0.0, f64::max)
    };
    let (listed, spread) = (
        worst_rise(Placement::NextInList),
        worst_rise(Placement::Spread),
    );
    assert!(listed > 1.7 && spread < 1.3, "{listed} and {spread}");
}

proptest! {
    #![proptest_config(cases(128))]

    #[test]
    fn owners_are_distinct_and_in_as_many_zones_as_can_be(layout in layout(), at in any::<[u64; 16]>()) {
        let ring = Ring::new(&layout);
        let zone = |node: &Member| node.zone.clone().unwrap_or(node.id.to_string());
        let zones: BTreeSet<_> = layout.nodes.iter().map(zone).collect();
        for position in at {
            let owners: BTreeSet<_> = ring.owners(position).collect();
            let used: BTreeSet<_> = owners.iter().map(|id| zone(layout.member(id).unwrap())).collect();
            prop_assert_eq!(owners.len(), layout.copies);
            prop_assert_eq!(used.len(), layout.copies.min(zones.len()));
        }
    }

    #[test]
    fn addresses_do_not_matter(layout in layout(), at in any::<[u64; 16]>()) {
        let mut moved = layout.clone();
        for (node, port) in moved.nodes.iter_mut().zip(1..) {
            node.address = format!("elsewhere.invalid:{port}");
        }
        let (before, after) = (Ring::new(&layout), Ring::new(&moved));
        for position in at {
            prop_assert_eq!(owners(&before, position), owners(&after, position));
        }
    }

    #[test]
    fn list_order_matters_only_to_next_in_lists_later_copies(layout in layout(), at in any::<[u64; 16]>()) {
        let mut reversed = layout.clone();
        reversed.nodes.reverse();
        let (before, after) = (Ring::new(&layout), Ring::new(&reversed));
        let same = if layout.placement == Placement::Spread { layout.copies } else { 1 };
        for position in at {
            prop_assert_eq!(&owners(&before, position)[..same], &owners(&after, position)[..same]);
        }
    }

    #[test]
    fn keys_move_only_to_an_added_node(layout in layout(), at in any::<[u64; 16]>()) {
        let mut grown = layout.clone();
        grown.nodes.extend(Layout::of(&["new"]).nodes);
        let (before, after) = (Ring::new(&layout), Ring::new(&grown));
        for position in at {
            let (old, new) = (owners(&before, position), owners(&after, position));
            prop_assert!(new[0] == old[0] || new[0] == "new");
            if layout.placement == Placement::Spread {
                prop_assert!(new.iter().all(|id| old.contains(id) || *id == "new"));
            }
        }
    }
}
