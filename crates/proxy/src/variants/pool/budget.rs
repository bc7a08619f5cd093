//! Memory for renders. Whoever fits goes first, so a large render holds up no small one by waiting.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use thumbring_protocol::config::Size;
use thumbring_render::Error;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::{PATIENCE, busy};
use crate::http::refusal::Refusal;

pub struct Budget {
    size: Size,
    free: AtomicU64,
    freed: Notify,
}

pub struct Room(Arc<Budget>, u64);

impl Budget {
    pub fn new(size: Size) -> Arc<Self> {
        Arc::new(Self {
            size,
            free: size.0.into(),
            freed: Notify::new(),
        })
    }

    pub async fn take(self: &Arc<Self>, bytes: u64) -> Result<Room, Refusal> {
        if bytes > self.size.0 {
            let (needed, size) = (Size(bytes), self.size);
            let cause = format!("it needs {needed}, and render.memory allows {size}");
            return Err(Error::TooLarge(cause).into());
        }
        let taken = timeout(PATIENCE, async {
            loop {
                let freed = self.freed.notified();
                let less = |free: u64| free.checked_sub(bytes);
                if self.free.fetch_update(SeqCst, SeqCst, less).is_ok() {
                    return Room(Arc::clone(self), bytes);
                }
                freed.await;
            }
        });
        taken.await.map_err(|_| busy())
    }
}

impl Drop for Room {
    fn drop(&mut self) {
        self.0.free.fetch_add(self.1, SeqCst);
        self.0.freed.notify_waiters();
    }
}
