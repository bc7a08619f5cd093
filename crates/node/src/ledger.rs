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
use thumbring_protocol::api::Collected;
use thumbring_protocol::saved;
use thumbring_ring::{Acceptor, NodeId, Version};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Ledger {
    /// This disk replaces another, and the ring does not say so yet.
    pub replacement: bool,
    /// This disk replaces another, and has not yet been compared with every partner.
    pub refilling: bool,
    /// This node's vote on the next ring state.
    pub acceptor: Acceptor,
    /// The highest version among the tombstones collected here.
    pub horizon: Option<Version>,
    /// This node's collections that each partner has agreed to.
    pub collected: BTreeMap<NodeId, Collected>,
    /// Each partner's latest batch that this node agreed to.
    pub witnessed: BTreeMap<NodeId, u64>,
}

impl Ledger {
    pub fn collected_with(&self, partner: &NodeId) -> Collected {
        self.collected.get(partner).copied().unwrap_or_default()
    }

    /// Whether a partner has collected tombstones that this node does not remember agreeing to.
    pub fn has_forgotten(&self, partner: &NodeId, theirs: Collected) -> bool {
        self.witnessed.get(partner).copied().unwrap_or(0) < theirs.batch
    }

    pub fn witness(&mut self, partner: &NodeId, batch: u64) {
        let witnessed = self.witnessed.entry(partner.clone()).or_default();
        *witnessed = batch.max(*witnessed);
    }
}

pub struct LedgerFile {
    path: PathBuf,
    current: ArcSwap<Ledger>,
    writing: Mutex<()>,
}

impl LedgerFile {
    pub fn open(folder: &Path) -> io::Result<Self> {
        let path = folder.join("ledger.json");
        Ok(Self {
            current: ArcSwap::from_pointee(saved::load(&path)?.unwrap_or_default()),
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
            saved::save(&self.path, &next)?;
            self.current.store(Arc::new(next));
        }
        Ok(result)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_format_1_ledger_opens_whole() {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/format-1");
        let ledger = LedgerFile::open(&folder).unwrap().get();

        // Missing fields take defaults, so a renamed one would otherwise be lost in silence.
        let stored: Option<serde_json::Value> = saved::load(&folder.join("ledger.json")).unwrap();
        assert_eq!(serde_json::to_value(&**ledger).ok(), stored);
    }
}
