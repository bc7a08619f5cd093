//! `GET /keys`: every live public key, once. `GET /templates` lists those in the same way.
//!
//! A cursor moves round the ring. Each step is planned with the ring of that moment, and is sent
//! whole or tried again, so a change of ring can neither skip a key nor repeat one. The nodes'
//! pages only supply the names: each file is then described by a read, under the rules of reads.

use std::collections::HashSet;
use std::pin::pin;
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::HeaderValue;
use serde_json::json;
use thumbring_cluster::{Found, Node, Routes};
use thumbring_protocol::admin::{Listed, Listing};
use thumbring_protocol::api::{List, PAGE_ENTRIES, Page, Scrutiny};
use thumbring_ring::{Key, KeyError, MAX_KEY_BYTES, Namespace, Owner, Span, Standing};
use tokio::time::{sleep, timeout};

use super::status::fresh_report;
use super::{Operations, walk};
use crate::files::Details;
use crate::http::exchange::Exchange;
use crate::http::refusal::Refusal;
use crate::templates;

const FIRST_WIDTH: u64 = u64::MAX >> 8;
/// One of a node's folders, which it reads whole in any case.
const NARROWEST: u64 = u64::MAX >> 16;
const SPARSE: usize = PAGE_ENTRIES / 3;
const READS_AT_ONCE: usize = 16;
const CALL_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a step is tried again: enough for a new ring to spread, or a node to be restored.
const PATIENCE: Duration = Duration::from_secs(5);
const RETRY_EVERY: Duration = Duration::from_millis(200);
/// After this long with nothing to send, an empty line shows each side that the other is there.
const QUIET: Duration = Duration::from_secs(10);

/// The files from a span's start up to `last`, which may be short of its end.
struct Step {
    files: Vec<Listed>,
    last: u64,
    /// The most entries that any node had there.
    fullest: usize,
    /// How many keys there are in doubt, and on no owner.
    unlisted: usize,
}

/// What a node's page is worth.
#[derive(Clone, PartialEq, Eq)]
enum Witness {
    /// It was caught up from before its page until after.
    Trusted,
    Behind,
    Silent(String),
}

impl Operations {
    pub(super) async fn keys(&self, exchange: &mut Exchange) -> Result<(), Refusal> {
        let prefix = Key::new(Namespace::Public, &prefix(exchange.target().1)?)?;
        self.list(exchange, &prefix).await
    }

    pub(super) async fn template_names(&self, exchange: &mut Exchange) -> Result<(), Refusal> {
        let prefix = Key::new(Namespace::Cluster, templates::PREFIX.as_bytes())?;
        self.list(exchange, &prefix).await
    }

    async fn list(&self, exchange: &mut Exchange, prefix: &Key) -> Result<(), Refusal> {
        self.routes()?;
        walk::start(exchange).await;
        if exchange.wants_body() {
            let last = match self.send_keys(exchange, prefix).await {
                Ok((count, 0)) => json!(Listing::End { end: true, count }),
                Ok((_, unlisted)) => {
                    let error = format!(
                        "no owner can read {unlisted} of the keys, so they are not listed; see \
                         `thumbring status`"
                    );
                    json!({ "error": error, "partial": true })
                }
                Err(error) => json!(Listing::Failed { error }),
            };
            let _ = walk::send(exchange, [last]).await;
        }
        Ok(())
    }

    /// Returns how many keys it listed, and how many it could not.
    async fn send_keys(
        &self,
        exchange: &mut Exchange,
        prefix: &Key,
    ) -> Result<(u64, usize), String> {
        let mut unlisted = 0;
        let (mut next, mut width, mut count) = (Some(0_u64), FIRST_WIDTH, 0);
        let mut spoke = Instant::now();
        while let Some(first) = next {
            let last = first.saturating_add(width);
            let mut step = pin!(self.patient_step(Span { first, last }, prefix, unlisted == 0));
            let step = loop {
                match timeout(QUIET.saturating_sub(spoke.elapsed()), &mut step).await {
                    Ok(step) => break step?,
                    Err(_) if exchange.send(Bytes::from_static(b"\n")).await => {
                        spoke = Instant::now();
                    }
                    Err(_) => return Err(walk::CLIENT_LEFT.into()),
                }
            };
            // Aims at steps that fit in one page, since whatever lies past a cut is listed again.
            width = match step.fullest {
                ..=SPARSE => width.saturating_mul(2),
                PAGE_ENTRIES.. => (width / 2).max(NARROWEST),
                _ => width,
            };
            next = step.last.checked_add(1);
            unlisted += step.unlisted;
            if !step.files.is_empty() {
                count += step.files.len() as u64;
                walk::send(exchange, step.files).await?;
                spoke = Instant::now();
            }
        }
        Ok((count, unlisted))
    }

