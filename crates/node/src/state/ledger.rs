//! What a node must remember about itself and its partners, in `ledger.json`.
//!
//! The file sits in the data directory so that a restored backup brings back its old contents. That
//! is how a partner can tell that this node has gone back in time.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use thumbring_protocol::api::{GcProgress, Handshake};
use thumbring_ring::{Acceptor, NodeId, Version};
use thumbring_store::{Disk, state_file};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Ledger {
    /// This disk replaces another, and the ring does not say so yet.
    pub replacement: bool,
    /// This disk replaces another, and has yet to finish anti-entropy with every partner.
    pub refilling: bool,
    /// This node's vote on the next ring state.
    pub acceptor: Acceptor,
    /// The garbage-collection watermark: the highest version among the tombstones collected here.
    #[serde(rename = "horizon")]
    pub gc_watermark: Option<Version>,
    /// For each partner, this node's latest collection of tombstones that the partner consented to.
    pub collected: BTreeMap<NodeId, GcProgress>,
    /// For each partner, its latest batch of tombstones that this node consented to.
    #[serde(rename = "witnessed")]
    pub consented: BTreeMap<NodeId, u64>,
}

impl Ledger {
    pub fn collected_with(&self, partner: &NodeId) -> GcProgress {
        self.collected.get(partner).copied().unwrap_or_default()
    }

    /// The message with which the node `from` opens an exchange with a partner.
    pub fn handshake(&self, from: &NodeId, partner: &NodeId) -> Handshake {
        Handshake {
            from: from.clone(),
            collected: self.collected_with(partner),
        }
    }

    /// Whether a partner has collected tombstones that this node does not remember consenting to.
    pub fn has_forgotten(&self, partner: &NodeId, theirs: GcProgress) -> bool {
        self.consented.get(partner).copied().unwrap_or(0) < theirs.batch
    }

    pub fn record_consent(&mut self, partner: &NodeId, batch: u64) {
        let consented = self.consented.entry(partner.clone()).or_default();
        *consented = batch.max(*consented);
    }
}

pub struct LedgerFile {
    disk: Arc<dyn Disk>,
    path: PathBuf,
    current: ArcSwap<Ledger>,
    writing: Mutex<()>,
}

impl LedgerFile {
    pub fn open(disk: Arc<dyn Disk>, folder: &Path) -> io::Result<Self> {
        let path = folder.join("ledger.json");
        Ok(Self {
            current: ArcSwap::from_pointee(state_file::load(&*disk, &path)?.unwrap_or_default()),
            disk,
            path,
            writing: Mutex::new(()),
        })
    }

    pub fn get(&self) -> Guard<Arc<Ledger>> {
        self.current.load()
    }

    /// Makes a change, which is on disk before anyone sees it. Blocks.
    pub fn update<T>(&self, change: impl FnOnce(&mut Ledger) -> T) -> io::Result<T> {
        let _writing = self.writing.lock();
        let mut next = Ledger::clone(&self.get());
        let result = change(&mut next);
        if next != **self.get() {
            state_file::save(&*self.disk, &self.path, &next)?;
            self.current.store(Arc::new(next));
        }
        Ok(result)
    }
}

#[cfg(test)]
mod tests {
    use thumbring_store::OsDisk;

    use super::*;

    #[test]
    fn a_format_1_ledger_opens_whole() {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/format-1");
        let ledger = LedgerFile::open(Arc::new(OsDisk), &folder).unwrap().get();

        // Missing fields take defaults, so a renamed one would otherwise be lost in silence.
        let stored: Option<serde_json::Value> =
            state_file::load(&OsDisk, &folder.join("ledger.json")).unwrap();
        assert_eq!(serde_json::to_value(&**ledger).ok(), stored);
    }
}
