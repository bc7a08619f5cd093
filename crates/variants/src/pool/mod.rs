//! The threads that render, and the queue and memory budgets in front of them.
//!
//! A render acquires four things, always in this order and each only once, so renders cannot
//! deadlock: an admission, memory for its files, a thread, and memory for its pixels.
//!
//! - `scheduler`: decides which tenant goes next
//! - `semaphore`: waits for that decision. Admissions and threads each have one.
//! - `budget`: the memory

mod budget;
mod scheduler;
mod semaphore;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::Duration;

use rustix::time::{ClockId, clock_gettime};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::time::{Instant, timeout};

use crate::config::Capacity;
use crate::error::Error;
use crate::metrics::METRICS;
use crate::tenants::Tenant;
use budget::MemoryBudget;
pub use budget::Reservation;
use semaphore::{FairSemaphore, Permit};

const QUEUE_TIMEOUT: Duration = Duration::from_secs(10);
/// Longer, since an admitted render is among the next few, and waits only for running renders.
const THREAD_TIMEOUT: Duration = Duration::from_secs(60);
/// While one render runs, the next fetches its files.
const ADMISSIONS_PER_THREAD: usize = 2;

pub struct RenderPool {
    /// Only its blocking threads are used. It is never dropped, since that would wait for them.
    runtime: &'static Runtime,
    admissions: FairSemaphore,
    threads: FairSemaphore,
    source_memory: Arc<MemoryBudget>,
    pixel_memory: Arc<MemoryBudget>,
}

/// A render that has left the queue. It may fetch its files and wait for a thread.
pub struct Admission {
    permit: Permit,
    _pending: Pending,
}

/// Counts a render in the metrics, from the moment that it joins the queue.
struct Pending;

impl Drop for Pending {
    fn drop(&mut self) {
        METRICS.pending.dec();
    }
}

/// Lets a render reserve memory for its pixels, from its own thread.
pub struct PixelMemory {
    budget: Arc<MemoryBudget>,
    tenant: Tenant,
    runtime: Handle,
}

impl PixelMemory {
    /// Blocks the thread until the memory is free.
    pub fn reserve(&self, bytes: u64) -> Result<Reservation, Error> {
        let reservation = self.budget.reserve(&self.tenant, bytes);
        self.runtime.block_on(reservation)
    }
}

impl RenderPool {
    pub fn new(capacity: &Capacity) -> std::io::Result<Self> {
        let mut builder = Builder::new_current_thread();
        // The semaphore decides how many renders run. It may grant twice its permits, and a permit
        // is free a moment before its thread is.
        builder
            .thread_name("render")
            .max_blocking_threads(2 * capacity.threads + 1);
        let runtime = builder.on_thread_start(lower_priority).build()?;
        let admissions = ADMISSIONS_PER_THREAD * capacity.threads;
        Ok(Self {
            runtime: Box::leak(Box::new(runtime)),
            admissions: FairSemaphore::new(admissions, capacity.queue),
            threads: FairSemaphore::new(capacity.threads, usize::MAX),
            source_memory: MemoryBudget::new(capacity.source_memory),
            pixel_memory: MemoryBudget::new(capacity.pixel_memory),
        })
    }

    /// Waits in the queue.
    pub async fn admit(&self, tenant: &Tenant) -> Result<Admission, Error> {
        METRICS.pending.inc();
        let _pending = Pending;
        let permit = timeout(QUEUE_TIMEOUT, self.admissions.acquire(tenant)).await;
        let permit = permit.ok().flatten().ok_or(Error::Overloaded)?;
        Ok(Admission { permit, _pending })
    }

    pub async fn reserve_for_sources(
        &self,
        tenant: &Tenant,
        bytes: u64,
    ) -> Result<Reservation, Error> {
        self.source_memory.reserve(tenant, bytes).await
    }

