//! `POST /verify`: has every node check every byte, and compares the owners' listings.
//!
//! It runs under live traffic, so a difference is looked at again before it is reported.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use http::StatusCode;
use thumbring_cluster::{ClusterClock, Node, Routes};
use thumbring_protocol::admin::{Fault, Problem, Verification};
use thumbring_protocol::api::{ANY_EPOCH, Entry, List, Page, Scrutiny, Tidy};
use thumbring_protocol::client::{self, Stored};
use thumbring_ring::{Key, Owner, Phase, Span, Stamp};

use super::walk::{self, send};
use super::{Operations, flag};
use crate::http::exchange::Exchange;
use crate::http::refusal::Refusal;

const SPANS_AT_ONCE: usize = 4;
const CALL_TIMEOUT: Duration = Duration::from_secs(300);
/// How long a write that is in progress gets to reach the other owners.
const SECOND_LOOK: Duration = Duration::from_millis(500);

struct Verifier<'a> {
    routes: &'a Routes,
    clock: &'a ClusterClock,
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

impl Operations {
    pub(super) async fn verify(&self, exchange: &mut Exchange) -> Result<(), Refusal> {
        let (routes, repair) = (self.routes()?, flag(exchange, "repair")?);
        if routes.state().phase != Phase::Stable {
            let cause = "a ring change is under way; verify after `thumbring ring wait`";
            return Err(Refusal::new(StatusCode::CONFLICT, cause));
        }
        let mut total = 0;
        for node in &routes.nodes {
            let down = || {
                format!(
                    "node {} is down, so its copies cannot be checked; start it first",
                    node.client.id()
                )
            };
            let health = node.health().ok_or_else(|| Refusal::unavailable(down()))?;
            total += health.total.map_or(0, |held| held.entries());
        }
        let keep = self.cluster.config.repair.keep_tombstones.as_millis() as u64;
        let verifier = Verifier {
            routes: &routes,
            repair,
            clock: self.cluster.clock(),
            collectable: self.cluster.clock().now_millis().saturating_sub(keep),
        };
        walk::start(exchange).await;
        let last = match verifier.run(exchange, total).await {
            Ok(copies) => match self.status(&routes).await.losses.join(" ") {
                losses if losses.is_empty() => Verification::Done { copies },
                losses => Verification::Failed(format!(
                    "{copies} copies were checked, but files may be lost. {losses} Import your \
                     backup, then run `thumbring acknowledge-loss`"
                )),
            },
            Err(cause) => Verification::Failed(cause),
        };
        let _ = send(exchange, [last]).await;
        Ok(())
    }
}

impl Verifier<'_> {
    async fn run(&self, exchange: &mut Exchange, total: u64) -> Result<u64, String> {
        // About a thousand copies to a span, whatever the size of the store.
        let bits = (total / 1000).checked_ilog2().unwrap_or(0).clamp(2, 16);
        let spans: Vec<Span> = Span::ALL.cut(bits).collect();
        let mut spans = stream::iter(spans)
            .map(|span| self.span(span))
            .buffered(SPANS_AT_ONCE);
        let mut copies = 0;
        while let Some(findings) = spans.next().await {
            let findings = findings?;
            copies += findings.copies;
            for problem in findings.problems {
                send(exchange, [Verification::Problem(problem)]).await?;
            }
            send(exchange, [Verification::Progress { copies, total }]).await?;
        }
        Ok(copies)
    }

    async fn span(&self, span: Span) -> Result<Findings, String> {
        let pages = self.routes.nodes.iter().map(|node| self.list(node, span));
        let pages = futures_util::future::try_join_all(pages).await?;
        let mut findings = self.compare(span, &pages);
        for (node, page) in pages.iter().enumerate() {
            let orphans = page
                .entries
                .iter()
                .filter(|e| !self.owns(node, e.key.position()));
            let orphans: Vec<_> = orphans.collect();
            let tidy = self.repair && !orphans.is_empty();
            let repaired = tidy
                && self
                    .call(&self.routes.nodes[node], &Tidy(span))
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
        for (key, copies) in walk::owned_copies(&self.routes.rings, pages) {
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
        let mut alone = walk::unaccounted(&self.routes.rings, span, pages);
        for (node, page) in pages.iter().enumerate() {
            let strays = page.damaged.iter().filter(|&&at| !self.owns(node, at));
            alone.extend(strays.map(|&at| (at, node)));
        }
        let problem = |(position, node): (u64, usize)| Problem {
            fault: Fault::Corrupt,
            node: self.routes.nodes[node].client.id().clone(),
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
            let stored = node.client.get(ANY_EPOCH, &suspect.key, None);
            let found = node.watching(CALL_TIMEOUT, stored).await;
            let record = found.map_err(|error| failure(node, &error))?.record;
            fault = match record.map(|record| record.at(self.clock.now_millis())) {
                Some(record) if record.stamp >= suspect.highest => return Ok(None),
                Some(_) => Fault::Differing,
                None => Fault::Missing,
            };
        }
        let mut repaired = false;
        if self.repair {
            let source = self.routes.nodes[suspect.holder].client.id();
            let pull = node
                .client
                .confirm(epoch, (&suspect.key, suspect.highest), source, true);
            repaired = matches!(
                node.watching(CALL_TIMEOUT, pull).await,
                Ok(Stored::Held { .. })
            );
        }
        Ok(Some(self.problem(
            fault,
            suspect.lacking,
            &suspect.key,
            repaired,
        )))
    }

    async fn list(&self, node: &Node, span: Span) -> Result<Page, String> {
        let scrutiny = match self.repair {
            true => Scrutiny::Quarantine,
            false => Scrutiny::Report,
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

    async fn call<C: thumbring_protocol::api::Call>(
        &self,
        node: &Node,
        call: &C,
    ) -> Result<C::Reply, String> {
        walk::call(self.routes, node, call, CALL_TIMEOUT)
            .await
            .map_err(|error| failure(node, &error))
    }

    fn owns(&self, node: usize, position: u64) -> bool {
        Owner::find(self.routes.rings.owners(position), node).is_some()
    }

    fn problem(&self, fault: Fault, node: usize, key: &Key, repaired: bool) -> Problem {
        Problem {
            fault,
            node: self.routes.nodes[node].client.id().clone(),
            key: Some(key.encoded_name().to_string()),
            position: format!("{:016x}", key.position()),
            repaired,
        }
    }
}

fn failure(node: &Node, error: &client::Error) -> String {
    match error {
        client::Error::Epoch(_) => "the ring changed; verify again once it is stable".into(),
        _ => format!("node {}: {error}", node.client.id()),
    }
}
