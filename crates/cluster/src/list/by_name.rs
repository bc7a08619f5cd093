//! One batch of a listing, from pages that the nodes give in the order of the names.
//!
//! Such a page costs the same however many other keys a node has. But a node knows its stale keys
//! only by their positions. So a batch is made only if some owner can vouch for each of those keys.

use futures_util::future::join_all;
use thumbring_protocol::api::{PAGE_ENTRIES, Page};
use thumbring_protocol::storage::{ListNames, Start};
use thumbring_ring::{Key, Span};

use super::{KeyListing, ListError, ask, completeness};

pub struct Batch {
    pub files: super::Files,
    /// The last key that the batch has examined. `None` if no key comes after the batch.
    pub last: Option<Key>,
}

impl KeyListing<'_> {
    /// `None` if the rest of the listing must walk the ring.
    pub(super) async fn batch_by_name(&self) -> Result<Option<Batch>, ListError> {
        let routes = self.cluster.view.routes()?;
        if routes.state().format < 2 {
            return Ok(None);
        }
        let after = self.done_up_to.clone().map(Start::After);
        let start = after.unwrap_or_else(|| Start::At(self.prefix.clone()));
        let call = ListNames::new(self.prefix.clone(), start, PAGE_ENTRIES);
        let answers = join_all(routes.nodes.iter().map(|node| ask(&routes, node, &call))).await;

        let (mut pages, mut trust, mut last) = (Vec::new(), Vec::new(), None::<Key>);
        for (answer, worth) in answers {
            let Some(named) = answer.unwrap_or_else(|| Some(Default::default())) else {
                return Ok(None);
            };
            // Past the end of a page that was cut short, some copies are unknown.
            let end = named.entries.last().filter(|_| named.is_cut_short);
            let ends = last.into_iter().chain(end.map(|entry| entry.key.clone()));
            last = ends.min_by(|a, b| a.name().cmp(b.name()));
            pages.push(Page {
                entries: named.entries,
                doubted: named.stale,
                ..Page::default()
            });
            trust.push(worth);
        }
        completeness::check(&routes, Span::ALL, &pages, &trust).map_err(ListError::Incomplete)?;
        if !completeness::covers_stale_keys(&routes, &pages, &trust) {
            return Ok(None);
        }
        let is_within = |key: &Key| last.as_ref().is_none_or(|last| key.name() <= last.name());
        let mut files = self.live_files(&routes, &pages, is_within).await?;
        files.sort_by(|a, b| a.0.name().cmp(b.0.name()));
        Ok(Some(Batch { files, last }))
    }
}
