//! Sending a small write to all its owners at once, in one round trip.
//!
//! Each owner defers its events. If every owner syncs the write, the proxy tells them to skip those
//! events, so the write costs Redis nothing. If the proxy says nothing, as when it has died, each
//! owner that has the write posts its events a moment later.

use futures_util::future::join_all;
use thumbring_protocol::client::{AnnounceMode, CHUNK_BYTES, PutOptions, Stored};
use thumbring_ring::{NodeState, Owner, Phase};

use super::Write;
use super::attempt::Attempt;
use crate::Cluster;
use crate::routes::Routes;
use crate::view::Failure;

impl Cluster {
    /// Whether a write that has a new version may go to all its owners at once.
    ///
    /// During a ring change it may not. A low version could land on an empty new owner, which reads ask
    /// first, and hide a higher one on the old owners.
    pub(super) fn suits_parallel(routes: &Routes, write: &Write<'_>, owners: &[Owner]) -> bool {
        let is_up = |owner| routes.node(owner).state() == NodeState::Up;
        routes.state().phase == Phase::Stable
            && write.precondition.is_none()
            && write.record.length <= CHUNK_BYTES as u64
            && owners.len() > 1
            && owners.iter().all(is_up)
    }

    /// The first of `owners` is the primary.
    pub(super) async fn attempt_in_parallel(
        &self,
        routes: &Routes,
        write: &Write<'_>,
        owners: &[Owner],
    ) -> Attempt {
        let upload = |owner: &Owner| {
            let options = PutOptions::new(AnnounceMode::Deferred);
            self.upload(routes, write, owner.node, options)
        };
        let mut attempt = Attempt::default();
        for (owner, result) in owners.iter().zip(join_all(owners.iter().map(upload)).await) {
            if let Ok(Stored::Held { before, .. }) = result {
                attempt.note_before(write.record.stamp, before);
            }
            attempt.count(owner.node, result);
        }
        if !attempt.missed.is_empty() && !attempt.is_refused() {
            Box::pin(self.make_up(routes, write, owners[0].node, &mut attempt)).await;
        }
        // An owner with a higher stamp has deferred an event for that stamp, which is still needed.
        if let Some(everywhere) = attempt.lowest
            && attempt.holders.len() == owners.len()
        {
            for owner in owners {
                routes.node(owner).client.skip_event(write.key, everywhere);
            }
        }
        attempt
    }

    /// Gives the owners that missed a write a second chance, and leaves an event for those that
    /// miss that too.
    async fn make_up(
        &self,
        routes: &Routes,
        write: &Write<'_>,
        primary: usize,
        attempt: &mut Attempt,
    ) {
        let Some(&source) = attempt.holders.first() else {
            return;
        };
        // An owner whose own disk fails a pull also stops counting as caught up, for every proxy.
        let pull = |node| async move { (node, self.confirm(routes, write, node, source).await) };
        let missed = std::mem::take(&mut attempt.missed);
        for (node, result) in join_all(missed.into_iter().map(pull)).await {
            attempt.count(node, result);
        }
        if attempt.missed.is_empty() || attempt.is_refused() {
            return;
        }
        // The write is about to be acknowledged, so its events must not stay deferred. Sending it
        // again stores nothing, and has them posted now. If that fails, they are posted when due.
        let hint = attempt.missed.contains(&primary);
        self.counters.hinted_handoffs.inc_by(hint.into());
        let options = PutOptions::new(AnnounceMode::Yes)
            .with_fallback_for(hint.then(|| routes.nodes[primary].id().clone()));
        let again = self.upload(routes, write, source, options).await;
        attempt.ring_changed |= matches!(again, Err(Failure::RingChanged));
    }
}
