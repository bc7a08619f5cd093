//! The threads that wait for the disk.

use std::sync::LazyLock;

use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;

const BACKGROUND_THREADS: usize = 12;

/// Only its blocking threads are used. They keep the usual priority: they share locks with the
/// threads that serve clients, and one that was starved while holding a lock would stall those.
static BACKGROUND: LazyLock<Option<Runtime>> = LazyLock::new(|| {
    let mut builder = Builder::new_current_thread();
    builder
        .thread_name("background")
        .max_blocking_threads(BACKGROUND_THREADS);
    builder.build().ok()
});

#[derive(Debug, Clone, Copy)]
pub enum Pool {
    /// For work that a client, or the safety of a file, waits on.
    Prompt,
    /// For ring changes and the scrub, which must not take up the threads that clients need.
    Background,
}

impl Pool {
    pub fn spawn<T: Send + 'static>(
        self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> JoinHandle<T> {
        match matches!(self, Self::Background)
            .then(|| BACKGROUND.as_ref())
            .flatten()
        {
            Some(runtime) => runtime.spawn_blocking(work),
            None => tokio::task::spawn_blocking(work),
        }
    }
}
