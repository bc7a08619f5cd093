//! Sharing the ring through Redis, and noticing when Redis cannot be used.

use std::sync::Arc;

use parking_lot::Mutex;
use thumbring_protocol::bus::{Bus, RingSync};

use crate::view::RingView;

/// Keeps this proxy's ring and the copy in Redis at the same epoch.
#[derive(Default)]
pub struct RingFollower {
    problem: Mutex<Option<String>>,
}

impl RingFollower {
    /// Why Redis cannot be used, as of the last check.
    pub fn redis_problem(&self) -> Option<String> {
        self.problem.lock().clone()
    }

    /// Never returns.
    pub async fn run(&self, view: &Arc<RingView>, bus: Option<&Bus>) {
        let Some(bus) = bus else {
            return std::future::pending().await;
        };
        let mut sync = RingSync::new(bus);
        loop {
            let routes = view.routes().ok();
            let ours = routes.as_ref().map(|routes| routes.state());
            let error = match sync.exchange(ours).await {
                Ok(Some(newer)) => {
                    view.adopt(newer).await;
                    None
                }
                other => other.err(),
            };
            *self.problem.lock() = error.as_ref().map(|error| error.cause().to_owned());
            sync.log_and_wait(error.map(|error| error.to_string()))
                .await;
        }
    }
}
