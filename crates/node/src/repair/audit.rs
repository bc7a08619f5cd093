//! Checking that the disk still holds what this node wrote to it.
//!
//! The audit walks the store slowly, over and over. When the audit or any listing finds an outside
//! change, [`Recovery`] marks the node as behind. The audit then reads every trailer at full speed
//! until the changes have stopped, and only then may the node refill.

use std::sync::Arc;
use std::time::Duration;

use thumbring_ring::Span;
use thumbring_store::{OutsideChange, Store};
use tokio::time::{Instant, sleep};

use crate::error::Error;
use crate::state::ledger::LedgerFile;
use crate::state::pool::Pool;
use crate::state::recovery::{Incident, Recovery};
use crate::state::storage::Storage;

const PAUSE_BETWEEN_PASSES: Duration = Duration::from_secs(15);
/// A slow pass rests this many times as long as it reads, which gives it 2% of one thread.
const REST_FACTOR: u32 = 49;
const LONGEST_REST: Duration = Duration::from_secs(2);
const ENTRIES_AT_ONCE: usize = 64;
/// How long outside changes must have stopped. An `rm` or a `cp` that is still running would undo a
/// refill.
pub const QUIET: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(250);

/// For [`Store::on_outside_change`].
pub fn observer(recovery: Arc<Recovery>) -> impl Fn(Span, OutsideChange) + Send + Sync {
    move |span, change| match change {
        OutsideChange::Removed => recovery.note_outside_change(Incident::FilesRemoved, span),
        _ => recovery.note_outside_change(Incident::RolledBack, span),
    }
}

pub struct Audit {
    pub storage: Arc<Storage>,
    pub ledger: Arc<LedgerFile>,
    pub recovery: Arc<Recovery>,
}

impl Audit {
    /// Returns only when the data directory is no longer the one that the node opened.
    pub async fn run(&self) {
        let slowly = async {
            loop {
                sleep(PAUSE_BETWEEN_PASSES).await;
                let _ = self.slow_pass().await;
            }
        };
        let promptly = async {
            loop {
                sleep(POLL).await;
                let _ = self.wait_out_changes().await;
            }
        };
        tokio::select! {
            () = slowly => {}
            () = promptly => {}
            () = self.watch_directory() => {}
        }
    }

    /// How many entries the directory had. `u64::MAX` if that is unknown, since a listing may have
    /// taken removed files out of the count already.
    pub fn entries_before_change(&self) -> u64 {
        match self.recovery.missing().0.is_empty() {
            true => self.storage.store.total().entries(),
            false => u64::MAX,
        }
    }

    async fn watch_directory(&self) {
        let look = |store: &Store| match store.is_in_place()? {
            true => Ok::<_, Error>(Some(store.marker_changed_at()?)),
            false => Ok(None),
        };
        let mut known = None;
        loop {
            match self.storage.blocking(look).await {
                Ok(None) => return,
                Ok(now) if known.is_some() && now != known => {
                    known = now;
                    let _ = self.full_pass().await;
                }
                Ok(now) => known = now,
                Err(_) => {}
            }
            sleep(4 * POLL).await;
        }
    }

    async fn wait_out_changes(&self) -> Result<(), Error> {
        let changed_at = self.recovery.outside_change_at();
        let Some(at) = changed_at.filter(|at| at.elapsed() >= QUIET) else {
            return Ok(());
        };
        if !self.storage.store.is_indexed() && self.recovery.is_losing_records() {
            return Ok(());
        }
        self.full_pass().await?;
        if self.recovery.incident() == Some(Incident::RolledBack) {
            // As after a restore, the node must now set aside the files whose tombstones are
            // collected.
            let ledger = Arc::clone(&self.ledger);
            let forget = move |_: &Store| ledger.update(|ledger| ledger.consented.clear());
            self.storage.blocking(forget).await?;
        }
        self.recovery.notice_lost_records(&self.storage.store);
        self.recovery.end_outside_change(at);
        Ok(())
    }

    /// The store itself reports the changes that a listing finds.
    async fn full_pass(&self) -> Result<(), Error> {
        let mut pages = self.storage.pages(Pool::Background, Span::ALL);
        while pages.next().await?.is_some() {}
        Ok(())
    }

    async fn slow_pass(&self) -> Result<(), Error> {
        if !self.storage.store.is_indexed() {
            return Ok(());
        }
        let mut owed = Duration::ZERO;
        // In a scattered order, so that the loss of neighbouring folders is found early.
        for top in (0..=u8::MAX).map(u8::reverse_bits) {
            let mut rest = Some(Span::with_prefix(top.into(), 8));
            while let Some(span) = rest {
                let look = move |store: &Store| {
                    let began = Instant::now();
                    let rest = store.audit(span, ENTRIES_AT_ONCE);
                    rest.map(|rest| (rest, began.elapsed()))
                };
                let took;
                (rest, took) = self.storage.on(Pool::Background, look).await?;
                owed += took * REST_FACTOR;
                if owed >= POLL / 10 {
                    sleep(std::mem::take(&mut owed).min(LONGEST_REST)).await;
                }
            }
        }
        Ok(())
    }
}
