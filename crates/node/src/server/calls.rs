//! The routes that take and return JSON.

use std::sync::Arc;

use http::StatusCode;
use thumbring_protocol::api::{
    Accept, Adopt, Call, CatchUp, Collect, Digests, Entry, GetHealth, GetRing, Greet, Greeting,
    Holds, List, MAX_MESSAGE_BYTES, PAGE_ENTRIES, Page, Prepare, Probe, Scrutiny, Tidy, header,
};
use thumbring_protocol::condition::{
    AcknowledgeLosses, Echo, ExchangeLosses, Extended, FullGreeting, RolledBack,
};
use thumbring_ring::Span;
use thumbring_store::Check;

use super::{Reply, Request, next_chunk, optional, reply};
use crate::change;
use crate::error::Error;
use crate::node::Node;
use crate::repair::recovery::Setback;
use crate::repair::tombstones;

pub async fn answer(node: &Arc<Node>, epoch: u64, request: &mut Request) -> Result<Reply, Error> {
    let mut body = Vec::new();
    while let Some(chunk) = next_chunk(request.body_mut()).await? {
        body.extend_from_slice(&chunk);
        if body.len() > MAX_MESSAGE_BYTES {
            return Err(Error::BadRequest("the message is too large".into()));
        }
    }
    match request.uri().path() {
        GetHealth::PATH => json::<Extended<GetHealth>>(node.report()),
        Probe::PATH => {
            node.proxies
                .lock()
                .insert(parse::<Probe>(&body)?.0, std::time::Instant::now());
            if let Some(time) = optional(request.headers(), header::CLUSTER_TIME)? {
                node.clock.tell(time);
            }
            json::<Extended<Probe>>(node.report())
        }
        Echo::PATH => json::<Echo>(parse(&body)?),
        RolledBack::PATH => {
            node.recovery.begin(Setback::RolledBack, Span::ALL);
            json::<RolledBack>(())
        }
        ExchangeLosses::PATH => {
            json::<ExchangeLosses>(node.exchange_losses(parse::<ExchangeLosses>(&body)?.log))
        }
        AcknowledgeLosses::PATH => {
            on_disk(node, &body, |node, _: AcknowledgeLosses| {
                node.give_up_stranded()?;
                Ok(node.store.with_ballast(|| Ok(node.recovery.save()?))?)
            })
            .await
        }
        GetRing::PATH => json::<GetRing>(node.ring.view().map(|view| view.state().clone())),
        CatchUp::PATH => json::<CatchUp>(node.rounds.request()),
        Adopt::PATH => json::<Adopt>(node.adopt(parse::<Adopt>(&body)?.0).await?),
        Tidy::PATH => {
            let view = node.ring.admit(epoch)?;
            json::<Tidy>(change::clean::tidy(node, &view, parse::<Tidy>(&body)?.0).await?)
        }
        Greet::PATH => {
            node.ring.admit(epoch)?;
            json::<Extended<Greet>>(greet(node, &parse(&body)?))
        }
        Prepare::PATH => {
            let vote = |node: &Node, Prepare(ballot)| node.vote(ballot, |a| a.prepare(ballot));
            on_disk(node, &body, vote).await
        }
        Accept::PATH => {
            on_disk(node, &body, |node, Accept(proposal)| {
                proposal.state.validate().map_err(Error::BadRequest)?;
                node.vote(proposal.ballot, |acceptor| {
                    acceptor.accept(proposal.clone())
                })
            })
            .await
        }
        Digests::PATH => {
            on_disk(node, &body, |node, Digests(spans)| {
                if !node.store.is_indexed() {
                    return Err(Error::Indexing);
                }
                let digests = spans.into_iter().map(|span| Ok(node.store.digest(span)?));
                digests.collect()
            })
            .await
        }
        List::PATH => {
            node.ring.admit(epoch)?;
            on_disk(node, &body, list).await
        }
        Holds::PATH => {
            on_disk(node, &body, move |node, Holds(keys)| {
                node.ring.admit(epoch)?;
                let stamp = |key| Ok(node.store.verified(key)?.map(|record| record.stamp));
                keys.iter().map(stamp).collect()
            })
            .await
        }
        Collect::PATH => {
            on_disk(node, &body, move |node, collect: Collect| {
                node.ring.admit(epoch)?;
                tombstones::consent(node, &collect)
            })
            .await
        }
        _ => Err(Error::BadRequest("no such route".into())),
    }
}

fn greet(node: &Node, greet: &Greet) -> FullGreeting {
    let (ledger, recovery) = (node.ledger.get(), &node.recovery);
    let is_rolling_back =
        recovery.disturbed_at().is_some() && recovery.setback() == Some(Setback::RolledBack);
    let greeting = Greeting {
        indexed: node.store.is_indexed(),
        collected: ledger.collected_with(&greet.from),
        horizon: ledger.horizon,
        forgetful: is_rolling_back || ledger.has_forgotten(&greet.from, greet.collected),
    };
    let (missing, is_copy) = recovery.missing();
    FullGreeting::new(greeting, missing, is_copy)
}

fn list(node: &Node, request: List) -> Result<Page, Error> {
    // Checking every byte takes longer, and a page must still come back in good time.
    let (check, enough) = match request.scrutiny {
        Scrutiny::Trailers => (Check::Trailers, PAGE_ENTRIES),
        Scrutiny::Report => (Check::Report, PAGE_ENTRIES / 10),
        Scrutiny::Quarantine => (Check::Quarantine, PAGE_ENTRIES / 10),
    };
    // As for a read, a doubt may end or arise while the folders are being listed.
    let mut doubted = node.doubts.within(request.span);
    let (listing, rest) = node.store.list(request.span, check, enough)?;
    doubted.extend(node.doubts.within(request.span));
    let quarantined = node.store.quarantined().into_iter();
    let is_listed = |at| listing.entries.iter().any(|(key, _)| key.position() == at);
    let may_return =
        |&at: &u64| request.span.contains(at) && node.may_salvage(at) && !is_listed(at);
    doubted.extend(quarantined.map(|file| file.position).filter(may_return));
    let entries = listing.entries.into_iter().map(|(key, record)| Entry {
        key,
        stamp: record.stamp,
        length: record.length,
        modified: record.modified,
    });
    Ok(Page {
        entries: entries.collect(),
        damaged: listing.damaged,
        doubted,
        rest,
    })
}

async fn on_disk<C>(
    node: &Arc<Node>,
    body: &[u8],
    work: impl FnOnce(&Node, C) -> Result<C::Reply, Error> + Send + 'static,
) -> Result<Reply, Error>
where
    C: Call<Reply: Send> + Send + 'static,
{
    let call = parse(body)?;
    json::<C>(node.blocking(move |node| work(node, call)).await?)
}

fn parse<C: Call>(body: &[u8]) -> Result<C, Error> {
    serde_json::from_slice(body).map_err(|error| Error::BadRequest(error.to_string()))
}

fn json<C: Call>(value: C::Reply) -> Result<Reply, Error> {
    let body = serde_json::to_vec(&value).map_err(std::io::Error::from)?;
    Ok(reply(StatusCode::OK, body.into()))
}
