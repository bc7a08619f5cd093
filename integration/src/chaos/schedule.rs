//! Which faults a seed runs, and which of them land inside a ring change.
//!
//! Faults are dealt from shuffled decks and not drawn one by one, so that even a few consecutive
//! seeds run every kind.

use std::time::Duration;

use fastrand::Rng;

const STEPS: usize = 4;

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
}

const DECK: [FaultKind; 19] = {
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
        }
    };
    backdrops.into_iter().zip(0..).map(step).collect()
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
