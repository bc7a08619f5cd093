//! The threads that wait for the disk.
//!
//! A disk that never blocks, such as one in memory, gets no threads: each call runs in the task
//! that makes it. Paused time then works, and no write outlives the node.

use thumbring_store::Disk;
use tokio::runtime::{Builder, Runtime};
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
}

impl Pools {
    pub fn new(disk: &dyn Disk) -> Self {
        let mut builder = Builder::new_current_thread();
        builder
            .thread_name("background")
            .max_blocking_threads(BACKGROUND_THREADS);
        let disk_blocks = disk.blocks();
        let background = disk_blocks.then(|| builder.build().ok()).flatten();
        Self {
            disk_blocks,
            background,
        }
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
        if let Some(runtime) = self.background.take() {
            runtime.shutdown_background();
        }
    }
}
