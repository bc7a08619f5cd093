//! The threads that wait for the disk.

use std::sync::LazyLock;

use tokio::runtime::{Builder, Runtime};
use tokio::task::JoinHandle;

const BACKGROUND_THREADS: usize = 12;

/// Only its blocking threads are used. A thread cannot raise its priority again, so they are apart.
static BACKGROUND: LazyLock<Option<Runtime>> = LazyLock::new(|| {
    let mut builder = Builder::new_current_thread();
    builder
        .thread_name("background")
        .max_blocking_threads(BACKGROUND_THREADS);
    // Elsewhere this would apply to the whole process.
    #[cfg(target_os = "linux")]
    builder.on_thread_start(|| {
        let _ = rustix::process::nice(15);
    });
    builder.build().ok()
});

#[derive(Debug, Clone, Copy)]
pub enum Pool {
    /// For work that a client, or the safety of a file, waits on.
    Prompt,
    /// For ring changes and the scrub, which yield the processor to everything else.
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
