//! Which faults a seed runs, and which of them land inside a ring change.
//!
//! Faults are dealt from shuffled decks and not drawn one by one, so that even a few consecutive
//! seeds run every kind.

use std::time::Duration;

use fastrand::Rng;

const STEPS: usize = 4;
/// One seed in this many starts in format 1.
const UPGRADE_EVERY: u64 = 5;

/// Seeds from 0 up to this one, exclusive, run every kind of fault between them.
pub const SEEDS_FOR_EVERY_FAULT: u64 = DECK.len().div_ceil(STEPS) as u64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FaultKind {
    KillNode,
    StopNode,
    FreezeNode,
    KillProxy,
    FreezeProxy,
    SkewProxyClock,
    KillRedis,
    FreezeRedis,
    FlushRedis,
    CutProxyToNode,
    CutNodeToNode,
    CutLinkToRedis,
    DamageFiles,
    WipeDisk,
    LoseNode,
    JumpNodeClock,
    FailReads,
    RemoveFiles,
    DropLargePackets,
    DeleteIndex,
    DamageIndex,
    RemoveSegment,
    CutSegment,
    KillDuringCompaction,
}

impl FaultKind {
    pub fn needs_format_2(self) -> bool {
        use FaultKind::*;
        matches!(
            self,
            DeleteIndex | DamageIndex | RemoveSegment | CutSegment | KillDuringCompaction
        )
    }
}

const DECK: [FaultKind; 24] = {
    use FaultKind::*;
    [
        KillNode,
        StopNode,
        FreezeNode,
        KillProxy,
        FreezeProxy,
        SkewProxyClock,
        KillRedis,
        FreezeRedis,
        FlushRedis,
        CutProxyToNode,
        CutNodeToNode,
        CutLinkToRedis,
        DamageFiles,
        WipeDisk,
        LoseNode,
        JumpNodeClock,
        FailReads,
        RemoveFiles,
        DropLargePackets,
        DeleteIndex,
        DamageIndex,
        RemoveSegment,
        CutSegment,
        KillDuringCompaction,
    ]
};

/// What the ring is doing when a fault lands.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backdrop {
    Stable,
    Change,
    /// A change has just been aborted, and is being cleaned up.
    AbortBeforeFault,
    /// A change is running, and is aborted while the fault lasts.
    AbortDuringFault,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Step {
    pub fault: FaultKind,
    pub backdrop: Backdrop,
    /// How far into a ring change the fault lands. On a stable ring it lands at once.
    pub delay: Duration,
    /// Falls either side of the time that the cluster takes to act on the fault.
    pub lasts: Duration,
    /// The cluster has been in format 1 so far. The fault lands while its files move into segments.
    pub upgrades: bool,
    /// `thumbring compact` starts just before the fault.
    pub compacts: bool,
    /// One node also loses its index as the fault lands. If the fault hits a node, it is that node.
    pub deletes_index: bool,
    /// A fault of the index or of a segment finds the node killed, and not running.
    pub kills_first: bool,
}

pub fn of(seed: u64) -> Vec<Step> {
    use Backdrop::*;
    let mut random = Rng::with_seed(!seed);
    let abort = if random.bool() {
        AbortBeforeFault
    } else {
        AbortDuringFault
    };
    let mut backdrops: [_; STEPS] = [Stable, Stable, Change, abort];
    random.shuffle(&mut backdrops);
    let step = |(backdrop, card)| {
        let fault = deal(seed.wrapping_mul(STEPS as u64).wrapping_add(card));
        let stretch = match fault {
            FaultKind::JumpNodeClock | FaultKind::DropLargePackets => 3,
            _ => 1,
        };
        Step {
            fault,
            backdrop,
            delay: Duration::from_millis(random.u64(..600)),
            lasts: Duration::from_millis(random.u64(200..1800)) * stretch,
            upgrades: false,
            compacts: random.u8(..3) == 0,
            deletes_index: random.u8(..3) == 0,
            kills_first: random.bool(),
        }
    };
    let mut steps: Vec<_> = backdrops.into_iter().zip(0..).map(step).collect();
    if seed % UPGRADE_EVERY == UPGRADE_EVERY - 1 {
        let needed = steps.iter().position(|it| it.fault.needs_format_2());
        let upgrade = random.usize(1..STEPS - 1).min(needed.unwrap_or(STEPS));
        steps[upgrade].upgrades = true;
        for step in &mut steps[..upgrade] {
            (step.compacts, step.deletes_index) = (false, false);
        }
    }
    steps
}

fn deal(card: u64) -> FaultKind {
    let size = DECK.len() as u64;
    let mut deck = DECK;
    Rng::with_seed(card / size).shuffle(&mut deck);
    deck[(card % size) as usize]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_seeds_run_every_fault() {
        let steps: Vec<_> = (0..SEEDS_FOR_EVERY_FAULT).flat_map(of).collect();
        for fault in DECK {
            assert!(steps.iter().any(|step| step.fault == fault), "{fault:?}");
        }
    }

    #[test]
    fn the_first_seeds_upgrade_compact_and_delete_an_index() {
        let steps: Vec<_> = (0..SEEDS_FOR_EVERY_FAULT).flat_map(of).collect();
        assert!(steps.iter().any(|step| step.upgrades));
        assert!(steps.iter().any(|step| step.compacts));
        assert!(steps.iter().any(|step| step.deletes_index));
    }

    #[test]
    fn fifty_seeds_run_every_fault_both_in_and_out_of_a_ring_change() {
        let steps: Vec<_> = (0..50).flat_map(of).collect();
        for fault in DECK {
            let all = steps.iter().filter(|step| step.fault == fault);
            let stable: Vec<_> = all.map(|step| step.backdrop == Backdrop::Stable).collect();
            assert!(
                stable.contains(&true) && stable.contains(&false),
                "{fault:?}"
            );
        }
    }
}
