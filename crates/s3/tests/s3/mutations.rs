//! Each parser, on valid input after a few random edits. `make fuzz` goes on from here.

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::{Index, select};

use crate::exercise;
use crate::support::seeded;

/// Each edit removes a few bytes, and puts a few others in their place.
fn mutated(seeds: Vec<Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    let insertion = "[-<>&;:=/%*\"\r\n 09afü\\x01]{0,3}";
    let edits = vec((any::<Index>(), 0..4usize, insertion), 0..4);
    (select(seeds), edits).prop_map(|(mut bytes, edits)| {
        for (place, removed, inserted) in edits {
            let start = place.index(bytes.len());
            bytes.splice(
                start..bytes.len().min(start + removed),
                inserted.into_bytes(),
            );
        }
        bytes
    })
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 2000, ..seeded() })]

    #[test]
    fn requests(input in mutated(exercise::request_seeds())) {
        exercise::request(&input);
    }

    #[test]
    fn documents(input in mutated(exercise::document_seeds())) {
        exercise::document(&input);
    }

    #[test]
    fn forms(input in mutated(exercise::form_seeds())) {
        exercise::form(&input);
    }
}
