//! One page of a listing in the order of the names.
//!
//! A page takes one or more rounds. In each, the proxy asks every node of both rings for its names, and
//! merges the answers. One round is enough unless many keys were deleted or the nodes disagree.
//!
//! A node knows its stale keys only by their positions. So a round counts only if some owner can vouch
//! for each of those keys.

use std::time::Duration;

use futures_util::future::join_all;
use thumbring_protocol::api::Page;
use thumbring_protocol::names::{ListNames, MAX_PAGE_ENTRIES, NamePage, Scope, after, past};
use thumbring_ring::{FullRecord, Key, MAX_EXACT_KEY_BYTES, Namespace, Owner, Rings, Span};
use tokio::time::Instant;

use super::completeness::{self, Trust};
use super::merge::{Item, Merge, Merged};
use super::{ListError, ask, with_retries};
use crate::Cluster;

/// After this long among deleted keys, a page ends with what it has.
const SHORT_PAGE_AFTER: Duration = Duration::from_secs(2);
/// A page that may not end where it is fails after this long.
const PAGE_LIMIT: Duration = Duration::from_secs(50);
/// How much more a round asks for after one that fell short.
const GROWTH: usize = 4;

/// What [`Cluster::list_page`] is to list.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PageQuery {
    pub scope: Scope,
    /// Only files and groups whose names are above this.
    pub after: Option<Vec<u8>>,
    /// The most files and groups, counted together.
    pub max: usize,
    /// Keys whose names begin with any of these are left out, and make no group appear.
    pub hidden: Vec<Vec<u8>>,
    /// Whether a page with nothing in it will do, if [`FilePage::next`] has moved on.
    pub may_be_empty: bool,
}

/// One page of live files, in the order of their names.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct FilePage {
    pub files: Vec<(Key, FullRecord)>,
    /// The common prefixes under which some file is live. Each ends in the delimiter.
    pub groups: Vec<Vec<u8>>,
    /// The [`PageQuery::after`] of the next page, on any proxy and under any ring. `None` at the end.
    pub next: Option<Vec<u8>>,
    /// The first lost file that belongs in the page.
    pub(super) lost: Option<Key>,
}

impl PageQuery {
    /// For the first page, with no delimiter.
    pub fn new(prefix: Key, max: usize) -> Self {
        Self {
            scope: Scope::new(prefix),
            after: None,
            max,
            hidden: Vec::new(),
            may_be_empty: false,
        }
    }
}

impl Cluster {
    /// A page that leaves out no live file, or else an error. A long run of deleted keys may make a
    /// page short, so only [`FilePage::next`] says whether the listing has ended.
    ///
    /// A client may delete its own copy of a key that a listing lacks. So a page that a lost file may
    /// belong in is an error too, until an operator acknowledges the loss.
    pub async fn list_page(&self, query: &PageQuery) -> Result<FilePage, ListError> {
        let page = self.page(query, false).await?;
        match &page.lost {
            Some(key) => Err(ListError::Lost(key.clone())),
            None => Ok(page),
        }
    }

    /// A caller that `has_fallback` hears at once when the nodes cannot list by name. It must report
    /// losses by itself.
    pub(super) async fn page(
        &self,
        query: &PageQuery,
        has_fallback: bool,
    ) -> Result<FilePage, ListError> {
        let (began, mut pager) = (Instant::now(), Pager::new(query));
        let will_do = |round: &Result<Merged, ListError>| match round {
            Ok(_) | Err(ListError::NeedsUpgrade(_)) => true,
            Err(ListError::Unordered(_)) => has_fallback,
            Err(_) => false,
        };
        while pager.goes_on(began.elapsed() > SHORT_PAGE_AFTER) {
            if began.elapsed() > PAGE_LIMIT {
                let why = "too many deleted keys come before the next file; use a longer prefix";
                return Err(ListError::Incomplete(why.into()));
            }
            let merged = with_retries(|| self.round(&pager, has_fallback), will_do).await?;
            pager.take(merged);
        }
        Ok(pager.finish())
    }

    async fn round(&self, pager: &Pager<'_>, ignores_losses: bool) -> Result<Merged, ListError> {
        let routes = self.view.routes()?;
        routes.state().require_format(2, "listing in order")?;
        let is_public = pager.query.scope.prefix.namespace() == Namespace::Public;
        if is_public && !ignores_losses && self.losses.has_nameless(&routes) {
            let why = "files are lost, and their keys are unknown; see `thumbring status`, and then \
                       run `thumbring acknowledge-loss`";
            return Err(ListError::Incomplete(why.into()));
        }
        let (rings, now) = (&routes.rings, self.clock().now_millis());
        let calls = pager.calls(rings, now);
        let asked = routes.nodes.iter().zip(&calls);
        let answers = join_all(asked.map(|(node, call)| ask(&routes, node, call))).await;

        let is_any_indexing = answers.iter().any(|it| matches!(it.0, Some(None)));
        let answers = answers.into_iter().map(|answer| match answer {
            (Some(None), _) => (NamePage::default(), Trust::Silent("is indexing".into())),
            (page, trust) => (page.flatten().unwrap_or_default(), trust),
        });
        let (pages, trust): (Vec<NamePage>, Vec<Trust>) = answers.unzip();
        let stale = pages.iter().map(|page| Page {
            doubted: page.stale.clone(),
            ..Page::default()
        });
        let stale: Vec<Page> = stale.collect();
        match completeness::check(&routes, Span::ALL, &stale, &trust) {
            Err(why) if is_any_indexing => return Err(ListError::Unordered(why)),
            result => result.map_err(ListError::Incomplete)?,
        }
        if !completeness::covers_stale_keys(&routes, &stale, &trust) {
            let why = "some keys have no owner with a good copy; see `thumbring status`";
            return Err(ListError::Unordered(why.into()));
        }
        let is_disputed = |time| self.clock().is_disputed(time);
        pager.merge(rings, (&pages, &trust), now, &is_disputed)
    }
}