    async fn patient_step(
        &self,
        span: Span,
        prefix: &Key,
        may_be_whole: bool,
    ) -> Result<Step, String> {
        let mut failing_since = None;
        loop {
            let step = self.step(span, prefix).await;
            let is_good = step
                .as_ref()
                .is_ok_and(|it| it.unlisted == 0 || !may_be_whole);
            if is_good || failing_since.get_or_insert_with(Instant::now).elapsed() > PATIENCE {
                return step;
            }
            sleep(RETRY_EVERY).await;
        }
    }

    async fn step(&self, mut span: Span, prefix: &Key) -> Result<Step, String> {
        let routes = self.routes().map_err(|refusal| refusal.cause)?;
        let asked = routes.nodes.iter().map(|node| page(&routes, node, span));
        let (pages, witnesses): (Vec<_>, Vec<_>) = join_all(asked).await.into_iter().unzip();
        for rest in pages.iter().filter_map(|page| page.rest) {
            span.last = span.last.min(rest.first.saturating_sub(1).max(span.first));
        }
        check_cover(&routes, span, &witnesses)?;
        check_doubts(&routes, span, &pages, &witnesses)?;

        let mut wanted = Vec::new();
        for (key, copies) in walk::owned_copies(&routes.rings, &pages) {
            let stamps = || copies.iter().map(|copy| copy.1.stamp);
            if span.contains(key.position())
                && key.namespace() == prefix.namespace()
                && key.name().starts_with(prefix.name())
                && stamps().max().is_some_and(|highest| !highest.deleted)
            {
                wanted.push((key.clone(), stamps().min() == stamps().max()));
            }
        }
        let files = stream::iter(wanted)
            .map(|(key, agreed)| self.describe(key, agreed))
            .buffer_unordered(READS_AT_ONCE);
        let files: Vec<_> = files.try_collect().await?;
        let unlisted = walk::unaccounted(&routes.rings, span, &pages).into_iter();
        Ok(Step {
            files: files.into_iter().flatten().collect(),
            last: span.last,
            fullest: pages.iter().map(|p| p.entries.len()).max().unwrap_or(0),
            unlisted: unlisted.map(|(at, _)| at).collect::<HashSet<_>>().len(),
        })
    }

    /// `None` if the file has expired, or was deleted just now.
    async fn describe(&self, key: Key, owners_agree: bool) -> Result<Option<Listed>, String> {
        let found = match owners_agree {
            // The second read fails if the clocks disagree on whether the file has expired.
            true => match self.cluster.read(&key, None).await {
                Ok(Found::Tombstone) => self.cluster.read_highest(&key).await,
                found => found,
            },
            false => self.cluster.read_highest(&key).await,
        };
        let unknown = |_| {
            format!(
                "no owner of {} can answer now; see `thumbring status`",
                key.encoded_name()
            )
        };
        let Found::File(file) = found.map_err(unknown)? else {
            return Ok(None);
        };
        let details = Details::of(&key, &file.record);
        let text = |value: &HeaderValue| value.to_str().unwrap_or_default().to_owned();
        let name = key.name().strip_prefix(templates::PREFIX.as_bytes());
        Ok(Some(Listed {
            size: file.record.length,
            etag: details.etag.as_ref().map(text).unwrap_or_default(),
            modified: file.record.modified / 1000,
            content_type: text(&details.content_type),
            expires: file.record.expires,
            key: name.map_or_else(|| key.clone(), Key::public),
        }))
    }
}

