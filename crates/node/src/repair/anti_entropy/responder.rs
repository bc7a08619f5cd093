//! Answering the questions of a partner's session. A proxy's listing and `verify` ask them too.

use std::sync::Arc;

use thumbring_protocol::api::{
    CheckLevel, Entry, Handshake, HandshakeReply, List, PAGE_ENTRIES, Page,
};
use thumbring_protocol::condition::FullHandshakeReply;
use thumbring_ring::{Digest, Span};
use thumbring_store::Check;

use crate::error::Error;
use crate::state::ledger::LedgerFile;
use crate::state::quarantine::Quarantine;
use crate::state::recovery::{Incident, Recovery};
use crate::state::stale_keys::StaleKeys;
use crate::state::storage::{Storage, digests};

pub struct Responder {
    pub storage: Arc<Storage>,
    pub ledger: Arc<LedgerFile>,
    pub stale_keys: Arc<StaleKeys>,
    pub recovery: Arc<Recovery>,
    pub quarantine: Arc<Quarantine>,
}

impl Responder {
    pub fn handshake(&self, theirs: &Handshake) -> FullHandshakeReply {
        let (ledger, recovery) = (self.ledger.get(), &self.recovery);
        let is_rolling_back = recovery.outside_change_at().is_some()
            && recovery.incident() == Some(Incident::RolledBack);
        let reply = HandshakeReply {
            indexed: self.storage.store.is_indexed(),
            collected: ledger.collected_with(&theirs.from),
            horizon: ledger.gc_watermark,
            forgetful: is_rolling_back || ledger.has_forgotten(&theirs.from, theirs.collected),
        };
        let (missing, is_copy) = recovery.missing();
        FullHandshakeReply::new(reply, missing, is_copy)
    }

    /// Blocks.
    pub fn digests(&self, spans: Vec<Span>) -> Result<Vec<Digest>, Error> {
        if !self.storage.store.is_indexed() {
            return Err(Error::Indexing);
        }
        Ok(digests(&self.storage.store, spans)?)
    }

    /// Blocks.
    pub fn list(&self, request: List) -> Result<Page, Error> {
        let (store, span) = (&self.storage.store, request.span);
        // Checking every byte takes longer, and a page must still come back in good time.
        let (check, enough) = match request.scrutiny {
            CheckLevel::Trailers => (Check::Trailers, PAGE_ENTRIES),
            CheckLevel::Report => (Check::Report, PAGE_ENTRIES / 10),
            CheckLevel::Quarantine => (Check::Quarantine, PAGE_ENTRIES / 10),
        };
        // As for a read, a key may become stale, or stop being stale, during the listing.
        let mut stale = self.stale_keys.within(span);
        let (listing, rest) = store.list(span, check, enough)?;
        stale.extend(self.stale_keys.within(span));
        let quarantined = store.quarantined().into_iter();
        let is_listed = |at| listing.entries.iter().any(|(key, _)| key.position() == at);
        let may_return =
            |&at: &u64| span.contains(at) && self.quarantine.may_salvage(at) && !is_listed(at);
        stale.extend(quarantined.map(|file| file.position).filter(may_return));
        let entries = listing.entries.into_iter().map(|(key, record)| Entry {
            key,
            stamp: record.stamp,
            length: record.length,
            modified: record.modified,
        });
        Ok(Page {
            entries: entries.collect(),
            damaged: listing.damaged,
            doubted: stale,
            rest,
        })
    }
}
