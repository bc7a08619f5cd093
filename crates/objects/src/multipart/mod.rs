//! Multipart uploads. An upload and its parts are expiring files in the `cluster` namespace, so any
//! proxy can serve any step.
//!
//! - `upload`: an upload's file, which holds its state. Creating, finding, listing and ending uploads.
//! - `parts`: storing and listing parts
//! - `complete`: joining the parts into one object
//! - `layout`: what that object remembers of its parts
//! - `names`: the keys of all these files

mod complete;
mod layout;
mod names;
mod parts;
mod upload;

pub use complete::{ChosenPart, Completion};
pub use layout::{PartExtent, PartLayout};
pub(crate) use names::{Pending, all_pending};
pub use parts::Part;
pub(crate) use upload::Lookup as UploadLookup;
pub use upload::{Upload, UploadPage};
