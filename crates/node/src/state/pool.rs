//! The threads that wait for the disk.
//!
//! A disk that never blocks, such as one in memory, gets no threads: each call runs in the task
//! that makes it. Paused time then works, and no write outlives the node.

use thumbring_store::Disk;
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::task::{JoinError, JoinHandle};

const BACKGROUND_THREADS: usize = 12;

#[derive(Debug, Clone, Copy)]
pub enum Pool {
    /// For work that a client, or the safety of a file, waits on.
    Foreground,
    /// For ring changes and the scrub, which must not take up the threads that clients need.
    Background,
}

pub struct Pools {
    disk_blocks: bool,
    /// Only its blocking threads are used. They keep the usual priority, because they share locks
    /// with the threads that serve clients. A starved thread that held a lock would stall those.
    background: Option<Runtime>,
    /// One thread. A pool wakes its threads in turn, so each batch would find the processor's caches cold.
    writer: Option<Runtime>,
}

impl Pools {
    pub fn new(disk: &dyn Disk) -> Self {
        let disk_blocks = disk.blocks();
        let threads = |name, count| {
            let mut builder = Builder::new_current_thread();
            builder.thread_name(name).max_blocking_threads(count);
            disk_blocks.then(|| builder.build().ok()).flatten()
        };
        Self {
            disk_blocks,
            background: threads("background", BACKGROUND_THREADS),
            writer: threads("writer", 1),
        }
    }

    /// As [`Pools::spawn`], for the one writer of segments. The work may spawn tasks.
    pub fn spawn_writer(&self, work: impl FnOnce() + Send + 'static) {
        let Some(writer) = &self.writer else {
            return self.spawn(Pool::Foreground, work);
        };
        let caller = Handle::current();
        writer.spawn_blocking(move || {
            let _in_callers_runtime = caller.enter();
            work();
        });
    }

    /// Starts work whose result nobody awaits. The caller must hold no lock that the work takes.
    pub fn spawn(&self, pool: Pool, work: impl FnOnce() + Send + 'static) {
        match self.disk_blocks {
            true => drop(self.on_thread(pool, work)),
            false => work(),
        }
    }

    /// Once begun, the work runs to its end even if the caller is dropped.
    pub async fn run<T: Send + 'static>(
        &self,
        pool: Pool,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, JoinError> {
        match self.disk_blocks {
            true => self.on_thread(pool, work).await,
            false => {
                let result = work();
                // Other tasks run here, as they would during the wait for a thread.
                tokio::task::yield_now().await;
                Ok(result)
            }
        }
    }

    fn on_thread<T: Send + 'static>(
        &self,
        pool: Pool,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<T> {
        match (pool, &self.background) {
            (Pool::Background, Some(runtime)) => runtime.spawn_blocking(work),
            _ => tokio::task::spawn_blocking(work),
        }
    }
}

impl Drop for Pools {
    fn drop(&mut self) {
        // A plain drop waits for the threads, which Tokio forbids inside a task.
        for runtime in self.background.take().into_iter().chain(self.writer.take()) {
            runtime.shutdown_background();
        }
    }
}
