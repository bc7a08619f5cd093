//! What the node has found out about the open files in its quarantine.
//!
//! A file is *open* until the node has decided that it no longer needs the file. An open file is
//! *stranded* if no other owner could supply a copy that is as new. Stranded files are reported in
//! the cluster's log of losses, so that the report outlives this disk. The node withdraws the
//! report if every such file comes back or is written again.

use std::collections::{BTreeMap, HashSet};
use std::sync::Arc;

use parking_lot::Mutex;
use thumbring_protocol::condition::Losses;
use thumbring_protocol::time::WallClock;
use thumbring_ring::{Key, Span};
use thumbring_store::{Flaw, Quarantined};

use super::identity::Identity;
use super::last_run::LastRunFile;
use super::recovery::Recovery;
use super::storage::Storage;
use crate::error::Error;

const NAMES_SHOWN: usize = 3;
const POSITIONS_LOGGED: usize = 1000;

pub struct Quarantine {
    pub identity: Arc<Identity>,
    pub storage: Arc<Storage>,
    pub recovery: Arc<Recovery>,
    pub last_run: Arc<LastRunFile>,
    pub wall: Arc<dyn WallClock>,
    pub findings: Mutex<Findings>,
}

#[derive(Default)]
pub struct Findings {
    stranded: BTreeMap<Quarantined, Loss>,
    /// Counts changes to `stranded`.
    revision: u64,
    /// The open files for which the last review reached a decision.
    reviewed: HashSet<Quarantined>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Loss {
    pub name: String,
    /// `None` if the file no longer says which key it had.
    pub key: Option<Key>,
    pub flaw: Flaw,
}

impl Quarantine {
    pub fn revision(&self) -> u64 {
        self.findings.lock().revision
    }

    /// With `None`, the file is not stranded.
    pub fn set_stranded(&self, file: &Quarantined, loss: Option<Loss>) {
        let mut findings = self.findings.lock();
        let before = match loss.clone() {
            Some(loss) => findings.stranded.insert(file.clone(), loss),
            None => findings.stranded.remove(file),
        };
        findings.revision += u64::from(before != loss);
        if let (None, Some(Loss { name, .. })) = (before, loss) {
            tracing::error!("{name} is in quarantine, and no other owner has a copy as new");
        }
    }

    /// Whether a version of a key may yet come back from quarantine.
    pub fn may_salvage(&self, position: u64) -> bool {
        self.storage.store.has_quarantined(position) && !self.is_beyond_repair(position)
    }

    /// Each stranded file's position, and its key if that is known.
    pub fn stranded_keys(&self) -> Vec<(u64, Option<Key>)> {
        let files = &self.findings.lock().stranded;
        let each = files
            .iter()
            .map(|(file, loss)| (file.position, loss.key.clone()));
        each.collect()
    }

    pub fn has_unreviewed_files(&self) -> bool {
        let open = self.storage.store.quarantined();
        let reviewed = &self.findings.lock().reviewed;
        !open.iter().all(|file| reviewed.contains(file))
    }

    /// The part of [`Losses`] that describes the stranded files.
    pub fn losses(&self) -> Losses {
        let (mut losses, files) = (Losses::default(), &self.findings.lock().stranded);
        let names = files.values().take(NAMES_SHOWN).map(|it| it.name.clone());
        (losses.stranded, losses.stranded_names) = (files.len(), names.collect());
        let Identity { id, disk, .. } = &*self.identity;
        losses.stranded_ids = format!("quarantine/{id}/{disk}/");
        losses
    }

    /// Updates the log of losses after a review of every open file.
    pub fn end_review(&self, reviewed: HashSet<Quarantined>, are_all_covered: bool) {
        let losses = self.losses();
        let prefix = &losses.stranded_ids;
        match (
            losses.describe_stranded(&self.identity.id),
            self.recovery.reports(prefix),
        ) {
            (Some(what), false) => {
                let files = self.stranded().into_iter().take(POSITIONS_LOGGED);
                let spans = files.map(|file| span_of(file.position)).collect();
                let id = format!("{prefix}{}", self.wall.now_micros());
                self.recovery.record_loss(id, what, spans);
            }
            (None, true) if are_all_covered => self.recovery.withdraw(prefix),
            _ => {}
        }
        self.findings.lock().reviewed = reviewed;
    }

    /// Something else has removed an open file whose key has no other copy here.
    pub fn log_removal(&self, file: &Quarantined) {
        let Identity { id, boot, .. } = &*self.identity;
        let what = format!(
            "Files were removed from the quarantine of node {id} before they were replaced."
        );
        let id = format!("emptied/{id}/{boot}");
        let is_stranded = self.findings.lock().stranded.contains_key(file);
        if is_stranded {
            let spans = vec![span_of(file.position)].into();
            self.recovery.record_loss(id, what, spans);
        }
    }

    /// Closes the stranded files, because the operator has acknowledged their loss. Blocks.
    pub fn give_up_stranded(&self) -> Result<(), Error> {
        for file in self.stranded() {
            self.close(&file)?;
        }
        self.recovery.withdraw(&self.losses().stranded_ids);
        Ok(())
    }

    /// Blocks.
    pub fn close(&self, file: &Quarantined) -> Result<(), Error> {
        self.last_run.expect_removal();
        // First, so that a review which finds the file gone does not take that for a loss.
        self.set_stranded(file, None);
        Ok(self.storage.store.close_quarantined(file)?)
    }

    /// Whether a file at this position is known to be damaged, so that waiting for it is no use.
    fn is_beyond_repair(&self, position: u64) -> bool {
        let files = &self.findings.lock().stranded;
        let mut here = files.iter().filter(|(file, _)| file.position == position);
        here.any(|(_, loss)| loss.flaw == Flaw::Damaged)
    }

    fn stranded(&self) -> Vec<Quarantined> {
        self.findings.lock().stranded.keys().cloned().collect()
    }
}

/// The span that holds one position only.
pub fn span_of(position: u64) -> Span {
    let (first, last) = (position, position);
    Span { first, last }
}
