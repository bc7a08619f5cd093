//! Chores done each second: turning expired files into tombstones, and watching the disk.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use thumbring_protocol::api::ANY_EPOCH;
use thumbring_store::Check;

use crate::error::Error;
use crate::metrics::METRICS;
use crate::node::Node;

const TICK: Duration = Duration::from_secs(1);
const SETTLE_AGAIN_AFTER: Duration = Duration::from_secs(15);
/// Uploads stop short of the reserve, so a full disk still has a little room.
const USABLE_ROOM: u64 = 1 << 20;

pub async fn run(node: Arc<Node>) {
    let settle = async {
        while let Err(error) = node.blocking(|node| node.store.settle_all()).await {
            tracing::error!("cannot sync the data disk: {error}");
            tokio::time::sleep(SETTLE_AGAIN_AFTER).await;
        }
    };
    let watch = every_tick(&node, "measure the disk", measure);
    let sweep = every_tick(&node, "sweep expired files", sweep);
    let word = every_tick(&node, "save the state of this run", leave_word);
    tokio::join!(settle, watch, sweep, word);
}

async fn every_tick(node: &Arc<Node>, name: &str, chore: fn(&Node) -> Result<(), Error>) {
    let mut failing = false;
    loop {
        let result = node.blocking(chore).await;
        if let (Err(error), false) = (&result, failing) {
            tracing::warn!("cannot {name}: {error}");
        }
        failing = result.is_err();
        tokio::time::sleep(TICK).await;
    }
}

fn measure(node: &Node) -> Result<(), Error> {
    let (space, total) = (node.store.space()?, node.store.total());
    node.free_bytes.store(space.free_bytes, Ordering::Relaxed);
    METRICS.free_bytes.set(space.free_bytes as i64);
    METRICS.disk_bytes.set(space.total_bytes as i64);
    METRICS
        .free_inodes
        .set(space.free_inodes.map_or(-1, |free| free as i64));
    METRICS.files.set(total.files as i64);
    METRICS.tombstones.set(total.tombstones as i64);
    METRICS.stored_bytes.set(total.bytes as i64);
    let is_full = node.store.ensure_room(USABLE_ROOM).is_err();
    METRICS.disk_full.set(is_full.into());
    if node.store.ensure_room(0).is_ok() {
        node.store.restock_ballast();
    }
    Ok(())
}

/// A write that fails or hangs here also shows a bad disk under a node that has no traffic.
fn leave_word(node: &Node) -> Result<(), Error> {
    node.clock.tick();
    node.save_recovery();
    if node.rounds.is_vetted() && node.recovery.disturbed_at().is_none() {
        let (time, entries) = (node.clock.steady_millis(), node.store.total().entries());
        let _busy = node.disk_watch.begin_chore();
        node.last_run.keep_up(time, entries)?;
    }
    Ok(())
}

/// Each owner sweeps on its own. All make the same tombstone, so there is nothing to announce.
fn sweep(node: &Node) -> Result<(), Error> {
    let Some(now) = node.clock.agreed_millis() else {
        return Ok(());
    };
    for span in node.store.expiring_by(now) {
        for (key, record) in node
            .store
            .list(span, Check::Trailers, usize::MAX)?
            .0
            .entries
        {
            let stored = record.stamp;
            let record = record.at(now);
            if record.stamp != stored {
                let sealed = node.store.seal_tombstone(&key, &record)?;
                let (view, _ring) = node.ring.hold(ANY_EPOCH)?;
                // One that is no longer ours is left to the clean-up, which may just have taken it.
                if view.owns(key.position()) {
                    node.store.commit(sealed)?;
                    METRICS.expired.inc();
                }
            }
        }
    }
    Ok(())
}
