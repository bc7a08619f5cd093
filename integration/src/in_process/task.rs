//! A task that stands for a process.

use std::fmt;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::Poll;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::task::JoinHandle;

/// Dropping it drops the future there and then, as SIGKILL ends a process. Aborting a Tokio task
/// would let the tasks that it has spawned run a little longer.
pub(crate) struct Task {
    future: Arc<Mutex<Option<BoxFuture<'static, ()>>>>,
    handle: JoinHandle<()>,
}

impl Task {
    pub fn spawn(future: impl Future<Output = ()> + Send + 'static) -> Self {
        let future: Arc<Mutex<Option<BoxFuture<_>>>> = Arc::new(Mutex::new(Some(Box::pin(future))));
        let polled = Arc::clone(&future);
        let handle = tokio::spawn(poll_fn(move |context| match &mut *polled.lock() {
            Some(future) => future.as_mut().poll(context),
            None => Poll::Ready(()),
        }));
        Self { future, handle }
    }

    pub fn is_running(&self) -> bool {
        !self.handle.is_finished()
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        self.future.lock().take();
        self.handle.abort();
    }
}

impl fmt::Debug for Task {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Task").finish_non_exhaustive()
    }
}
