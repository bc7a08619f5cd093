//! Released methods that have been renamed.

use crate::{Acceptor, ReadOutcome, RingState, Tally};

impl<T> Tally<T> {
    #[doc(hidden)]
    pub fn verdict(self) -> ReadOutcome<T> {
        self.outcome()
    }
}

impl Acceptor {
    #[doc(hidden)]
    pub fn binding<'a>(promises: impl Iterator<Item = &'a Self>) -> Option<&'a RingState> {
        Self::highest_accepted(promises)
    }
}
