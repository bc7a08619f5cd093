//! Checking that the disk still holds what this node wrote to it.
//!
//! The audit walks the store slowly, over and over. When it or any listing finds a change,
//! [`super::recovery`] takes the node out of trust. The audit then reads every trailer at full speed
//! until the changes have stopped, and only then may the node refill.

use std::sync::Arc;
use std::time::{Duration, Instant};

use thumbring_protocol::api::PAGE_ENTRIES;
use thumbring_ring::Span;
use thumbring_store::{Check, OutsideChange};
use tokio::time::sleep;

use super::recovery::{Recovery, Setback};
use crate::error::Error;
use crate::node::Node;
use crate::pool::Pool;

const PAUSE_BETWEEN_PASSES: Duration = Duration::from_secs(15);
/// A slow pass rests this many times as long as it reads, which gives it 2% of one thread.
const REST_FACTOR: u32 = 49;
const LONGEST_REST: Duration = Duration::from_secs(2);
const ENTRIES_AT_ONCE: usize = 64;
/// Refilling beside an `rm` or a `cp` that is still running would be undone by it.
pub const QUIET: Duration = Duration::from_secs(5);
const POLL: Duration = Duration::from_millis(250);

/// For [`thumbring_store::Store::on_outside_change`].
pub fn observer(recovery: Arc<Recovery>) -> impl Fn(Span, OutsideChange) + Send + Sync {
    move |span, change| match change {
        OutsideChange::Removed => recovery.disturb(Setback::FilesRemoved, span),
        _ => recovery.disturb(Setback::RolledBack, span),
    }
}

/// Returns only when the data directory is no longer the one that the node opened.
pub async fn run(node: Arc<Node>) {
    let slowly = async {
        loop {
            sleep(PAUSE_BETWEEN_PASSES).await;
            let _ = slow_pass(&node).await;
        }
    };
    let promptly = async {
        loop {
            sleep(POLL).await;
            let _ = wait_out_changes(&node).await;
        }
    };
    tokio::select! {
        () = slowly => {}
        () = promptly => {}
        () = watch_directory(&node) => {}
    }
}

async fn watch_directory(node: &Arc<Node>) {
    let look = |node: &Node| match node.store.is_in_place()? {
        true => Ok::<_, Error>(Some(node.store.marker_changed_at()?)),
        false => Ok(None),
    };
    let mut known = None;
    loop {
        match node.blocking(look).await {
            Ok(None) => return,
            Ok(now) if known.is_some() && now != known => {
                known = now;
                let _ = full_pass(node).await;
            }
            Ok(now) => known = now,
            Err(_) => {}
        }
        sleep(4 * POLL).await;
    }
}

async fn wait_out_changes(node: &Arc<Node>) -> Result<(), Error> {
    let disturbed = node.recovery.disturbed_at();
    let Some(at) = disturbed.filter(|at| at.elapsed() >= QUIET) else {
        return Ok(());
    };
    full_pass(node).await?;
    if node.recovery.setback() == Some(Setback::RolledBack) {
        // As after a restore, the node must now set aside the files whose tombstones are collected.
        let forget = |node: &Node| node.ledger.update(|ledger| ledger.witnessed.clear());
        node.blocking(forget).await?;
    }
    node.recovery.calm(at);
    Ok(())
}

async fn full_pass(node: &Arc<Node>) -> Result<(), Error> {
    let mut rest = Some(Span::ALL);
    while let Some(span) = rest {
        let list = move |node: &Node| node.store.list(span, Check::Trailers, PAGE_ENTRIES);
        (_, rest) = node.on(Pool::Background, list).await?;
    }
    Ok(())
}

async fn slow_pass(node: &Arc<Node>) -> Result<(), Error> {
    if !node.store.is_indexed() {
        return Ok(());
    }
    let mut owed = Duration::ZERO;
    // In a scattered order, so that the loss of neighbouring folders is found early.
    for top in (0..=u8::MAX).map(u8::reverse_bits) {
        let mut rest = Some(Span::with_prefix(top.into(), 8));
        while let Some(span) = rest {
            let look = move |node: &Node| {
                let began = Instant::now();
                let rest = node.store.audit(span, ENTRIES_AT_ONCE);
                rest.map(|rest| (rest, began.elapsed()))
            };
            let took;
            (rest, took) = node.on(Pool::Background, look).await?;
            owed += took * REST_FACTOR;
            if owed >= POLL / 10 {
                sleep(std::mem::take(&mut owed).min(LONGEST_REST)).await;
            }
        }
    }
    Ok(())
}
