//! Answering the questions of a partner's session. A proxy's listing and `verify` ask them too.

use std::sync::Arc;

use thumbring_protocol::api::{
    CheckLevel, Entry, Handshake, HandshakeReply, List, PAGE_ENTRIES, Page,
};
use thumbring_protocol::condition::FullHandshakeReply;
use thumbring_protocol::names::{ListNames, NamePage};
use thumbring_ring::{Digest, Key, Record, Span};
use thumbring_store::Check;

use crate::error::Error;
use crate::state::ledger::LedgerFile;
use crate::state::quarantine::Quarantine;
use crate::state::recovery::{Incident, Recovery};
use crate::state::ring::View;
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
        self.recovery.notice_lost_records(&self.storage.store);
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
        digests(&self.storage.store, spans)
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
        self.expect_no_lost_records()?;
        stale.extend(self.stale_keys.within(span));
        let quarantined = store.quarantined().into_iter();
        let is_listed = |at| listing.entries.iter().any(|(key, _)| key.position() == at);
        let may_return =
            |&at: &u64| span.contains(at) && self.quarantine.may_salvage(at) && !is_listed(at);
        stale.extend(quarantined.map(|file| file.position).filter(may_return));
        Ok(Page {
            entries: listing.entries.into_iter().map(entry).collect(),
            damaged: listing.damaged,
            doubted: stale,
            rest,
        })
    }

    /// Blocks.
    pub fn list_names(&self, request: &ListNames, view: &View) -> Result<Option<NamePage>, Error> {
        let (store, prefix) = (&self.storage.store, &request.scope.prefix);
        let stale = self.stale_keys.within(Span::ALL);
        let read =
            |from: &[u8], limit| store.list_by_name(prefix.namespace(), prefix.name(), from, limit);
        let page = request.answer(read, |key| view.owns(key.position()))?;
        self.expect_no_lost_records()?;
        let Some(mut page) = page else {
            return Ok(None);
        };
        for entry in page
            .entries
            .iter_mut()
            .filter(|it| !it.record.stamp.deleted)
        {
            entry.is_outdated = self.recovery.is_outdated(entry.key.position());
        }
        page.gc_watermark = self.ledger.get().gc_watermark;
        page.stale = stale;
        page.stale.extend(self.stale_keys.within(Span::ALL));
        let quarantined = store.quarantined().into_iter().map(|file| file.position);
        page.stale
            .extend(quarantined.filter(|&at| self.quarantine.may_salvage(at)));
        for (position, key) in self.quarantine.stranded_keys() {
            match key {
                Some(key) => request.add_lost(&mut page, key),
                None => page.stale.push(position),
            }
        }
        page.stale.sort_unstable();
        page.stale.dedup();
        Ok(Some(page))
    }

    /// A partner that shook hands before the loss would take the uncovered files for live ones.
    fn expect_no_lost_records(&self) -> Result<(), Error> {
        self.recovery.notice_lost_records(&self.storage.store);
        match self.recovery.is_losing_records() {
            true => Err(Error::Busy(
                "a segment on its disk was damaged or removed, and it is checking its other files",
            )),
            false => Ok(()),
        }
    }
}

fn entry((key, record): (Key, Record)) -> Entry {
    Entry {
        key,
        stamp: record.stamp,
        length: record.length,
        modified: record.modified,
    }
}
