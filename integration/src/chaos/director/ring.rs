//! Ring changes, made through the admin listener as an operator would.

use serde_json::Value;

use super::Director;
use crate::chaos::{PROXIES, SMALLEST_RING};
use crate::eventually;

#[derive(Clone, Copy, Debug)]
enum Change {
    Grow,
    Shrink,
    Replace,
    Reorder,
    SwitchPlacement,
}

/// The current ring, and the running nodes outside it.
struct Membership {
    members: Vec<String>,
    outsiders: Vec<String>,
    spread: bool,
}

impl Director<'_> {
    /// Begins a random change, and returns its epoch.
    pub(super) async fn change_ring(&mut self) -> u64 {
        let mut ring = self.membership().await;
        let mut possible = vec![Change::Reorder, Change::SwitchPlacement];
        if !ring.outsiders.is_empty() {
            possible.extend([Change::Grow, Change::Grow, Change::Replace]);
        }
        if ring.members.len() > SMALLEST_RING {
            possible.extend([Change::Shrink, Change::Shrink]);
        }
        let change = self.pick(&possible);
        let at = self.random.usize(1..ring.members.len());
        match change {
            Change::Grow => ring.members.insert(at, self.pick(&ring.outsiders)),
            Change::Shrink => drop(ring.members.remove(at)),
            Change::Replace => ring.members[at] = self.pick(&ring.outsiders),
            Change::Reorder => {
                ring.members.swap(0, at);
                // The order means nothing to `spread`.
                ring.spread = false;
            }
            Change::SwitchPlacement => ring.spread = !ring.spread,
        }
        self.tally.ran.push(format!("Ring change: {change:?}"));
        self.journal.note(format!(
            "{change:?} to {:?}, spread: {}",
            ring.members, ring.spread
        ));
        let proxy = self.random.usize(..PROXIES);
        self.cluster.admin(proxy).apply(&self.yaml(&ring)).await
    }

    /// Begins the change that does without a dead node, and returns its epoch.
    pub(super) async fn declare_lost(&mut self, lost: &str) -> u64 {
        eventually("the node is declared lost", async || {
            let status = self.cluster.status().await;
            if status.nodes.iter().all(|node| node.id != lost) {
                // It was on its way out, and had done its part.
                return Ok(status.ring.epoch);
            }
            let mut ring = self.membership().await;
            ring.members.retain(|id| id != lost);
            let missing = SMALLEST_RING.saturating_sub(ring.members.len());
            ring.members.extend(
                ring.outsiders
                    .iter()
                    .filter(|id| *id != lost)
                    .take(missing)
                    .cloned(),
            );
            self.journal
                .note(format!("{lost} is lost, leaving {:?}", ring.members));
            let (query, yaml) = (format!("?lost={lost}"), self.yaml(&ring));
            let reply = self.cluster.admin(0).put_ring(&query, &yaml).await;
            match reply.status {
                202 => Ok(reply.json::<Value>()["epoch"].as_u64().expect("an epoch")),
                _ => Err(reply),
            }
        })
        .await
    }

    pub(super) async fn abort(&mut self) {
        let proxy = self.random.usize(..PROXIES);
        eventually("the abort is decided", async || self.try_abort(proxy).await).await;
    }

    /// Succeeds if the change is aborted, or has gone too far for that.
    pub(super) async fn try_abort(&mut self, proxy: usize) -> Result<(), String> {
        let reply = self.cluster.admin(proxy).abort().await;
        self.journal.note(format!(
            "abort: {} {}",
            reply.status,
            reply.text().replace('\n', "")
        ));
        match reply.status {
            200 | 202 => self.tally.ran.push("Ring change aborted".to_owned()),
            409 => {}
            _ => return Err(format!("{reply:?}")),
        }
        Ok(())
    }

    async fn membership(&self) -> Membership {
        let ring = self.cluster.admin(0).ring().await;
        let nodes = ring["current"]["nodes"]
            .as_array()
            .expect("a list of nodes");
        let id = |node: &Value| node["id"].as_str().expect("an id").to_owned();
        let members: Vec<String> = nodes.iter().map(id).collect();
        let mut outsiders = self.cluster.nodes();
        outsiders.retain(|id| !members.contains(id));
        Membership {
            members,
            outsiders,
            spread: ring["current"]["placement"] == "spread",
        }
    }

    fn yaml(&self, ring: &Membership) -> String {
        let placement = if ring.spread {
            "spread"
        } else {
            "next-in-list"
        };
        self.cluster
            .ring_yaml(&ring.members, &format!("placement: {placement}"))
    }
}
