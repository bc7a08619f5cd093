//! How each fault is brought about, what it excuses, and how it ends.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Director;
use crate::chaos::PROXIES;
use crate::chaos::clients::{hot_keys, keys};
use crate::chaos::history::Excuse;
use crate::chaos::schedule::{FaultKind, Step};
use crate::{FailingCalls, Fault, Placement, REDIS, Status, eventually, wait_until};

const LINK_FAULTS: [Fault; 5] = [
    Fault::Refuse,
    Fault::BlackHole,
    Fault::HoldReplies,
    Fault::Delay(Duration::from_millis(120)),
    Fault::CutAfter(1500),
];

/// A fault in force, as much of it as healing needs to know.
pub enum Injected {
    Ended(String),
    Frozen(String),
    ProxyKilled(usize),
    ProxyFrozen(usize),
    Skewed(usize),
    Flushed,
    LinkBroken,
    Damaged(String),
    Wiped(String),
    Lost(String),
    Jumped(String),
    ReadsFail(FailingCalls),
    Removed,
    IndexSpoilt,
}

impl Director<'_> {
    pub(super) async fn inject(&mut self, step: Step) -> Injected {
        let (kind, (status, placement)) = (step.fault, self.latest_ring().await);
        let mut members: Vec<String> = status.nodes.into_iter().map(|node| node.id).collect();
        members.sort();
        self.random.shuffle(&mut members);
        if kind.needs_format_2() {
            // A node that is joining or leaving may have nothing to spoil or to compact.
            members.sort_by_key(|id| !hot_keys().any(|key| placement.owns(id, &key)));
        }
        let (node, other_node) = (members[0].clone(), &members[1]);
        let index = self.random.usize(..PROXIES);
        let proxy = format!("proxy{index}");
        let link = self.pick(&LINK_FAULTS);

        let phase = status.ring.phase;
        self.tally.ran.push(format!("{kind:?} while {phase}"));
        let owners_are_fixed = phase == "stable" && kind != FaultKind::LoseNode;
        let journal = self.journal;
        let begin = |target: &str, excuse| {
            let mut spared = BTreeSet::new();
            if excuse == Excuse::OneCopyFewer && owners_are_fixed {
                spared.extend(keys().filter(|key| !placement.owns(&members[0], key)));
            }
            journal.begin_fault(format!("{kind:?} {target} while {phase}"), excuse, spared);
        };
        let victim = node.clone();
        let injected = match kind {
            FaultKind::KillNode => {
                begin(&node, Excuse::OneCopyFewer);
                self.cluster.kill(&node);
                Injected::Ended(node)
            }
            FaultKind::StopNode => {
                begin(&node, Excuse::OneCopyFewer);
                let exit = self.cluster.terminate(&node).await;
                assert!(exit.success(), "{node} answered SIGTERM with {exit}");
                Injected::Ended(node)
            }
            FaultKind::FreezeNode => {
                begin(&node, Excuse::OneCopyFewer);
                self.cluster.freeze(&node);
                Injected::Frozen(node)
            }
            FaultKind::KillProxy => {
                begin(&proxy, Excuse::ProxyDown(index));
                self.cluster.kill(&proxy);
                Injected::ProxyKilled(index)
            }
            FaultKind::FreezeProxy => {
                begin(&proxy, Excuse::ProxyDown(index));
                self.cluster.freeze(&proxy);
                Injected::ProxyFrozen(index)
            }
            FaultKind::SkewProxyClock => {
                let offset = self.pick(&["+1h", "-1h"]);
                self.set_clock(index, offset).await;
                begin(&format!("{proxy} {offset}"), Excuse::Nothing);
                Injected::Skewed(index)
            }
            FaultKind::KillRedis => {
                begin(REDIS, Excuse::Nothing);
                self.cluster.kill(REDIS);
                Injected::Ended(REDIS.to_owned())
            }
            FaultKind::FreezeRedis => {
                begin(REDIS, Excuse::Nothing);
                self.cluster.freeze(REDIS);
                Injected::Frozen(REDIS.to_owned())
            }
            FaultKind::FlushRedis => {
                begin(REDIS, Excuse::Nothing);
                self.cluster.flush_redis().await;
                Injected::Flushed
            }
            FaultKind::CutProxyToNode => {
                begin(&format!("{proxy} to {node} {link:?}"), Excuse::OneCopyFewer);
                self.cluster.break_link(&proxy, &node, link);
                Injected::LinkBroken
            }
            FaultKind::CutNodeToNode => {
                // The proxy still reaches both, so it owes every copy.
                begin(&format!("{node} to {other_node} {link:?}"), Excuse::Nothing);
                self.cluster.break_link(&node, other_node, link);
                Injected::LinkBroken
            }
            FaultKind::CutLinkToRedis => {
                let caller = self.pick(&[node, proxy]);
                begin(&format!("from {caller} {link:?}"), Excuse::Nothing);
                self.cluster.break_link(&caller, REDIS, link);
                Injected::LinkBroken
            }
            FaultKind::DamageFiles => {
                begin(&node, Excuse::Nothing);
                self.tally.harmed.insert(node.clone());
                self.damage_keys(&node);
                Injected::Damaged(node)
            }
            FaultKind::JumpNodeClock => {
                let offset = self.pick(&["+40d", "+40d", "-40d"]);
                begin(&format!("{node} {offset}"), Excuse::Nothing);
                self.cluster.jump_clock(&node, offset);
                Injected::Jumped(node)
            }
            FaultKind::FailReads => {
                // With some files only, the node takes them for bad sectors.
                let files = self.choose_bad_sectors(&node);
                self.tally.harmed.insert(node.clone());
                begin(&format!("{node} {}", files.len()), Excuse::OneCopyFewer);
                Injected::ReadsFail(self.cluster.fail_reads(&node, &files).await)
            }
            FaultKind::RemoveFiles => {
                begin(&node, Excuse::Nothing);
                self.remove_files(&node);
                Injected::Removed
            }
            FaultKind::DropLargePackets => {
                begin(&node, Excuse::OneCopyFewer);
                self.cluster.break_links_of(&node, Fault::DropLarge);
                Injected::LinkBroken
            }
            FaultKind::WipeDisk | FaultKind::LoseNode => {
                begin(&node, Excuse::OneCopyFewer);
                self.cluster.kill(&node);
                self.cluster.disk(&node).wipe();
                match kind {
                    FaultKind::WipeDisk => Injected::Wiped(node),
                    _ => Injected::Lost(node),
                }
            }
            FaultKind::KillDuringCompaction => {
                begin(&node, Excuse::OneCopyFewer);
                self.kill_during_compaction(&node);
                Injected::Ended(node)
            }
            FaultKind::DeleteIndex
            | FaultKind::DamageIndex
            | FaultKind::RemoveSegment
            | FaultKind::CutSegment => {
                match step.kills_first {
                    true => begin(&format!("{node}, killed"), Excuse::OneCopyFewer),
                    false => begin(&node, Excuse::Nothing),
                }
                self.spoil(node, step).await
            }
        };
        if step.deletes_index && kind != FaultKind::DeleteIndex {
            self.delete_index(&victim);
        }
        injected
    }

    async fn spoil(&mut self, node: String, step: Step) -> Injected {
        let is_of_index = matches!(step.fault, FaultKind::DeleteIndex | FaultKind::DamageIndex);
        if !is_of_index {
            let disk = self.cluster.disk(&node);
            wait_until("there is a segment", async || !disk.segments().is_empty()).await;
            self.tally.harmed.insert(node.clone());
        }
        if step.kills_first {
            self.cluster.kill(&node);
        }
        match step.fault {
            FaultKind::DeleteIndex => self.delete_index(&node),
            FaultKind::DamageIndex => self.damage_index(&node),
            kind => {
                self.spoil_segment(&node, kind == FaultKind::RemoveSegment)
                    .await
            }
        }
        match (step.kills_first, is_of_index) {
            (true, _) => Injected::Ended(node),
            (false, true) => Injected::IndexSpoilt,
            (false, false) => Injected::Damaged(node),
        }
    }

    /// Takes the fault away. Returns the epoch of any ring change that this begins, or else 0.
    pub(super) async fn heal(&mut self, injected: &mut Injected) -> u64 {
        match injected {
            Injected::Ended(name) => self.restart(name, &[]).await,
            Injected::Wiped(node) => self.restart(node, &["--replace-disk"]).await,
            Injected::Frozen(name) => self.cluster.thaw(name),
            Injected::ProxyKilled(index) => self.restart_proxy(*index).await,
            Injected::ProxyFrozen(index) => self.cluster.thaw(&format!("proxy{index}")),
            Injected::Skewed(index) => self.set_clock(*index, "+0").await,
            Injected::LinkBroken => self.cluster.heal_links(),
            Injected::Lost(node) => return self.declare_lost(node).await,
            Injected::Jumped(node) => self.cluster.jump_clock(node, "+0"),
            Injected::ReadsFail(calls) => calls.end().await,
            Injected::Flushed
            | Injected::Damaged(_)
            | Injected::Removed
            | Injected::IndexSpoilt => {}
        }
        0
    }

    /// The part of healing that needs a stable ring.
    pub(super) async fn finish_healing(&mut self, injected: &Injected) {
        match injected {
            // The machine's replacement, which waits as a spare.
            Injected::Lost(node) => self.cluster.restart(node).await,
            // A listing has every node look at all of its files, so none finds a gap later.
            Injected::Removed | Injected::ReadsFail(_) => {
                let listing = self.cluster.admin(0).client().get("keys").expect(200);
                let listing = listing.await.text();
                assert!(listing.contains(r#""end":true"#), "{listing}");
            }
            Injected::Damaged(node) => {
                self.wait_until_mended(node).await;
            }
            _ => {}
        }
    }

    /// One proxy may not yet have heard of a change that the other has just begun.
    async fn latest_ring(&self) -> (Status, Placement) {
        let view = async |index| {
            let admin = self.cluster.admin(index);
            (admin.status().await, admin.placement().await)
        };
        std::cmp::max_by_key(view(0).await, view(1).await, |view| view.0.ring.epoch)
    }

    async fn restart(&mut self, name: &str, flags: &[&str]) {
        if name != REDIS {
            // Otherwise an `up` from before the fault could pass for recovery.
            let noticed = |status: &Status| {
                status
                    .nodes
                    .iter()
                    .all(|node| node.id != name || node.state == "down")
            };
            self.cluster
                .wait_for_status("the node's end is noticed", noticed)
                .await;
        }
        self.cluster.restart_with(name, flags).await;
    }

    /// A proxy that says that it is ready has no more excuse.
    async fn restart_proxy(&mut self, index: usize) {
        self.cluster.restart(&format!("proxy{index}")).await;
        let admin = self.cluster.admin(index).client();
        eventually("the proxy is ready", async || {
            let reply = admin.get("readyz").try_send().await?;
            if reply.status == 200 {
                Ok(())
            } else {
                Err(reply.text())
            }
        })
        .await;
        self.journal.end_faults();
    }

    async fn set_clock(&mut self, index: usize, offset: &str) {
        let description = format!("restart of proxy{index} with its clock at {offset}");
        self.journal
            .begin_fault(description, Excuse::ProxyDown(index), BTreeSet::new());
        self.cluster.set_clock(&format!("proxy{index}"), offset);
        self.restart_proxy(index).await;
    }

    /// Every key has been written, so a node must have a sound copy of each key that it owns.
    async fn wait_until_mended(&self, node: &str) {
        let placement = self.cluster.admin(0).placement().await;
        let disk = self.cluster.disk(node);
        for key in keys().filter(|key| placement.owns(node, key)) {
            let what = format!("{node} has mended {key}");
            wait_until(&what, async || disk.find(&key).is_some()).await;
        }
    }
}
