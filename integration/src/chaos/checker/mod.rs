//! Holds a history and the final disks against the store's promises. No I/O and no clock.
//!
//! | Promise | Broken by |
//! |---|---|
//! | An acknowledged write is on every owner in reach, and is not lost | [`Kind::TooFewCopies`], [`Kind::LostWrite`] |
//! | Requests succeed through one fault, and through ring changes | [`Kind::FailedRequest`] |
//! | No read is older than the last acknowledged write | [`Kind::StaleRead`], [`Kind::LostWrite`] |
//! | Overlapping writes settle on one winner | [`Kind::NoSingleWinner`] |
//! | Deleted keys stay deleted, and bytes are right | [`Kind::RevivedKey`], [`Kind::WrongBytes`] |
//! | Every key ends on exactly its owners | [`Kind::MisplacedCopy`], [`Kind::DifferingCopies`], [`Kind::Debris`] |
//!
//! Linearizability is not promised, so reads may go back and forth while a write is under way.

mod register;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use super::history::{Content, Disks, Excuse, History, Operation, Reply, StoredCopy};
use register::Register;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    FailedRequest,
    TooFewCopies,
    /// A stored key read as 404, or the disks ended without its last write.
    LostWrite,
    StaleRead,
    RevivedKey,
    WrongBytes,
    NoSingleWinner,
    MisplacedCopy,
    DifferingCopies,
    Debris,
}

#[derive(Clone, Debug)]
pub struct Violation {
    pub kind: Kind,
    pub evidence: String,
}

impl Violation {
    fn new(kind: Kind, evidence: impl ToString) -> Self {
        let evidence = evidence.to_string();
        Self { kind, evidence }
    }
}

impl fmt::Display for Violation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?}: {}", self.kind, self.evidence)
    }
}

/// Every way in which the run broke a promise. A run that was cut short has no final disks.
pub fn check(history: &History, disks: Option<&Disks>) -> Vec<Violation> {
    let replies = history.operations.iter();
    let mut violations: Vec<_> = replies.filter_map(|op| check_reply(history, op)).collect();

    let mut keys: BTreeMap<&str, (Vec<&Operation>, Vec<&StoredCopy>)> = BTreeMap::new();
    for op in &history.operations {
        keys.entry(&op.key).or_default().0.push(op);
    }
    for copy in disks.iter().flat_map(|disks| &disks.copies) {
        keys.entry(&copy.key).or_default().1.push(copy);
    }
    for (key, (operations, copies)) in keys {
        let mut register = Register::new(key, &operations, &history.faults);
        violations.extend(register.check_reads());
        if disks.is_some() {
            let winner = copies.iter().max_by_key(|copy| &copy.version);
            violations.extend(register.check_ending(winner.map(|copy| copy.content)));
        }
        violations.extend(register.check_ranking());
    }
    violations.extend(disks.into_iter().flat_map(check_placement));
    violations
}

/// The part of [`check`] that a cluster may still put right by itself, given time.
pub fn check_placement(disks: &Disks) -> Vec<Violation> {
    let debris = disks.debris.iter();
    let mut violations: Vec<_> = debris.map(|it| Violation::new(Kind::Debris, it)).collect();

    let mut keys: BTreeMap<&str, Vec<&StoredCopy>> = BTreeMap::new();
    for copy in &disks.copies {
        keys.entry(&copy.key).or_default().push(copy);
    }
    for (key, copies) in keys {
        let owners: BTreeSet<_> = disks.owners.get(key).into_iter().flatten().collect();
        let mut holders: Vec<_> = copies.iter().map(|copy| &copy.node).collect();
        holders.sort();
        if !holders.iter().eq(&owners) {
            let evidence = format!("{key} is on {holders:?} but belongs on {owners:?}");
            violations.push(Violation::new(Kind::MisplacedCopy, evidence));
        }
        let first = (&copies[0].version, copies[0].content);
        if copies.iter().any(|it| (&it.version, it.content) != first) {
            violations.push(Violation::new(Kind::DifferingCopies, format!("{copies:?}")));
        }
    }
    violations
}

fn check_reply(history: &History, op: &Operation) -> Option<Violation> {
    let excused = |excuse| {
        let faults = history.faults.iter();
        let mut faults = faults.filter(|fault| !fault.spared.contains(&op.key));
        faults.any(|fault| fault.excuse == excuse && fault.span.overlaps(op.span))
    };
    match op.reply {
        Reply::Acknowledged { copies } => {
            let due = history.copies - usize::from(excused(Excuse::OneCopyFewer));
            (copies < due.max(1)).then(|| Violation::new(Kind::TooFewCopies, op))
        }
        Reply::Found(Content::Garbage) => Some(Violation::new(Kind::WrongBytes, op)),
        Reply::Found(_) => None,
        Reply::Refused { .. } | Reply::Broken(_) => {
            (!excused(Excuse::ProxyDown(op.proxy))).then(|| Violation::new(Kind::FailedRequest, op))
        }
    }
}
