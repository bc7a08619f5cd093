//! Stopping all of a node's tasks at the same instant.
//!
//! Dropping a [`tokio::task::JoinSet`] aborts its tasks at once. But a set that one of those tasks
//! owns is dropped only on a later turn of the runtime, and until then its tasks could still store
//! a file or send a reply. Such nested tasks therefore run under the node's kill switch.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::Poll;

#[derive(Clone, Default)]
pub struct KillSwitch(Arc<AtomicBool>);

/// Throws the switch when it is dropped.
pub struct KillOnDrop(pub KillSwitch);

impl KillSwitch {
    /// Runs a task, and never polls it again once the switch is thrown. The task is made in place,
    /// so that this future is no larger than the task's own.
    pub async fn run<F: Future>(self, make_task: impl FnOnce() -> F) -> F::Output {
        let mut task = pin!(make_task());
        poll_fn(|context| match self.0.load(Ordering::Relaxed) {
            true => Poll::Pending,
            false => task.as_mut().poll(context),
        })
        .await
    }
}

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        self.0.0.store(true, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_task_that_is_ready_goes_no_further_after_the_kill() {
        let switch = KillSwitch::default();
        let task = || switch.clone().run(|| async { 7 });
        assert_eq!(task().now_or_never(), Some(7));
        let waiting = task();
        drop(KillOnDrop(switch.clone()));
        assert_eq!(waiting.now_or_never(), None);
    }
}
