//! Listing the live files under a prefix, each of them once.
//!
//! [`Cluster::list_page`] gives one page in the order of the names. `by_name` asks the nodes for their
//! pages, and `merge` makes one of them.
//!
//! [`Cluster::list`] gives every file. With a prefix, it reads such pages. With none, or if the nodes
//! cannot list by name, a cursor moves round the ring. The nodes' pages then only supply the names,
//! and each file's record comes from an ordinary read.
//!
//! Each batch is planned with the ring of that moment, and is either used whole or tried again, so a
//! change of ring can neither skip a key nor repeat one. `completeness` decides whether the nodes'
//! pages name every key.

mod by_name;
mod completeness;
mod merge;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use thumbring_protocol::api::{Call, CheckLevel, List, PAGE_ENTRIES, Page};
use thumbring_ring::{FullRecord, Key, NeedsUpgrade, NodeState, Span};
use tokio::time::{Instant, sleep};

use crate::error::NoRing;
use crate::node::Node;
use crate::read::Found;
use crate::routes::Routes;
use crate::{Cluster, pages};
pub use by_name::{FilePage, PageQuery};
use completeness::Trust;

const FIRST_WIDTH: u64 = u64::MAX >> 8;
/// One of a node's folders, which the node reads whole in any case.
const NARROWEST: u64 = u64::MAX >> 16;
const SPARSE: usize = PAGE_ENTRIES / 3;
const READS_AT_ONCE: usize = 16;
const CALL_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a batch is tried again: enough for a new ring to spread, or a node to catch up.
const RETRY_FOR: Duration = Duration::from_secs(5);
const RETRY_EVERY: Duration = Duration::from_millis(200);

type Files = Vec<(Key, FullRecord)>;

/// Why a listing cannot go on without leaving keys out.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum ListError {
    #[error(transparent)]
    NoRing(#[from] NoRing),
    /// No owner can vouch for some of the keys. The text says what is wrong with the owners.
    #[error("{0}")]
    Incomplete(String),
    /// Only a walk of the ring can list the keys now. The text says why.
    #[error("{0}")]
    Unordered(String),
    #[error(transparent)]
    NeedsUpgrade(#[from] NeedsUpgrade),
    /// A file that belongs in the page is lost.
    #[error(
        "{} is lost; upload it again, delete it, or run `thumbring acknowledge-loss`",
        .0.encoded_name()
    )]
    Lost(Key),
    #[error("no owner of {} can answer now; see `thumbring status`", .0.encoded_name())]
    Unavailable(Key),
}

/// A listing in progress. Keys come in no useful order.
pub struct KeyListing<'a> {
    cluster: &'a Arc<Cluster>,
    prefix: Key,
    /// Whether the next batch is first tried by name.
    is_by_name: bool,
    /// The names up to this one have been listed by name. A walk of the ring leaves them out.
    done_up_to: Option<Vec<u8>>,
    /// The first ring position of the next batch. `None` at the end.
    next: Option<u64>,
    /// How many positions the next batch asks for.
    width: u64,
    unreadable: usize,
}

/// The files from a span's start up to `last`, which may be short of the span's end.
struct Batch {
    files: Files,
    last: u64,
    /// The most entries that any node had there.
    fullest: usize,
    unreadable: usize,
}

impl Cluster {
    /// Starts to list the files in the prefix's namespace whose names start with its name.
    pub fn list(self: &Arc<Self>, prefix: Key) -> Result<KeyListing<'_>, NoRing> {
        self.view.routes()?;
        Ok(KeyListing {
            cluster: self,
            // A walk of the ring wastes nothing when it wants every key.
            is_by_name: !prefix.name().is_empty(),
            done_up_to: None,
            prefix,
            next: Some(0),
            width: FIRST_WIDTH,
            unreadable: 0,
        })
    }
}

