//! Every change of ring state, one at a time and in random sequences.

use std::collections::BTreeSet;

use proptest::prelude::*;
use thumbring_ring::{ChangeError, Layout, LayoutError, Member, Phase, RingState};

use crate::strategies::{IDS, cases, founded, id, layout};

fn nodes(ids: &str) -> Layout {
    Layout::of(&ids.split_whitespace().collect::<Vec<_>>())
}

fn names<'a>(members: impl IntoIterator<Item = &'a Member>) -> String {
    let ids: Vec<_> = members.into_iter().map(|node| node.id.as_str()).collect();
    ids.join(" ")
}

fn stable() -> RingState {
    founded(nodes("a b c"))
}

/// Node d is taking the place of c.
fn migrating() -> RingState {
    stable().begin(nodes("a b d"), &[]).unwrap()
}

fn cleaning() -> RingState {
    migrating().advance().unwrap()
}

#[test]
fn a_change_migrates_cleans_and_finishes() {
    let state = stable().with_disk(&id("a"), "1").with_disk(&id("c"), "2");
    let state = state.begin(nodes("a b d"), &[]).unwrap();
    assert_eq!((state.epoch, state.phase), (4, Phase::Migrating));
    assert_eq!(*state.settled(), nodes("a b c"));
    assert_eq!(names(state.members()), "a b d c");

    let state = state.advance().unwrap();
    assert_eq!((state.epoch, state.phase), (5, Phase::Cleaning));
    assert_eq!(*state.settled(), nodes("a b d"));
    assert_eq!(names(&state.leaving), "c");
    assert!(state.removed.is_empty());

    let state = state.advance().unwrap();
    assert_eq!(
        (state.epoch, state.phase, state.changes),
        (6, Phase::Stable, 1)
    );
    assert_eq!(state.removed, [id("c")]);
    assert_eq!(Vec::from_iter(state.disks.keys()), [&id("a")]);
    assert_eq!(state.advance(), None);
    assert!(state.begin(nodes("a b c"), &[]).unwrap().removed.is_empty());
}

#[test]
fn an_abort_passes_through_cleaning() {
    let state = migrating().abort().unwrap();
    assert_eq!(
        (state.phase, &state.current),
        (Phase::Cleaning, &nodes("a b c"))
    );
    assert_eq!(state.advance().unwrap().removed, [id("d")]);
}

#[test]
fn an_abort_needs_the_whole_previous_ring() {
    assert_eq!(stable().abort(), Err(ChangeError::NothingToAbort));
    assert_eq!(cleaning().abort(), Err(ChangeError::NothingToAbort));
    let without_old = migrating().begin(nodes("a b d"), &[id("c")]).unwrap();
    assert_eq!(
        without_old.abort(),
        Err(ChangeError::AbortAfterLoss(id("c")))
    );
    let without_new = migrating().begin(nodes("a b"), &[id("d")]).unwrap();
    assert_eq!(without_new.abort().unwrap().current, nodes("a b c"));
}

#[test]
fn only_a_new_loss_supersedes_a_running_change() {
    for (state, settled) in [(migrating(), "a b c"), (cleaning(), "a b d")] {
        assert_eq!(
            state.begin(nodes("a b"), &[]),
            Err(ChangeError::Busy(state.phase))
        );
        let next = state.begin(nodes("a e"), &[id("b")]).unwrap();
        assert!(next.leftovers);
        assert_eq!(names(&next.settled().nodes), settled);
        assert_eq!(next.members().len(), 4);
        assert_eq!(
            next.begin(nodes("a e"), &[id("b")]),
            Err(ChangeError::Busy(Phase::Migrating))
        );
    }
}

#[test]
fn a_senseless_change_is_refused() {
    let refusal = |ids, lost| stable().begin(nodes(ids), &[id(lost)]).unwrap_err();
    assert_eq!(refusal("", "c"), LayoutError::Empty.into());
    assert_eq!(refusal("a b c", "c"), ChangeError::LostButListed(id("c")));
    assert_eq!(refusal("a b c", "z"), ChangeError::LostButUnknown(id("z")));
}

#[test]
fn an_address_is_free_only_once_its_node_is_lost() {
    let mut layout = nodes("a b d");
    layout.nodes[0].address = "c.invalid:7001".into();
    let refusal = ChangeError::AddressInUse("c.invalid:7001".into());
    assert_eq!(stable().begin(layout.clone(), &[]), Err(refusal));
    assert_eq!(
        stable().begin(layout, &[id("c")]).unwrap().validate(),
        Ok(())
    );
}

#[test]
fn lost_nodes_may_differ_only_in_case() {
    let mut layout = nodes("a A b c");
    layout.nodes[1].address = "upper.invalid:7001".into();
    assert_eq!(layout.validate(), Ok(()));
    let next = founded(layout).begin(nodes("b c"), &[id("a"), id("A")]);
    assert_eq!(next.unwrap().validate(), Ok(()));
}

