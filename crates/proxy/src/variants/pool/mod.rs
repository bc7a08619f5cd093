//! The threads that render, and the queue and memory in front of them.
//!
//! A render takes a turn, room for its files, a thread, and room for its pixels. Each is taken in
//! that order and none is taken twice, so renders cannot deadlock. Turns and threads each have a
//! `gate`, at which tenants get their `shares`. Room comes from a `budget`.

mod budget;
mod gate;
mod shares;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use http::StatusCode;
use rustix::time::{ClockId, clock_gettime};
use thumbring_render::Error;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::time::timeout;

use super::tenants::Tenant;
use crate::config::Capacity;
use crate::http::refusal::Refusal;
use crate::metrics::METRICS;
use budget::Budget;
pub use budget::Room;
use gate::{Gate, Slot};

/// How long a render waits for a turn, or for memory.
const PATIENCE: Duration = Duration::from_secs(10);
/// With a turn it is among the next few, and waits only for renders that are running.
const THREAD_PATIENCE: Duration = Duration::from_secs(60);
/// While one render runs, the next fetches its original.
const TURNS_A_THREAD: usize = 2;

pub struct Pool {
    pub threads: usize,
    /// Only its blocking threads are used. It is never dropped, since that would wait for them.
    runtime: &'static Runtime,
    turns: Gate,
    workers: Gate,
    sources: Arc<Budget>,
    pixels: Arc<Budget>,
}

pub struct Turn {
    slot: Slot,
    _pending: Pending,
}

/// Counts a render from the moment that it joins the queue.
struct Pending;

impl Drop for Pending {
    fn drop(&mut self) {
        METRICS.variants.pending.dec();
    }
}

/// How a render gets room for its pixels, from its thread.
pub struct Memory(Arc<Budget>, Tenant, Handle);

impl Memory {
    pub fn take(&self, bytes: u64) -> Result<Room, Refusal> {
        self.2.block_on(self.0.take(&self.1, bytes))
    }
}

impl Pool {
    pub fn new(capacity: &Capacity) -> std::io::Result<Self> {
        let mut builder = Builder::new_current_thread();
        // The gate decides how many run. It has spares, and a slot is free before its thread is.
        builder
            .thread_name("render")
            .max_blocking_threads(2 * capacity.threads + 1);
        let runtime = builder.on_thread_start(give_way).build()?;
        Ok(Self {
            threads: capacity.threads,
            runtime: Box::leak(Box::new(runtime)),
            turns: Gate::new(TURNS_A_THREAD * capacity.threads, capacity.queue),
            workers: Gate::new(capacity.threads, usize::MAX),
            sources: Budget::new(capacity.source_memory),
            pixels: Budget::new(capacity.pixel_memory),
        })
    }

    pub async fn wait_for_turn(&self, tenant: &Tenant) -> Result<Turn, Refusal> {
        METRICS.variants.pending.inc();
        let _pending = Pending;
        let slot = timeout(PATIENCE, self.turns.enter(tenant)).await;
        let slot = slot.ok().flatten().ok_or_else(busy)?;
        Ok(Turn { slot, _pending })
    }

    pub async fn room_for_sources(&self, tenant: &Tenant, bytes: u64) -> Result<Room, Refusal> {
        self.sources.take(tenant, bytes).await
    }

    /// Also returns the processor time that it took, which a busy machine does not stretch.
    /// What a render holds goes to its thread, so it stays held if the caller gives up.
    pub async fn run<T: Send + 'static>(
        &self,
        turn: Turn,
        work: impl FnOnce(&Memory) -> Result<T, Refusal> + Send + 'static,
    ) -> (Result<T, Refusal>, Duration) {
        let unstarted = || (Err(busy()), Duration::ZERO);
        let worker = timeout(THREAD_PATIENCE, self.workers.enter(&turn.slot.tenant)).await;
        let Ok(Some(worker)) = worker else {
            return unstarted();
        };
        let tenant = worker.tenant.clone();
        let memory = Memory(Arc::clone(&self.pixels), tenant, Handle::current());
        let done = self.runtime.spawn_blocking(move || {
            let (_held, began, used) = ((worker, turn), Instant::now(), thread_time());
            let result = catch_unwind(AssertUnwindSafe(|| work(&memory)));
            let took = began.elapsed().as_secs_f64();
            METRICS.variants.duration.observe(took);
            let crashed = |_| Err(Error::Damaged("reading it crashed the decoder".into()).into());
            (result.unwrap_or_else(crashed), thread_time() - used)
        });
        done.await.unwrap_or_else(|_| unstarted())
    }
}

