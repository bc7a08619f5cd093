//! Takes a cluster through one step of a schedule, and leaves it caught up on a stable ring.
//!
//! The promises hold under one fault at a time. A step therefore does not end until the cluster
//! says that it has recovered, and that claim is what the next fault tests.

mod disk;
mod faults;
mod ring;

use fastrand::Rng;
use tokio::time::sleep;

use self::faults::Injected;
use super::clients::Journal;
use super::schedule::{Backdrop, Step};
use super::tally::Tally;
use crate::{Cluster, Status};

pub struct Director<'a> {
    pub cluster: &'a mut Cluster,
    pub journal: &'a Journal,
    pub tally: &'a mut Tally,
    /// Whether the cluster is in format 2.
    pub is_packed: bool,
    pub random: Rng,
}

impl Director<'_> {
    pub async fn carry_out(&mut self, step: Step) {
        if step.upgrades {
            self.journal.note("upgrading".to_owned());
            self.cluster.upgrade().await;
            self.tally.ran.push("Upgrade to format 2".to_owned());
            self.is_packed = true;
        }
        let mut epoch = 0;
        if step.backdrop != Backdrop::Stable {
            epoch = self.change_ring().await;
        }
        if step.backdrop == Backdrop::AbortBeforeFault {
            sleep(step.delay / 2).await;
            self.abort().await;
            sleep(step.delay / 8).await;
        } else if step.backdrop != Backdrop::Stable {
            sleep(step.delay).await;
        }

        self.tally.freed.sample(self.cluster).await;
        let freed_before = self.tally.freed.bytes();
        let compact = step.compacts.then(|| {
            self.tally.ran.push("thumbring compact".to_owned());
            let cli = self.cluster.cli();
            tokio::spawn(async move { cli.run(&["compact"]).await })
        });

        let mut injected = self.inject(step).await;
        sleep(step.lasts / 2).await;
        // With Redis or a voter out of reach, the abort may have to wait for the fault to end.
        let abort_is_owed = step.backdrop == Backdrop::AbortDuringFault
            && self.try_abort(injected.working_proxy()).await.is_err();
        sleep(step.lasts / 2).await;
        self.journal.note("healing".to_owned());
        epoch = epoch.max(self.heal(&mut injected).await);
        if abort_is_owed {
            self.abort().await;
        }

        self.cluster.wait_until_stable(epoch).await;
        self.finish_healing(&injected).await;
        let recovered = |status: &Status| status.caught_up() && status.redis == "up";
        self.cluster
            .wait_for_status("the cluster has recovered", recovered)
            .await;
        self.journal.end_faults();

        self.tally.freed.sample(self.cluster).await;
        self.tally.faults += usize::from(self.is_packed);
        self.tally.faults_with_compaction += usize::from(self.tally.freed.bytes() > freed_before);
        // The fault may make the command fail, but not hang.
        if let Some(compact) = compact {
            let output = compact.await.expect("`thumbring compact` ends");
            self.journal.note(format!("compact: {output:?}"));
        }
    }

    fn pick<T: Clone>(&mut self, choices: &[T]) -> T {
        choices[self.random.usize(..choices.len())].clone()
    }
}

impl Injected {
    fn working_proxy(&self) -> usize {
        match self {
            Self::ProxyKilled(0) | Self::ProxyFrozen(0) => 1,
            _ => 0,
        }
    }
}