#[test]
fn the_settled_rings_living_nodes_vote_at_their_new_addresses() {
    assert_eq!(names(&stable().voters(&migrating())), "a b c");
    assert_eq!(names(&migrating().voters(&cleaning())), "a b c");
    let mut moved = nodes("a d");
    moved.nodes[0].address = "moved.invalid:1".into();
    let voters = stable().voters(&stable().begin(moved, &[id("b")]).unwrap());
    assert_eq!(
        (&*names(&voters), &*voters[0].address),
        ("a c", "moved.invalid:1")
    );
    let all_lost = stable()
        .begin(nodes("d e"), &["a", "b", "c"].map(id))
        .unwrap();
    assert_eq!(names(&stable().voters(&all_lost)), "d e");
}

#[test]
fn a_new_disk_restarts_the_phase_and_a_new_pace_does_not() {
    let (paced, replaced) = (
        migrating().with_pace(9),
        migrating().with_disk(&id("a"), "1"),
    );
    assert_eq!(
        (paced.epoch, paced.since, paced.files_per_second),
        (3, 2, Some(9))
    );
    assert_eq!(
        (replaced.epoch, replaced.since, replaced.phase),
        (3, 3, Phase::Migrating)
    );
}

#[test]
fn a_backup_from_before_a_whole_change_is_recognised() {
    let later = cleaning().advance().unwrap();
    assert!(stable().skipped_a_change(&later, &id("a")));
    assert!(!stable().skipped_a_change(&later, &id("d")));
    assert!(!cleaning().skipped_a_change(&later, &id("a")));
    assert!(!stable().skipped_a_change(&migrating(), &id("a")));
}

#[test]
fn a_state_that_no_change_makes_is_invalid() {
    for state in [
        RingState {
            format: 3,
            ..stable()
        },
        RingState {
            previous: None,
            ..migrating()
        },
        RingState {
            phase: Phase::Stable,
            ..migrating()
        },
        RingState {
            previous: Some(nodes("a a")),
            ..migrating()
        },
        founded(Layout {
            virtual_nodes: u32::MAX,
            ..nodes("a b")
        }),
    ] {
        assert!(state.validate().is_err(), "{state:?}");
    }
}

#[derive(Debug, Clone)]
enum Step {
    /// The number shifts addresses among the nodes, so that some collide.
    Begin(Layout, Vec<&'static str>, usize),
    Advance,
    Abort,
    Pace,
    Disk,
}

fn step() -> impl Strategy<Value = Step> {
    let lost = prop::sample::subsequence(&IDS[..], 0..3);
    let shift = prop_oneof![3 => Just(0), 1 => 0..IDS.len()];
    prop_oneof![
        6 => (layout(), lost, shift).prop_map(|(layout, lost, shift)| Step::Begin(layout, lost, shift)),
        3 => Just(Step::Advance),
        1 => Just(Step::Abort),
        1 => Just(Step::Pace),
        1 => Just(Step::Disk),
    ]
}

fn apply(state: &RingState, step: Step) -> Option<RingState> {
    match step {
        Step::Begin(mut layout, lost, shift) => {
            for node in &mut layout.nodes {
                let index = IDS.iter().position(|&id| id == node.id.as_str())?;
                node.address = format!("{}.invalid:7001", IDS[(index + shift) % IDS.len()]);
            }
            let lost = lost
                .into_iter()
                .map(id)
                .filter(|id| layout.member(id).is_none());
            let lost: Vec<_> = lost.collect();
            state.begin(layout, &lost).ok()
        }
        Step::Advance => state.advance(),
        Step::Abort => state.abort().ok(),
        Step::Pace => Some(state.with_pace(5)),
        Step::Disk => Some(state.with_disk(&state.current.nodes[0].id, "1")),
    }
}

proptest! {
    #![proptest_config(cases(128))]

    #[test]
    fn any_sequence_stays_valid_and_forgets_no_node(first in layout(), steps in prop::collection::vec(step(), 1..24)) {
        let mut state = founded(first);
        for step in steps {
            let Some(next) = apply(&state, step) else { continue };
            prop_assert_eq!(next.validate(), Ok(()));
            prop_assert_eq!(next.epoch, state.epoch + 1);
            prop_assert!((state.since..=next.epoch).contains(&next.since));
            prop_assert!(!state.voters(&next).is_empty());

            let members = next.members();
            let ids: BTreeSet<_> = members.iter().map(|node| &node.id).collect();
            let addresses: BTreeSet<_> = members.iter().map(|node| &node.address).collect();
            prop_assert_eq!((ids.len(), addresses.len()), (members.len(), members.len()));
            prop_assert!(next.current.nodes.iter().all(|node| ids.contains(&node.id)));
            prop_assert!(next.removed.iter().all(|id| !ids.contains(id)));
            for Member { id, .. } in state.members() {
                prop_assert!(ids.contains(id) || next.lost.contains(id) || next.removed.contains(id));
            }
            if next.phase == Phase::Migrating {
                prop_assert_eq!(names(&next.settled().nodes), names(&state.settled().nodes));
            }
            state = next;
        }
    }
}
