//! Reading every byte once in each `repair.scrub_every`, so that rot is found while the other
//! copies are still good. The place reached is saved, so restarts do not starve the ring's far end.

use std::sync::Arc;
use std::time::Duration;

use thumbring_protocol::api::PAGE_ENTRIES;
use thumbring_protocol::saved;
use thumbring_ring::Span;
use thumbring_store::Check;
use tokio::time::{Instant, sleep};

use crate::error::Error;
use crate::metrics::{METRICS, Task};
use crate::node::Node;
use crate::pool::Pool;

const TICK: Duration = Duration::from_millis(250);
const SAVE_EVERY: Duration = Duration::from_secs(60);
/// The scrub moves in whole second-level folders.
const BITS: u32 = 16;
const STEPS: u64 = 1 << BITS;

pub fn step_interval(scrub_every: Duration) -> Duration {
    (scrub_every / STEPS as u32).max(TICK)
}

pub async fn run(node: Arc<Node>) {
    let path = node.store.root().join("scrub.json");
    let mut next: u64 = saved::load(&path).ok().flatten().unwrap_or(0) % STEPS;
    let per_second = STEPS as f64 / node.config.repair.scrub_every.as_secs_f64();
    let (mut due, mut saved_at) = (0.0, Instant::now());
    let mut ticks = tokio::time::interval(TICK);
    ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        ticks.tick().await;
        due = (due + per_second * TICK.as_secs_f64()).min(STEPS as f64);
        let steps = (due as u64).min(STEPS - next);
        if steps == 0 || !node.store.is_indexed() {
            continue;
        }
        let span = Span {
            first: Span::with_prefix(next, BITS).first,
            last: Span::with_prefix(next + steps - 1, BITS).last,
        };
        if let Err(error) = node
            .on(Pool::Background, move |node| check(node, span))
            .await
        {
            tracing::warn!("the scrub could not read some files: {error}");
            sleep(TICK).await;
        }
        Task::Scrub.stepped();
        due -= steps as f64;
        next = (next + steps) % STEPS;
        if saved_at.elapsed() >= SAVE_EVERY {
            saved_at = Instant::now();
            let path = path.clone();
            // Losing the place costs only some repeated work.
            let _ = node.blocking(move |_| saved::save(&path, &next)).await;
        }
    }
}

fn check(node: &Node, span: Span) -> Result<(), Error> {
    let mut rest = Some(span);
    while let Some(span) = rest {
        let listing;
        (listing, rest) = node.store.list(span, Check::Quarantine, PAGE_ENTRIES)?;
        let checked = listing.entries.len() + listing.damaged.len();
        METRICS.scrubbed_files.inc_by(checked as u64);
    }
    Ok(())
}