/// A page in the making. This does no I/O.
pub(super) struct Pager<'a> {
    query: &'a PageQuery,
    hidden: Vec<Vec<u8>>,
    /// Up to one more than the page holds, which shows that the listing goes on.
    items: Vec<Item>,
    /// The lowest name that is still unknown. `None` if there are no more names.
    from: Option<Vec<u8>>,
    last_deleted: Option<Vec<u8>>,
    /// The nodes are asked for this many times the entries that are still wanted.
    stretch: usize,
    samples: usize,
}

impl<'a> Pager<'a> {
    pub fn new(query: &'a PageQuery) -> Self {
        // A group's name is below all the names in it, so a start within a group leaves it out.
        let mut from = query.after.as_deref().map_or(Vec::new(), |name| {
            let group = query.scope.group_of(name);
            group.map_or_else(|| after(name), past)
        });
        from.truncate(MAX_EXACT_KEY_BYTES + 1);
        let mut hidden = query.hidden.clone();
        hidden.sort_unstable();
        hidden.dedup_by(|longer, shorter| longer.starts_with(shorter));
        Self {
            query,
            hidden,
            items: Vec::new(),
            from: (query.max > 0).then_some(from),
            last_deleted: None,
            stretch: 1,
            samples: 1,
        }
    }

    /// Whether another round is needed. A page that `is_hurried` ends as soon as it may.
    pub fn goes_on(&self, is_hurried: bool) -> bool {
        let is_done = self.from.is_none() || self.items.len() > self.query.max;
        let has_moved_on = self.query.may_be_empty && self.last_deleted.is_some();
        let can_stop = has_moved_on || !self.items.is_empty();
        !(is_done || (is_hurried && can_stop))
    }

    fn wanted(&self) -> usize {
        self.query.max.saturating_add(1) - self.items.len()
    }

    /// The next round's request to each member.
    pub fn calls(&self, rings: &Rings, now: u64) -> Vec<ListNames> {
        let (scope, from) = (&self.query.scope, self.from.clone().unwrap_or_default());
        let wanted = self.wanted().saturating_mul(self.stretch);
        let call = |node| {
            // Any node may have a file in every group.
            let share = match scope.delimiter.is_empty() {
                true => share_of(rings, node),
                false => 1.0,
            };
            // Four standard deviations above the number of those keys that it should have.
            let expected = wanted as f64 * share;
            let limit = expected + 4.0 * (expected * (1.0 - share)).sqrt() + 1.0;
            let mut call = ListNames::new(scope.clone(), from.clone(), limit as usize);
            (call.samples, call.now) = (self.samples, now);
            call
        };
        (0..rings.members().len()).map(call).collect()
    }

    pub fn merge(
        &self,
        rings: &Rings,
        (pages, trust): (&[NamePage], &[Trust]),
        now: u64,
        is_disputed: &(dyn Fn(u64) -> bool + Sync),
    ) -> Result<Merged, ListError> {
        let merge = Merge {
            rings,
            pages,
            trust,
            scope: &self.query.scope,
            hidden: &self.hidden,
            now,
            is_disputed,
        };
        merge.run(self.wanted())
    }

    pub fn take(&mut self, merged: Merged) {
        self.items.extend(merged.items);
        self.from = merged.from;
        self.last_deleted = merged.last_deleted.or(self.last_deleted.take());
        let grow = |count: usize| (count * GROWTH).min(MAX_PAGE_ENTRIES);
        self.stretch = grow(self.stretch);
        if merged.needs_more_samples {
            self.samples = grow(self.samples);
        }
    }

    pub fn finish(mut self) -> FilePage {
        let has_more = self.items.len() > self.query.max;
        self.items.truncate(self.query.max);
        let last = self.items.last().map(|item| item.name().to_vec());
        let mut page = FilePage {
            next: match self.from {
                _ if has_more => last,
                Some(_) => last.max(self.last_deleted),
                None => None,
            },
            ..FilePage::default()
        };
        for item in self.items {
            match item {
                Item::File(key, record) => page.files.push((key, record)),
                Item::Lost(key) => page.lost = page.lost.or(Some(key)),
                Item::Group(name) => page.groups.push(name),
            }
        }
        page
    }
}

/// The part of the ring that a node owns, from 0 to 1.
fn share_of(rings: &Rings, node: usize) -> f64 {
    let owned = rings.arcs().filter(|it| Owner::find(it.1, node).is_some());
    owned.map(|(span, _)| span.share()).sum::<f64>().min(1.0)
}
