//! The open files in quarantine that no other owner could supply, and the report of their loss.
//!
//! The report goes into the cluster's log of losses, so that it outlives this disk. The node
//! withdraws it if every such file comes back or is written again.

use std::collections::{BTreeMap, HashSet};

use parking_lot::Mutex;
use thumbring_protocol::condition::Losses;
use thumbring_protocol::time::now_micros;
use thumbring_store::{Flaw, Quarantined};

use super::salvage::only;
use crate::error::Error;
use crate::node::Node;

const NAMES_SHOWN: usize = 3;
const POSITIONS_LOGGED: usize = 1000;

#[derive(Default)]
pub struct Stranded(Mutex<State>);

#[derive(Default)]
struct State {
    files: BTreeMap<Quarantined, Loss>,
    /// Counts changes to `files`.
    revision: u64,
    /// The open files that are known to be stranded or covered.
    reviewed: HashSet<Quarantined>,
}

#[derive(Clone, PartialEq, Eq)]
pub struct Loss {
    pub name: String,
    pub flaw: Flaw,
}

impl Stranded {
    pub fn revision(&self) -> u64 {
        self.0.lock().revision
    }

    pub fn set(&self, file: &Quarantined, loss: Option<Loss>) {
        let mut state = self.0.lock();
        let before = match loss.clone() {
            Some(loss) => state.files.insert(file.clone(), loss),
            None => state.files.remove(file),
        };
        state.revision += u64::from(before != loss);
        if let (None, Some(Loss { name, .. })) = (before, loss) {
            tracing::error!("{name} is in quarantine, and no other owner has a copy as new");
        }
    }

    /// Whether a file at this position is known to be damaged, so that waiting for it is no use.
    fn is_hopeless(&self, position: u64) -> bool {
        let files = &self.0.lock().files;
        let mut here = files.iter().filter(|(file, _)| file.position == position);
        here.any(|(_, loss)| loss.flaw == Flaw::Damaged)
    }

    fn all(&self) -> Vec<Quarantined> {
        self.0.lock().files.keys().cloned().collect()
    }
}

impl Node {
    /// Whether a version of a key may yet come back from quarantine.
    pub fn may_salvage(&self, position: u64) -> bool {
        self.store.has_quarantined(position) && !self.stranded.is_hopeless(position)
    }

    pub fn has_unreviewed_files(&self) -> bool {
        let open = self.store.quarantined();
        let reviewed = &self.stranded.0.lock().reviewed;
        !open.iter().all(|file| reviewed.contains(file))
    }

    pub fn stranded_files(&self) -> Losses {
        let (mut losses, files) = (Losses::default(), &self.stranded.0.lock().files);
        let names = files.values().take(NAMES_SHOWN).map(|it| it.name.clone());
        (losses.stranded, losses.stranded_names) = (files.len(), names.collect());
        losses.stranded_ids = format!("quarantine/{}/{}/", self.id, self.disk);
        losses
    }

    /// Brings the log of losses level with a review of every open file.
    pub fn log_stranded(&self, reviewed: HashSet<Quarantined>, are_all_covered: bool) {
        let losses = self.stranded_files();
        let prefix = &losses.stranded_ids;
        match (
            losses.describe_stranded(&self.id),
            self.recovery.reports(prefix),
        ) {
            (Some(what), false) => {
                let files = self.stranded.all().into_iter().take(POSITIONS_LOGGED);
                let spans = files.map(|file| only(file.position)).collect();
                let id = format!("{prefix}{}", now_micros());
                self.recovery.record_loss(id, what, spans);
            }
            (None, true) if are_all_covered => self.recovery.withdraw(prefix),
            _ => {}
        }
        self.stranded.0.lock().reviewed = reviewed;
    }

    /// Something has taken away an open file that had no successor.
    pub fn log_removal(&self, file: &Quarantined) {
        let what = format!(
            "Files were removed from the quarantine of node {} before they were replaced.",
            self.id
        );
        let id = format!("emptied/{}/{}", self.id, self.boot);
        let is_stranded = self.stranded.0.lock().files.contains_key(file);
        if is_stranded {
            let spans = vec![only(file.position)].into();
            self.recovery.record_loss(id, what, spans);
        }
    }

    /// Closes the stranded files, on an operator's word. Blocks.
    pub fn give_up_stranded(&self) -> Result<(), Error> {
        for file in self.stranded.all() {
            self.close_quarantined(&file)?;
        }
        self.recovery.withdraw(&self.stranded_files().stranded_ids);
        Ok(())
    }

    /// Blocks.
    pub fn close_quarantined(&self, file: &Quarantined) -> Result<(), Error> {
        self.last_run.expect_removal();
        // First, so that a review which finds the file gone does not take that for a loss.
        self.stranded.set(file, None);
        Ok(self.store.close_quarantined(file)?)
    }
}
