//! This node's part in a ring change. Proxies read its progress, and move the ring on once every
//! node is done. Any step may be repeated, so a crash or a new phase simply starts it again.

pub mod clean;
pub mod migrate;

use std::sync::Arc;
use std::time::Duration;

use thumbring_protocol::api::Work;
use thumbring_protocol::time::Backoff;
use thumbring_ring::Phase;

use crate::state::progress::ChangeProgress;
use crate::state::ring::{CurrentRing, View};
use crate::state::rounds::Rounds;
use clean::Cleaning;
use migrate::Migration;

const POLL: Duration = Duration::from_millis(100);

pub struct RingChange {
    pub ring: Arc<CurrentRing>,
    pub rounds: Arc<Rounds>,
    pub change_progress: Arc<ChangeProgress>,
    pub migration: Arc<Migration>,
    pub cleaning: Arc<Cleaning>,
}

impl RingChange {
    /// `started_in` is the phase of the ring state that the node started with.
    pub async fn run(self: Arc<Self>, started_in: Option<Phase>) {
        let mut phases = self.ring.phases();
        // A disk that was copied during a clean-up comes back with orphans, after that has ended.
        let mut owes_cleaning = started_in == Some(Phase::Cleaning);
        loop {
            phases.mark_unchanged();
            self.change_progress.reset(None);
            let view = self.ring.view().filter(|view| view.me.is_some());
            let work = async {
                if let Some(view) =
                    view.filter(|view| view.state().phase != Phase::Stable || owes_cleaning)
                {
                    owes_cleaning = view.state().phase != Phase::Migrating;
                    self.do_phase(&view).await;
                    owes_cleaning = false;
                }
                std::future::pending::<()>().await;
            };
            tokio::select! {
                _ = phases.changed() => {}
                () = work => {}
            }
        }
    }

    async fn do_phase(&self, view: &View) {
        self.change_progress.reset(Some(Work {
            since: view.state().since,
            ..Work::default()
        }));
        let (mut backoff, mut logged) = (Backoff::default(), String::new());
        loop {
            self.wait_until_reconciled(true).await;
            let work = async {
                match view.state().phase {
                    Phase::Migrating => self.migration.run(view).await,
                    _ => self.cleaning.run(view).await,
                }
            };
            // A loss of records uncovers deleted files, so the work stops until they are set aside.
            let result = tokio::select! {
                biased;
                () = self.wait_until_reconciled(false) => continue,
                result = work => result,
            };
            match result.map_err(|error| error.to_string()) {
                Ok(()) => return self.change_progress.update(|work| work.done = true),
                Err(error) if error == logged => {}
                Err(error) => {
                    tracing::warn!("the ring change is held up: {error}");
                    logged = error;
                }
            }
            backoff.wait().await;
        }
    }

    async fn wait_until_reconciled(&self, wanted: bool) {
        while self.rounds.has_reconciled() != wanted {
            tokio::time::sleep(POLL).await;
        }
    }
}