fn thread_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}

/// Where cores are short, reads then get about nine tenths of them.
fn give_way() {
    // Elsewhere this would lower the whole process.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(10);
}

fn busy() -> Refusal {
    Refusal::unavailable("too many pictures are waiting to be rendered")
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error {
            Error::Unsupported => Self::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, error),
            _ => Self::new(StatusCode::UNPROCESSABLE_ENTITY, error),
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use thumbring_protocol::config::Size;
    use thumbring_ring::Key;

    use super::*;

    /// One thread, two turns, and one place to wait.
    fn small_pool() -> (Pool, Tenant) {
        let capacity = Capacity {
            threads: 1,
            queue: 1,
            source_memory: Size(100),
            pixel_memory: Size(100),
            folder: "".into(),
            disk: Size(0),
            max_age: Duration::ZERO,
        };
        let tenant = Tenant::of(&Key::public(b"shop/a"));
        (Pool::new(&capacity).unwrap(), tenant)
    }

    #[tokio::test]
    async fn a_crash_frees_its_turn_its_thread_and_its_memory() {
        let (pool, tenant) = small_pool();
        for _ in 0..4 {
            let turn = pool.wait_for_turn(&tenant).await.unwrap();
            let crash = |memory: &Memory| -> Result<(), Refusal> {
                let _room = memory.take(100)?;
                panic!("a decoder's mistake");
            };
            assert_eq!(pool.run(turn, crash).await.0.unwrap_err().status, 422);
        }
    }

    #[tokio::test]
    async fn a_cancelled_render_frees_what_it_had_at_each_stage() {
        let (pool, tenant) = small_pool();
        let turn = || pool.wait_for_turn(&tenant).now_or_never();
        let [first, second] = [(); 2].map(|()| turn().unwrap().unwrap());
        // Were its place kept, the next would be refused and not left waiting.
        assert!(turn().is_none() && turn().is_none());

        let mut granted = Box::pin(pool.wait_for_turn(&tenant));
        assert!(granted.as_mut().now_or_never().is_none());
        drop(first);
        drop(granted);

        let (release, released) = std::sync::mpsc::channel::<()>();
        let running = pool.run(second, move |_| Ok(released.recv()));
        assert!(running.now_or_never().is_none());
        for _ in 0..2 {
            let behind_it = pool.run(turn().unwrap().unwrap(), |_| Ok(()));
            assert!(behind_it.now_or_never().is_none());
        }
        drop(release);
        let (last, _) = pool.run(turn().unwrap().unwrap(), |_| Ok(7)).await;
        assert_eq!(last.unwrap(), 7);
    }

    #[tokio::test]
    async fn a_render_that_waits_for_memory_holds_up_none_that_fits() {
        let (pool, tenant) = small_pool();
        let take = |bytes| pool.room_for_sources(&tenant, bytes);
        let held = take(60).await.unwrap();
        let mut large = Box::pin(take(60));
        assert!(large.as_mut().now_or_never().is_none());
        assert!(take(40).now_or_never().unwrap().is_ok());
        drop(held);
        assert!(large.await.is_ok());
    }

    #[tokio::test]
    async fn a_tenant_with_all_the_memory_it_can_get_leaves_some_for_others() {
        let (pool, greedy) = small_pool();
        let other = Tenant::of(&Key::public(b"other/a"));
        let take = |tenant, bytes| pool.room_for_sources(tenant, bytes).now_or_never();
        let _all = take(&greedy, 100).unwrap().unwrap();
        assert!(take(&greedy, 1).is_none() && take(&other, 15).is_none());
        assert!(take(&other, 14).unwrap().is_ok());
    }
}