async fn page(routes: &Routes, node: &Node, span: Span) -> (Page, Witness) {
    let silent = |why: String| (Page::default(), Witness::Silent(why));
    let was_up = node.standing() == Standing::Up;
    let Some(before) = node.health() else {
        return silent("is down".into());
    };
    let scrutiny = Scrutiny::Trailers;
    let page = match walk::call(routes, node, &List { span, scrutiny }, CALL_TIMEOUT).await {
        Ok(page) => page,
        Err(error) => return silent(format!("failed ({error})")),
    };
    // A node checks the epoch only as a page begins. By its end, it may have been cleaning up.
    match fresh_report(node).await.map(|report| report.health) {
        None => silent("is down".into()),
        Some(after) if after.epoch > routes.state().epoch => silent("has a later ring".into()),
        Some(after) => {
            let steady = after.boot == before.boot && after.rounds.caught_up >= after.rounds.needed;
            match was_up && steady {
                true => (page, Witness::Trusted),
                false => (page, Witness::Behind),
            }
        }
    }
}

/// Fails unless the pages name every key in the span.
///
/// The rule is the one by which a read says 404: every owner answered, or a caught-up owner in the
/// last settled ring did.
fn check_cover(routes: &Routes, span: Span, witnesses: &[Witness]) -> Result<(), String> {
    let id = |node: usize| routes.nodes[node].client.id();
    let arcs = routes.rings.arcs();
    for (_, owners) in arcs.filter(|(arc, _)| arc.intersect(span).is_some()) {
        let vouches = |owner: &Owner| owner.settled && witnesses[owner.node] == Witness::Trusted;
        let is_silent = |owner: &Owner| matches!(witnesses[owner.node], Witness::Silent(_));
        if owners.iter().any(is_silent) && !owners.iter().any(vouches) {
            let excuses = owners.iter().map(|owner| {
                let why = match &witnesses[owner.node] {
                    Witness::Trusted => "is still being filled",
                    Witness::Behind => "is catching up",
                    Witness::Silent(why) => why,
                };
                format!("node {} {why}", id(owner.node))
            });
            let excuses = excuses.collect::<Vec<_>>().join(", ");
            return Err(format!("some keys have no owner to list them: {excuses}"));
        }
    }
    Ok(())
}

/// A node that doubts a key cannot vouch for it, so another owner must.
fn check_doubts(
    routes: &Routes,
    span: Span,
    pages: &[Page],
    witnesses: &[Witness],
) -> Result<(), String> {
    let id = |node: usize| routes.nodes[node].client.id();
    let doubts = |page: &Page| page.doubted.iter().chain(&page.damaged).copied().collect();
    let doubts: Vec<HashSet<u64>> = pages.iter().map(doubts).collect();
    for (node, positions) in doubts.iter().enumerate() {
        for &position in positions.iter().filter(|&&at| span.contains(at)) {
            let owners = routes.rings.owners(position);
            let vouches = |owner: &Owner| {
                owner.settled
                    && witnesses[owner.node] == Witness::Trusted
                    && !doubts[owner.node].contains(&position)
            };
            let is_silent = |owner: &&Owner| matches!(witnesses[owner.node], Witness::Silent(_));
            if let Some(silent) = owners.iter().find(is_silent)
                && !owners.iter().any(vouches)
            {
                let (node, silent) = (id(node), id(silent.node));
                return Err(format!(
                    "node {node} lacks a copy of some keys, and node {silent} does not answer"
                ));
            }
        }
    }
    Ok(())
}

/// The `prefix` parameter, as bytes: a key need not be UTF-8.
fn prefix(query: &[u8]) -> Result<Vec<u8>, Refusal> {
    let mut pairs = query.rsplit(|&byte| byte == b'&');
    let text = pairs.find_map(|pair| pair.strip_prefix(b"prefix="));
    let text = text.unwrap_or_default();
    let is_escape = |rest: &[u8]| rest.len() >= 2 && rest[..2].iter().all(u8::is_ascii_hexdigit);
    if !text.split(|&byte| byte == b'%').skip(1).all(is_escape) {
        let cause = "the prefix has a % that is not followed by two hex digits";
        return Err(Refusal::bad_request(cause));
    }
    match percent_encoding::percent_decode(text).collect::<Vec<_>>() {
        prefix if prefix.len() > MAX_KEY_BYTES => Err(KeyError::TooLong.into()),
        prefix if prefix.starts_with(b"/") => Err(Refusal::bad_request(
            "no key starts with /; leave it out of the prefix",
        )),
        prefix => Ok(prefix),
    }
}
