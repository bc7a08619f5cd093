//! Verifying the cluster: every node checks every byte, and the owners' listings are compared.
//!
//! It runs under live traffic, so a difference is looked at again before it is reported.

use std::sync::Arc;
use std::time::Duration;

use futures_util::future::try_join_all;
use futures_util::{Stream, StreamExt, stream};
use thumbring_protocol::admin::{Fault, Problem, Verification};
use thumbring_protocol::api::{Call, CheckLevel, CleanUp, Entry, List, Page};
use thumbring_protocol::client;
use thumbring_ring::{Key, Owner, Phase, Span, Stamp};

use crate::clock::ClusterClock;
use crate::error::AdminError;
use crate::node::Node;
use crate::routes::Routes;
use crate::{Cluster, pages};

const SPANS_AT_ONCE: usize = 4;
const CALL_TIMEOUT: Duration = Duration::from_secs(300);
/// How long a write that is in progress gets to reach the other owners.
const SECOND_LOOK: Duration = Duration::from_millis(500);

#[derive(Clone)]
struct Verifier {
    routes: Arc<Routes>,
    clock: ClusterClock,
    repair: bool,
    /// Tombstones made by this time may be gone from some owners already.
    collectable: u64,
}

/// A key on which the owners' listings differ.
struct Suspect {
    key: Key,
    highest: Stamp,
    holder: usize,
    lacking: usize,
    damaged: bool,
}

/// What one span came to.
#[derive(Default)]
struct Findings {
    copies: u64,
    problems: Vec<Problem>,
    suspects: Vec<Suspect>,
}

impl Cluster {
    /// Checks every copy, and with `repair` mends what it can. The ring must be stable, and no node
    /// may be down.
    ///
    /// The work is done as the stream is read. Its last item is `Done` or `Failed`.
    pub fn verify(
        &self,
        repair: bool,
    ) -> Result<impl Stream<Item = Verification> + Send + Unpin, AdminError> {
        let routes = self.view.routes()?;
        if routes.state().phase != Phase::Stable {
            return Err(AdminError::RingChanging);
        }
        let mut total: u64 = 0;
        for node in &routes.nodes {
            let down = || AdminError::NodeDown(node.id().clone());
            let health = node.health().ok_or_else(down)?;
            total += health.total.map_or(0, |held| held.entries());
        }
        let keep = self.settings.nodes.repair.keep_tombstones.as_millis() as u64;
        let verifier = Verifier {
            routes: Arc::clone(&routes),
            clock: self.clock().clone(),
            repair,
            collectable: self.clock().now_millis().saturating_sub(keep),
        };
        // About a thousand copies to a span, whatever the size of the store.
        let bits = (total / 1000).checked_ilog2().unwrap_or(0).clamp(2, 16);
        let spans: Vec<Span> = Span::ALL.cut(bits).collect();
        let findings = stream::iter(spans)
            .map(move |span| verifier.clone().check(span))
            .buffered(SPANS_AT_ONCE);
        let lines = stream::unfold(Some((findings, routes, 0)), move |unfinished| async move {
            let (mut findings, routes, copies) = unfinished?;
            Some(match findings.next().await {
                Some(Ok(found)) => {
                    let copies = copies + found.copies;
                    let problems = found.problems.into_iter().map(Verification::Problem);
                    let lines = problems.chain([Verification::Progress { copies, total }]);
                    (lines.collect(), Some((findings, routes, copies)))
                }
                Some(Err(cause)) => (vec![Verification::Failed(cause)], None),
                None => (vec![self.finish_verifying(&routes, copies).await], None),
            })
        });
        Ok(lines.flat_map(stream::iter).boxed())
    }

    /// Sound copies are no success while the nodes report that other files are lost.
    async fn finish_verifying(&self, routes: &Routes, copies: u64) -> Verification {
        match self.status_of(routes).await.losses.join(" ") {
            losses if losses.is_empty() => Verification::Done { copies },
            losses => Verification::Failed(format!(
                "{copies} copies were checked, but files may be lost. {losses} Import your \
                 backup, then run `thumbring acknowledge-loss`"
            )),
        }
    }
}

