//! Keeping a proxy that was set up for copies of the nodes away from the live nodes.
//!
//! A copy of a data directory carries the ring, and the ring has the live nodes' addresses. So if
//! `nodes.yaml` has every node at another address than the ring has, the proxy sends the nodes no
//! request. The guard is lowered when the ring is changed to match, or when a node's two addresses
//! turn out to lead to the same process.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use thumbring_ring::{Layout, Member, NodeId, RingState};
use thumbring_store::{Disk, state_file};

pub const WHY: &str = "this proxy's nodes.yaml has every node at another address than the ring has. \
    If the nodes have moved, run `thumbring ring apply`. If they are copies, run `thumbring fork`. \
    Otherwise correct nodes.yaml";

type Addresses = BTreeMap<NodeId, String>;

pub struct CopyGuard {
    /// The addresses in `nodes.yaml`.
    listed: Addresses,
    /// Holds the addresses that `nodes.yaml` had when a proxy last served from this state folder.
    path: PathBuf,
    is_up: AtomicBool,
}

impl CopyGuard {
    /// The guard starts lowered if the proxy has served with this very list before. Any difference
    /// from the ring then means only that the nodes have moved since.
    pub fn load(disk: &dyn Disk, folder: &Path, layout: &Layout, has_ring: bool) -> Self {
        let address = |node: &Member| (node.id.clone(), node.address.clone());
        let mut copy_guard = Self {
            listed: layout.nodes.iter().map(address).collect(),
            path: folder.join("addresses.json"),
            is_up: AtomicBool::new(true),
        };
        *copy_guard.is_up.get_mut() = !(has_ring && copy_guard.is_saved(disk));
        copy_guard
    }

    pub fn is_up(&self) -> bool {
        self.is_up.load(Ordering::Acquire)
    }

    /// Whether the guard stands between this proxy and the nodes of a ring.
    pub fn bars(&self, state: &RingState) -> bool {
        let same = |node: &Member| {
            let listed = self.listed.get(&node.id)?;
            Some(listed.eq_ignore_ascii_case(&node.address))
        };
        let matches: Vec<bool> = state.members().into_iter().filter_map(same).collect();
        self.is_up() && !matches.is_empty() && !matches.contains(&true)
    }

    pub fn lower(&self) {
        self.is_up.store(false, Ordering::Release);
    }

    /// Records that the proxy has served with this list. Blocks.
    pub fn save(&self, disk: &dyn Disk) -> io::Result<()> {
        match self.is_saved(disk) {
            true => Ok(()),
            false => state_file::save(disk, &self.path, &self.listed),
        }
    }

    fn is_saved(&self, disk: &dyn Disk) -> bool {
        let saved: Option<Addresses> = state_file::load(disk, &self.path).ok().flatten();
        saved.as_ref() == Some(&self.listed)
    }
}
