//! Finding the spans in which this node and a partner differ.
//!
//! The two exchange a digest of each arc that they share. Where the digests differ they split the
//! arc and repeat, as down a Merkle tree, until only small spans are left to list. Traffic
//! therefore grows with the difference, and not with the number of files.

use std::sync::Arc;
use std::time::Duration;

use thumbring_protocol::api::{ANY_EPOCH, Digests};
use thumbring_ring::{Digest, Span};

use crate::error::Error;
use crate::state::peer::Peer;
use crate::state::ring::View;
use crate::state::storage::Storage;

/// For a call that a partner answers from memory.
pub const QUICK_TIMEOUT: Duration = Duration::from_secs(1);
/// Digests and listings may have to wait for a cold disk.
pub const CALL_TIMEOUT: Duration = Duration::from_secs(30);
const SPANS_AT_ONCE: usize = 512;
/// A span with no more entries than this is listed rather than split.
const SMALL_SPAN: u64 = 16;

pub struct Difference {
    pub span: Span,
    pub ours: Digest,
    pub theirs: Digest,
}

/// Takes spans off the stack until some small ones differ, and returns those. It returns none only
/// when the stack is empty.
pub async fn next_differences(
    storage: &Arc<Storage>,
    peer: &Peer,
    stack: &mut Vec<Span>,
) -> Result<Vec<Difference>, Error> {
    let mut found = Vec::new();
    while found.is_empty() && !stack.is_empty() {
        let spans = stack.split_off(stack.len().saturating_sub(SPANS_AT_ONCE));
        let question = Digests(spans.clone());
        let (ours, theirs) = tokio::try_join!(
            storage.digests(spans.clone()),
            peer.call(ANY_EPOCH, &question, CALL_TIMEOUT)
        )?;
        for ((span, ours), theirs) in spans.into_iter().zip(ours).zip(theirs) {
            if ours == theirs {
                continue;
            }
            let is_large = ours.entries() > 0 && theirs.entries() > SMALL_SPAN;
            match span.split().filter(|_| is_large) {
                Some(parts) => stack.extend(parts),
                None => found.push(Difference { span, ours, theirs }),
            }
        }
    }
    Ok(found)
}

/// How many entries this node would hold if it had all that its partners have.
pub async fn entries_of_partners(view: &View) -> u64 {
    let mut entries = 0;
    for (partner, peer) in view.others() {
        let spans = view.rings.spans_where(|owners| {
            let mut others = owners
                .iter()
                .filter(|o| Some(o.node) != view.me && o.settled);
            view.own_entry(owners).is_some() && others.next().is_some_and(|o| o.node == partner)
        });
        if !spans.is_empty() {
            let digests = peer.call(ANY_EPOCH, &Digests(spans), QUICK_TIMEOUT).await;
            entries += digests.iter().flatten().map(Digest::entries).sum::<u64>();
        }
    }
    entries
}
