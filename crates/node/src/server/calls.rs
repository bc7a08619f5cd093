//! The routes that take and return JSON. Each hands its message to the part that deals with it.

use std::sync::Arc;

use http::StatusCode;
use thumbring_protocol::api::{
    Accept, Adopt, Call, CatchUp, CleanUp, CollectTombstones, Digests, GetHealth, GetRing,
    Handshake, Holds, List, MAX_MESSAGE_BYTES, Prepare, Probe, header,
};
use thumbring_protocol::condition::{
    AcknowledgeLosses, Echo, ExchangeLosses, Extended, RolledBack,
};
use thumbring_ring::Span;

use super::message::{Reply, Request, next_chunk, optional, reply};
use super::status::Status;
use crate::compaction::compactor::Compactor;
use crate::compaction::holds::Holds as SnapshotHolds;
use crate::compaction::report::StorageStatus;
use crate::error::Error;
use crate::membership::Membership;
use crate::repair::anti_entropy::responder::Responder;
use crate::repair::orphans::OrphanRemover;
use crate::repair::tombstones::TombstoneCollector;
use crate::state::clock::NodeClock;
use crate::state::proxies::RecentProxies;
use crate::state::quarantine::Quarantine;
use crate::state::recovery::{Incident, Recovery};
use crate::state::ring::CurrentRing;
use crate::state::rounds::Rounds;
use crate::state::storage::Storage;

pub struct Calls {
    pub storage: Arc<Storage>,
    pub ring: Arc<CurrentRing>,
    pub clock: Arc<NodeClock>,
    pub proxies: Arc<RecentProxies>,
    pub rounds: Arc<Rounds>,
    pub recovery: Arc<Recovery>,
    pub quarantine: Arc<Quarantine>,
    pub membership: Arc<Membership>,
    pub responder: Arc<Responder>,
    pub tombstones: Arc<TombstoneCollector>,
    pub orphans: Arc<OrphanRemover>,
    pub status: Arc<Status>,
    pub storage_status: Arc<StorageStatus>,
    pub compactor: Arc<Compactor>,
    pub holds: Arc<SnapshotHolds>,
}

impl Calls {
    pub async fn answer(
        self: &Arc<Self>,
        epoch: u64,
        request: &mut Request,
    ) -> Result<Reply, Error> {
        let body = read_body(request).await?;
        match request.uri().path() {
            // Health.
            GetHealth::PATH => json::<Extended<GetHealth>>(self.status.report()),
            Probe::PATH => {
                self.proxies.note_probe(parse::<Probe>(&body)?.0);
                if let Some(time) = optional(request.headers(), header::CLUSTER_TIME)? {
                    self.clock.tell(time);
                }
                json::<Extended<Probe>>(self.status.report())
            }
            Echo::PATH => json::<Echo>(parse(&body)?),

            // Losses.
            RolledBack::PATH => {
                self.recovery.begin(Incident::RolledBack, Span::ALL);
                json::<RolledBack>(())
            }
            ExchangeLosses::PATH => {
                let theirs = parse::<ExchangeLosses>(&body)?.log;
                json::<ExchangeLosses>(self.status.exchange_losses(theirs))
            }
            AcknowledgeLosses::PATH => {
                self.on_disk(&body, |this, _: AcknowledgeLosses| {
                    this.quarantine.give_up_stranded()?;
                    this.recovery.save(&this.storage)
                })
                .await
            }

            // The ring state.
            GetRing::PATH => json::<GetRing>(self.ring.view().map(|view| view.state().clone())),
            Adopt::PATH => json::<Adopt>(self.membership.adopt(parse::<Adopt>(&body)?.0).await?),
            Prepare::PATH => {
                self.on_disk(&body, |this, Prepare(ballot)| {
                    this.membership.vote(ballot, |it| it.prepare(ballot))
                })
                .await
            }
            Accept::PATH => {
                self.on_disk(&body, |this, Accept(proposal)| {
                    proposal.state.validate().map_err(Error::BadRequest)?;
                    let ballot = proposal.ballot;
                    this.membership
                        .vote(ballot, |it| it.accept(proposal.clone()))
                })
                .await
            }

            // Anti-entropy.
            CatchUp::PATH => json::<CatchUp>(self.rounds.request()),
            Handshake::PATH => {
                self.ring.admit(epoch)?;
                json::<Extended<Handshake>>(self.responder.handshake(&parse(&body)?))
            }
            Digests::PATH => {
                self.on_disk(&body, |this, Digests(spans)| this.responder.digests(spans))
                    .await
            }
            List::PATH => {
                self.ring.admit(epoch)?;
                self.on_disk(&body, |this, list: List| this.responder.list(list))
                    .await
            }

            // Removing orphans and tombstones.
            CleanUp::PATH => {
                let view = self.ring.admit(epoch)?;
                let CleanUp(span) = parse(&body)?;
                json::<CleanUp>(self.orphans.clean_up(&view, span).await?)
            }
            Holds::PATH => {
                self.on_disk(&body, move |this, Holds(keys)| {
                    this.ring.admit(epoch)?;
                    let stamp = |key| Ok(this.storage.store.verified(key)?.map(|it| it.stamp));
                    keys.iter().map(stamp).collect()
                })
                .await
            }
            CollectTombstones::PATH => {
                self.on_disk(&body, move |this, request: CollectTombstones| {
                    this.ring.admit(epoch)?;
                    this.tombstones.consent(&request)
                })
                .await
            }
            path => self.answer_about_storage(epoch, path, &body).await,
        }
    }

    /// Answers a call that may wait for the disk.
    pub(super) async fn on_disk<C>(
        self: &Arc<Self>,
        body: &[u8],
        work: impl FnOnce(&Self, C) -> Result<C::Reply, Error> + Send + 'static,
    ) -> Result<Reply, Error>
    where
        C: Call<Reply: Send> + Send + 'static,
    {
        let (this, call) = (Arc::clone(self), parse(body)?);
        json::<C>(self.storage.blocking(move |_| work(&this, call)).await?)
    }
}

async fn read_body(request: &mut Request) -> Result<Vec<u8>, Error> {
    let mut body = Vec::new();
    while let Some(chunk) = next_chunk(request.body_mut()).await? {
        body.extend_from_slice(&chunk);
        if body.len() > MAX_MESSAGE_BYTES {
            return Err(Error::BadRequest("the message is too large".into()));
        }
    }
    Ok(body)
}

pub(super) fn parse<C: Call>(body: &[u8]) -> Result<C, Error> {
    serde_json::from_slice(body).map_err(|error| Error::BadRequest(error.to_string()))
}

pub(super) fn json<C: Call>(value: C::Reply) -> Result<Reply, Error> {
    let body = serde_json::to_vec(&value).map_err(std::io::Error::from)?;
    Ok(reply(StatusCode::OK, body.into()))
}
