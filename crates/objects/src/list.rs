//! Listing the objects that the nodes hold. The cache and the origin play no part.
//!
//! This module gives every key under a prefix. `page` gives one page of a bucket, in order.

mod page;

use thumbring_cluster::{KeyListing, ListError};
use thumbring_ring::{FullRecord, Key};

use crate::Objects;
use crate::error::Error;
use crate::metadata::Metadata;
pub use page::{ListPage, ListQuery, Listed};

/// A listing in progress. It gives each live key once, in no useful order.
pub struct Listing<'a>(KeyListing<'a>);

impl Objects {
    /// Starts to list the objects in the prefix's namespace whose names start with its name.
    pub fn list(&self, prefix: Key) -> Result<Listing<'_>, Error> {
        let listing = self.cluster()?.list(prefix).map_err(ListError::from)?;
        Ok(Listing(listing))
    }
}

impl Listing<'_> {
    /// The next objects, of which there may be none. `None` at the end.
    pub async fn next_batch(&mut self) -> Result<Option<Vec<(Key, Metadata)>>, Error> {
        let describe = |(key, full): (Key, FullRecord)| {
            let metadata = Metadata::with_attributes(&key, &full.record, &full.attributes);
            (key, metadata)
        };
        let batch = self.0.next_batch().await?;
        Ok(batch.map(|batch| batch.into_iter().map(describe).collect()))
    }

    /// How many keys have been left out so far, because no owner has a readable copy. A listing is
    /// complete only if this is 0 at its end.
    pub fn unreadable(&self) -> usize {
        self.0.unreadable()
    }
}
