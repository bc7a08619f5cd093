//! What a read concludes from its owners' answers.

use proptest::prelude::*;
use thumbring_ring::{Answer, Owner, ReadOutcome, Stamp, Tally, Version};

use crate::strategies::{cases, stamp};

/// Whether an owner is in the settled ring, and whether it is trusted.
type Role = (bool, bool);
const UP: Role = (true, true);
const CATCHING_UP: Role = (true, false);
const JOINING: Role = (false, true);

const NOTHING: Answer<Stamp> = Answer::Nothing { horizon: None };
const NOT_FOUND: &str = "404";
const UNAVAILABLE: &str = "503";

fn holds(clock: u64, deleted: bool) -> Answer<Stamp> {
    let stamp = Stamp {
        version: Version { clock, proxy: 1 },
        deleted,
    };
    Answer::Holds(stamp, stamp)
}

fn file(clock: u64) -> Answer<Stamp> {
    holds(clock, false)
}

fn tally(owners: usize, answers: impl IntoIterator<Item = (Role, Answer<Stamp>)>) -> Tally<Stamp> {
    let mut tally = Tally::new(owners);
    for (node, ((settled, trusted), answer)) in answers.into_iter().enumerate() {
        tally.add(
            Owner {
                node,
                current: true,
                settled,
            },
            trusted,
            answer,
        );
    }
    tally
}

fn reply(tally: Tally<Stamp>) -> String {
    match tally.outcome() {
        ReadOutcome::Take(_, stamp) if !stamp.deleted => format!("file {}", stamp.version.clock),
        ReadOutcome::Take(..) | ReadOutcome::Absent => NOT_FOUND.into(),
        ReadOutcome::Unknown => UNAVAILABLE.into(),
    }
}

#[test]
fn a_trusted_file_or_tombstone_ends_the_read() {
    for (answer, expected) in [(file(1), "file 1"), (holds(1, true), NOT_FOUND)] {
        let tally = tally(2, [(UP, answer)]);
        assert!(tally.is_decided());
        assert_eq!(reply(tally), expected);
    }
}

#[test]
fn an_owner_that_never_had_it_passes_the_read_on() {
    assert!(!tally(2, [(UP, NOTHING)]).is_decided());
    let verdict = tally(2, [(UP, NOTHING), (UP, file(1))]).outcome();
    assert!(matches!(
        verdict,
        ReadOutcome::Take(Owner { node: 1, .. }, _)
    ));
}

#[test]
fn an_untrusted_copy_is_served_only_if_nothing_beats_it() {
    assert!(!tally(2, [(CATCHING_UP, file(1))]).is_decided());
    assert_eq!(reply(tally(2, [(CATCHING_UP, file(1))])), "file 1");
    assert_eq!(
        reply(tally(2, [(CATCHING_UP, file(1)), (UP, file(2))])),
        "file 2"
    );
    assert_eq!(
        reply(tally(2, [(CATCHING_UP, file(1)), (UP, holds(1, true))])),
        NOT_FOUND
    );
}

#[test]
fn absence_needs_every_owner_or_a_caught_up_settled_one() {
    assert_eq!(reply(tally(2, [(UP, NOTHING)])), NOT_FOUND);
    assert_eq!(
        reply(tally(2, [(CATCHING_UP, NOTHING), (JOINING, NOTHING)])),
        NOT_FOUND
    );
    assert_eq!(
        reply(tally(3, [(CATCHING_UP, NOTHING), (JOINING, NOTHING)])),
        UNAVAILABLE
    );
    assert_eq!(reply(tally(2, [])), UNAVAILABLE);
}

#[test]
fn an_untrusted_copy_older_than_collected_tombstones_stays_deleted() {
    let collected = || Answer::Nothing {
        horizon: Some(Version { clock: 5, proxy: 1 }),
    };
    assert_eq!(
        reply(tally(2, [(UP, collected()), (CATCHING_UP, file(5))])),
        NOT_FOUND
    );
    assert_eq!(
        reply(tally(2, [(UP, collected()), (CATCHING_UP, file(6))])),
        "file 6"
    );
    assert_eq!(
        reply(tally(2, [(UP, collected()), (UP, file(4))])),
        "file 4"
    );
    assert_eq!(
        reply(tally(
            2,
            [(CATCHING_UP, collected()), (CATCHING_UP, file(4))]
        )),
        "file 4"
    );
}

proptest! {
    #![proptest_config(cases(256))]

    #[test]
    fn the_order_of_answers_does_not_matter(
        answers in prop::collection::vec((any::<Role>(), stamp(), any::<bool>()), 0..5),
    ) {
        let answer = |&(role, stamp, holds): &(Role, Stamp, bool)| match holds {
            true => (role, Answer::Holds(stamp, stamp)),
            false => (role, Answer::Nothing { horizon: Some(stamp.version) }),
        };
        let answers = || answers.iter().map(answer);
        prop_assert_eq!(reply(tally(4, answers())), reply(tally(4, answers().rev())));
    }
}
