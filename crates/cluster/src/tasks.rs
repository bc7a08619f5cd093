//! Spawned tasks that all stop with the cluster.

use std::sync::Arc;

use tokio::sync::Notify;
use tokio::task::JoinHandle;

/// Clones belong to the same group.
#[derive(Clone, Default)]
pub struct Tasks {
    stop: Arc<Notify>,
}

/// Stops the tasks that are running when it is dropped.
pub struct StopOnDrop(Arc<Notify>);

impl Tasks {
    pub fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) -> JoinHandle<()> {
        let stopped = Arc::clone(&self.stop).notified_owned();
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = stopped => {}
                () = task => {}
            }
        })
    }

    pub fn stop_on_drop(&self) -> StopOnDrop {
        StopOnDrop(Arc::clone(&self.stop))
    }
}

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.notify_waiters();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_task_stops_even_if_it_has_not_been_polled_yet() {
        let tasks = Tasks::default();
        let task = tasks.spawn(std::future::pending());
        drop(tasks.stop_on_drop());
        task.await.unwrap();
    }
}