    /// Runs `work` on a thread. Also returns its processor time, which a busy machine does not
    /// stretch. The thread owns all that the render holds, so that stays held if the caller leaves.
    pub async fn run<T: Send + 'static>(
        &self,
        admission: Admission,
        work: impl FnOnce(&PixelMemory) -> Result<T, Error> + Send + 'static,
    ) -> (Result<T, Error>, Duration) {
        let unstarted = || (Err(Error::Overloaded), Duration::ZERO);
        let thread = self.threads.acquire(&admission.permit.tenant);
        let Ok(Some(thread)) = timeout(THREAD_TIMEOUT, thread).await else {
            return unstarted();
        };
        let memory = PixelMemory {
            budget: Arc::clone(&self.pixel_memory),
            tenant: thread.tenant.clone(),
            runtime: Handle::current(),
        };
        let done = self.runtime.spawn_blocking(move || {
            let (_held, began, used) = ((thread, admission), Instant::now(), thread_time());
            let result = catch_unwind(AssertUnwindSafe(|| work(&memory)));
            METRICS.duration.observe(began.elapsed().as_secs_f64());
            let result = result.unwrap_or_else(|_| Err(decoder_crashed()));
            (result, thread_time() - used)
        });
        done.await.unwrap_or_else(|_| unstarted())
    }
}

fn decoder_crashed() -> Error {
    thumbring_render::Error::Damaged("reading it crashed the decoder".into()).into()
}

fn thread_time() -> Duration {
    Duration::try_from(clock_gettime(ClockId::ThreadCPUTime)).unwrap_or_default()
}

/// When every core is busy, reads then get about nine tenths of the processor time.
fn lower_priority() {
    // On other systems this would lower the priority of the whole process.
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(10);
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use thumbring_config::Size;
    use thumbring_ring::Key;

    use super::*;

    /// One thread, two admissions, and one place to wait.
    fn small_pool() -> (RenderPool, Tenant) {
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
        (RenderPool::new(&capacity).unwrap(), tenant)
    }

    #[tokio::test]
    async fn a_crash_frees_its_admission_its_thread_and_its_memory() {
        let (pool, tenant) = small_pool();
        for _ in 0..4 {
            let admission = pool.admit(&tenant).await.unwrap();
            let crash = |memory: &PixelMemory| -> Result<(), Error> {
                let _pixels = memory.reserve(100)?;
                panic!("a decoder's mistake");
            };
            let error = pool.run(admission, crash).await.0.unwrap_err();
            assert!(matches!(
                error,
                Error::Render(thumbring_render::Error::Damaged(_))
            ));
        }
    }

    #[tokio::test]
    async fn a_cancelled_render_frees_what_it_had_at_each_stage() {
        let (pool, tenant) = small_pool();
        let admit = || pool.admit(&tenant).now_or_never();
        let [first, second] = [(); 2].map(|()| admit().unwrap().unwrap());
        // Were its place kept, the next would be refused and not left waiting.
        assert!(admit().is_none() && admit().is_none());

        let mut granted = Box::pin(pool.admit(&tenant));
        assert!(granted.as_mut().now_or_never().is_none());
        drop(first);
        drop(granted);

        let (release, released) = std::sync::mpsc::channel::<()>();
        let running = pool.run(second, move |_| Ok(released.recv()));
        assert!(running.now_or_never().is_none());
        for _ in 0..2 {
            let behind_it = pool.run(admit().unwrap().unwrap(), |_| Ok(()));
            assert!(behind_it.now_or_never().is_none());
        }
        drop(release);
        let (last, _) = pool.run(admit().unwrap().unwrap(), |_| Ok(7)).await;
        assert_eq!(last.unwrap(), 7);
    }

    #[tokio::test]
    async fn a_render_that_waits_for_memory_holds_up_none_that_fits() {
        let (pool, tenant) = small_pool();
        let take = |bytes| pool.reserve_for_sources(&tenant, bytes);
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
        let take = |tenant, bytes| pool.reserve_for_sources(tenant, bytes).now_or_never();
        let _all = take(&greedy, 100).unwrap().unwrap();
        assert!(take(&greedy, 1).is_none() && take(&other, 15).is_none());
        assert!(take(&other, 14).unwrap().is_ok());
    }
}
