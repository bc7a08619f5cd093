//! Names that an earlier release had.

use crate::template::Card;
pub use crate::template::DocumentError as Flaw;

impl Card {
    #[doc(hidden)]
    pub fn particulars(&self) -> &[(usize, String)] {
        self.contents()
    }
}
