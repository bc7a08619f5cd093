//! Sharing the ring through Redis, and noticing when Redis cannot be used.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use thumbring_protocol::bus::Bus;

use crate::view::RingView;

const FOLLOW_EVERY: Duration = Duration::from_millis(500);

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
        // A connection of its own, since a command that fails takes the connection down with it.
        let checker = bus.separate();
        loop {
            let routes = view.routes().ok();
            let ours = routes.as_ref().map(|routes| routes.state());
            let result = match bus.exchange_ring(ours).await {
                Ok(Some(newer)) => {
                    view.adopt(newer).await;
                    Ok(())
                }
                Ok(None) => checker.check().await,
                Err(error) => Err(error),
            };
            self.note(result.err().map(|error| error.cause().to_owned()));
            tokio::time::sleep(FOLLOW_EVERY).await;
        }
    }

    /// Logs a problem only when it begins, changes or ends.
    fn note(&self, problem: Option<String>) {
        let before = std::mem::replace(&mut *self.problem.lock(), problem.clone());
        match (before, problem) {
            (Some(_), None) => tracing::info!("Redis is back"),
            (before, Some(now)) if before.as_ref() != Some(&now) => {
                tracing::warn!("Redis: {now}; carrying on without it");
            }
            _ => {}
        }
    }
}