impl Verifier {
    async fn check(self, span: Span) -> Result<Findings, String> {
        let pages = self.routes.nodes.iter().map(|node| self.list(node, span));
        let pages = try_join_all(pages).await?;
        let mut findings = self.compare(span, &pages);
        for (node, page) in pages.iter().enumerate() {
            let orphans = page
                .entries
                .iter()
                .filter(|e| !self.owns(node, e.key.position()));
            let orphans: Vec<_> = orphans.collect();
            let repaired = self.repair
                && !orphans.is_empty()
                && self
                    .call(&self.routes.nodes[node], &CleanUp(span))
                    .await
                    .is_ok();
            let orphan = |entry: &Entry| self.problem(Fault::Orphaned, node, &entry.key, repaired);
            findings.problems.extend(orphans.into_iter().map(orphan));
        }
        if findings.suspects.iter().any(|suspect| !suspect.damaged) {
            tokio::time::sleep(SECOND_LOOK).await;
        }
        for suspect in std::mem::take(&mut findings.suspects) {
            findings.problems.extend(self.look_again(suspect).await?);
        }
        Ok(findings)
    }

    fn compare(&self, span: Span, pages: &[Page]) -> Findings {
        let mut findings = Findings::default();
        for page in pages {
            findings.copies += (page.entries.len() + page.damaged.len()) as u64;
        }
        for (key, copies) in pages::owned_copies(&self.routes.rings, pages) {
            let Some(&(holder, best)) = copies.iter().max_by_key(|copy| copy.1.stamp) else {
                continue;
            };
            for &Owner { node, .. } in self.routes.rings.owners(key.position()) {
                let damaged = pages[node].damaged.contains(&key.position());
                let held = copies
                    .iter()
                    .find(|copy| copy.0 == node)
                    .map(|copy| copy.1.stamp);
                let collected =
                    held.is_none() && best.stamp.deleted && best.modified <= self.collectable;
                if damaged || (held != Some(best.stamp) && !collected) {
                    findings.suspects.push(Suspect {
                        key: key.clone(),
                        highest: best.stamp,
                        holder,
                        lacking: node,
                        damaged,
                    });
                }
            }
        }
        // Files for which no owner has a good copy, and damaged ones that belong elsewhere.
        let mut alone = pages::unreadable(&self.routes.rings, span, pages);
        for (node, page) in pages.iter().enumerate() {
            let strays = page.damaged.iter().filter(|&&at| !self.owns(node, at));
            alone.extend(strays.map(|&at| (at, node)));
        }
        let problem = |(position, node): (u64, usize)| Problem {
            fault: Fault::Corrupt,
            node: self.routes.nodes[node].id().clone(),
            key: None,
            position: format!("{position:016x}"),
            repaired: false,
        };
        findings.problems.extend(alone.into_iter().map(problem));
        findings
    }

    async fn look_again(&self, suspect: Suspect) -> Result<Option<Problem>, String> {
        let (node, epoch) = (
            &self.routes.nodes[suspect.lacking],
            self.routes.state().epoch,
        );
        let mut fault = Fault::Corrupt;
        if !suspect.damaged {
            let record = node.record(&suspect.key, &self.clock, CALL_TIMEOUT).await;
            fault = match record.map_err(|error| failure(node, &error))? {
                Some(record) if record.stamp >= suspect.highest => return Ok(None),
                Some(_) => Fault::Differing,
                None => Fault::Missing,
            };
        }
        let source = self.routes.nodes[suspect.holder].id();
        let wanted = (&suspect.key, suspect.highest);
        let repaired = self.repair && node.repair(epoch, wanted, source, CALL_TIMEOUT).await;
        Ok(Some(self.problem(
            fault,
            suspect.lacking,
            &suspect.key,
            repaired,
        )))
    }

    async fn list(&self, node: &Node, span: Span) -> Result<Page, String> {
        let scrutiny = match self.repair {
            true => CheckLevel::Quarantine,
            false => CheckLevel::Report,
        };
        let (mut all, mut rest) = (Page::default(), Some(span));
        while let Some(span) = rest {
            let page = self.call(node, &List { span, scrutiny }).await?;
            all.entries.extend(page.entries);
            all.damaged.extend(page.damaged);
            all.doubted.extend(page.doubted);
            rest = page.rest;
        }
        Ok(all)
    }

    async fn call<C: Call>(&self, node: &Node, call: &C) -> Result<C::Reply, String> {
        node.call(self.routes.state().epoch, call, CALL_TIMEOUT)
            .await
            .map_err(|error| failure(node, &error))
    }

    fn owns(&self, node: usize, position: u64) -> bool {
        pages::owns(&self.routes.rings, node, position)
    }

    fn problem(&self, fault: Fault, node: usize, key: &Key, repaired: bool) -> Problem {
        Problem {
            fault,
            node: self.routes.nodes[node].id().clone(),
            key: Some(key.encoded_name().to_string()),
            position: format!("{:016x}", key.position()),
            repaired,
        }
    }
}

fn failure(node: &Node, error: &client::Error) -> String {
    match error {
        client::Error::Epoch(_) => "the ring changed; verify again once it is stable".into(),
        _ => format!("node {}: {error}", node.id()),
    }
}