impl KeyListing<'_> {
    /// The next files, of which there may be none. `None` at the end.
    pub async fn next_batch(&mut self) -> Result<Option<Vec<(Key, FullRecord)>>, ListError> {
        let Some(first) = self.next else {
            return Ok(None);
        };
        if self.is_by_name {
            let mut query = PageQuery::new(self.prefix.clone(), PAGE_ENTRIES);
            (query.after, query.may_be_empty) = (self.done_up_to.clone(), true);
            let has_fallback = true;
            match self.cluster.page(&query, has_fallback).await {
                Ok(page) => {
                    self.next = self.next.filter(|_| page.next.is_some());
                    self.done_up_to = page.next;
                    return Ok(Some(page.files));
                }
                Err(ListError::Unordered(_) | ListError::NeedsUpgrade(_)) => {
                    self.is_by_name = false;
                }
                Err(error) => return Err(error),
            }
        }
        let last = first.saturating_add(self.width);
        // An unreadable key is a reason to try again only while the listing can still be complete.
        let will_do = |batch: &Result<Batch, _>| {
            (batch.as_ref()).is_ok_and(|batch| batch.unreadable == 0 || self.unreadable > 0)
        };
        let batch = with_retries(|| self.batch(Span { first, last }), will_do).await?;
        // Aims at batches that fit in one page, since whatever lies past a cut is listed again.
        self.width = match batch.fullest {
            ..=SPARSE => self.width.saturating_mul(2),
            PAGE_ENTRIES.. => (self.width / 2).max(NARROWEST),
            _ => self.width,
        };
        self.next = batch.last.checked_add(1);
        self.unreadable += batch.unreadable;
        Ok(Some(batch.files))
    }

    /// How many keys have been left out so far, because no owner has a readable copy. Their names
    /// are unknown, so they may not have the prefix.
    pub fn unreadable(&self) -> usize {
        self.unreadable
    }

    async fn batch(&self, mut span: Span) -> Result<Batch, ListError> {
        let routes = self.cluster.view.routes()?;
        let scrutiny = CheckLevel::Trailers;
        let call = List { span, scrutiny };
        let answers = join_all(routes.nodes.iter().map(|node| ask(&routes, node, &call))).await;
        let (pages, trust): (Vec<_>, Vec<_>) = answers.into_iter().unzip();
        let pages: Vec<Page> = pages.into_iter().map(Option::unwrap_or_default).collect();
        for rest in pages.iter().filter_map(|page| page.rest) {
            span.last = span.last.min(rest.first.saturating_sub(1).max(span.first));
        }
        completeness::check(&routes, span, &pages, &trust).map_err(ListError::Incomplete)?;

        let done_up_to = self.done_up_to.as_deref();
        let is_within = |key: &Key| span.contains(key.position()) && Some(key.name()) > done_up_to;
        let files = self.live_files(&routes, &pages, is_within).await?;
        let unreadable = pages::unreadable(&routes.rings, span, &pages).into_iter();
        Ok(Batch {
            files,
            last: span.last,
            fullest: pages.iter().map(|p| p.entries.len()).max().unwrap_or(0),
            unreadable: unreadable.map(|(at, _)| at).collect::<HashSet<_>>().len(),
        })
    }

    /// The files with the prefix that the pages name, and that are within the batch.
    async fn live_files(
        &self,
        routes: &Routes,
        pages: &[Page],
        is_within: impl Fn(&Key) -> bool,
    ) -> Result<Files, ListError> {
        let mut wanted = Vec::new();
        for (key, copies) in pages::owned_copies(&routes.rings, pages) {
            let stamps = || copies.iter().map(|copy| copy.1.stamp);
            if is_within(key)
                && key.namespace() == self.prefix.namespace()
                && key.name().starts_with(self.prefix.name())
                && stamps().max().is_some_and(|highest| !highest.deleted)
            {
                wanted.push((key.clone(), stamps().min() == stamps().max()));
            }
        }
        let files = stream::iter(wanted)
            .map(|(key, owners_agree)| self.read_record(key, owners_agree))
            .buffer_unordered(READS_AT_ONCE);
        let files: Vec<_> = files.try_collect().await?;
        Ok(files.into_iter().flatten().collect())
    }

    /// `None` if the file has expired, or was deleted just now.
    async fn read_record(
        &self,
        key: Key,
        owners_agree: bool,
    ) -> Result<Option<(Key, FullRecord)>, ListError> {
        let found = match owners_agree {
            // The second read fails if the clocks disagree on whether the file has expired.
            true => match self.cluster.read(&key, None).await {
                Ok(Found::Tombstone) => self.cluster.read_highest(&key).await,
                found => found,
            },
            false => self.cluster.read_highest(&key).await,
        };
        match found {
            Ok(Found::File(file)) => Ok(Some((key, FullRecord::new(file.record, file.attributes)))),
            Ok(_) => Ok(None),
            Err(_) => Err(ListError::Unavailable(key)),
        }
    }
}

/// Makes a batch until one will do. After [`RETRY_FOR`], the latest outcome stands.
async fn with_retries<T, F: Future<Output = Result<T, ListError>>>(
    attempt: impl Fn() -> F,
    will_do: impl Fn(&Result<T, ListError>) -> bool,
) -> Result<T, ListError> {
    let mut failing_since = None;
    loop {
        let batch = attempt().await;
        if will_do(&batch) || failing_since.get_or_insert_with(Instant::now).elapsed() > RETRY_FOR {
            return batch;
        }
        sleep(RETRY_EVERY).await;
    }
}

/// One node's page, and what it is worth. A node that does not answer has none.
async fn ask<C: Call>(routes: &Routes, node: &Node, call: &C) -> (Option<C::Reply>, Trust) {
    let silent = |why: String| (None, Trust::Silent(why));
    let (epoch, was_up) = (routes.state().epoch, node.state() == NodeState::Up);
    let Some(before) = node.health() else {
        return silent("is down".into());
    };
    let page = match node.call(epoch, call, CALL_TIMEOUT).await {
        Ok(page) => Some(page),
        Err(error) => return silent(format!("failed ({error})")),
    };
    // A node checks the epoch only as a page begins. By its end, it may have been cleaning up.
    match node.fresh_report().await.map(|report| report.health) {
        None => silent("is down".into()),
        Some(after) if after.epoch > epoch => silent("has a later ring".into()),
        Some(after) => {
            let steady = after.boot == before.boot && after.rounds.caught_up >= after.rounds.needed;
            match was_up && steady {
                true => (page, Trust::Complete),
                false => (page, Trust::Behind),
            }
        }
    }
}
