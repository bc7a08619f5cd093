//! Reading every byte once in each `repair.scrub_every`, so that bit rot is found while the other
//! copies are still good. The scrub saves a checkpoint, so that it reaches the end of the ring
//! however often the node restarts.

use std::sync::Arc;
use std::time::Duration;

use prometheus::IntCounter;
use thumbring_protocol::api::PAGE_ENTRIES;
use thumbring_ring::Span;
use thumbring_store::{Check, Store};
use tokio::time::{Instant, sleep};

use crate::error::Error;
use crate::metrics::{Metrics, RepairTask};
use crate::state::pool::Pool;
use crate::state::storage::Storage;

const CHECKPOINT: &str = "scrub.json";
const TICK: Duration = Duration::from_millis(250);
const SAVE_EVERY: Duration = Duration::from_secs(60);
/// The scrub moves in whole second-level folders.
const BITS: u32 = 16;
const STEPS: u64 = 1 << BITS;

pub fn step_interval(scrub_every: Duration) -> Duration {
    (scrub_every / STEPS as u32).max(TICK)
}

pub async fn run(storage: Arc<Storage>, metrics: Arc<Metrics>, scrub_every: Duration) {
    let checkpoint = storage.load_checkpoint::<u64>(CHECKPOINT);
    let mut next = checkpoint.ok().flatten().unwrap_or(0) % STEPS;
    let per_second = STEPS as f64 / scrub_every.as_secs_f64();
    let (mut due, mut saved_at) = (0.0, Instant::now());
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        due = (due + per_second * TICK.as_secs_f64()).min(STEPS as f64);
        let steps = (due as u64).min(STEPS - next);
        if steps == 0 || !storage.store.is_indexed() {
            continue;
        }
        let span = Span {
            first: Span::with_prefix(next, BITS).first,
            last: Span::with_prefix(next + steps - 1, BITS).last,
        };
        let scrubbed = metrics.scrubbed_files.clone();
        let step = move |store: &Store| check(store, span, &scrubbed);
        if let Err(error) = storage.on(Pool::Background, step).await {
            tracing::warn!("the scrub could not read some files: {error}");
            sleep(TICK).await;
        }
        metrics.end_step(RepairTask::Scrub);
        due -= steps as f64;
        next = (next + steps) % STEPS;
        if saved_at.elapsed() >= SAVE_EVERY {
            saved_at = Instant::now();
            storage.save_checkpoint(CHECKPOINT, next).await;
        }
    }
}

fn check(store: &Store, span: Span, scrubbed: &IntCounter) -> Result<(), Error> {
    let mut rest = Some(span);
    while let Some(span) = rest {
        let listing;
        (listing, rest) = store.list(span, Check::Quarantine, PAGE_ENTRIES)?;
        scrubbed.inc_by((listing.entries.len() + listing.damaged.len()) as u64);
    }
    Ok(())
}
