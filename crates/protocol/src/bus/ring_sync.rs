//! Keeping a process's ring state and the copy in Redis at the same epoch.

use std::time::Duration;

use thumbring_ring::RingState;

use super::{Bus, Error};

const EXCHANGE_EVERY: Duration = Duration::from_millis(500);

/// The steps of the loop in which a node or a proxy follows the ring, and watches Redis's health.
pub struct RingSync<'a> {
    bus: &'a Bus,
    /// The check has its own connection, since an operation that fails closes the connection.
    checker: Bus,
    logged: Option<String>,
}

impl<'a> RingSync<'a> {
    pub fn new(bus: &'a Bus) -> Self {
        Self {
            bus,
            checker: bus.separate(),
            logged: None,
        }
    }

    /// As [`Bus::exchange_ring`]. When there is no newer state to adopt, it also runs [`Bus::check`].
    /// From now on, the bus writes in the format of `ours`.
    pub async fn exchange(&self, ours: Option<&RingState>) -> Result<Option<RingState>, Error> {
        if let Some(ours) = ours {
            self.bus.set_cluster_format(ours.format);
        }
        let newer = self.bus.exchange_ring(ours).await?;
        if newer.is_none() {
            self.checker.check().await?;
        }
        Ok(newer)
    }

    /// Logs a problem if it has just begun, changed or ended. Then waits for the next exchange.
    pub async fn log_and_wait(&mut self, problem: Option<String>) {
        match &problem {
            _ if problem == self.logged => {}
            Some(problem) => tracing::warn!("{problem}; carrying on without it"),
            None => tracing::info!("Redis is back"),
        }
        self.logged = problem;
        tokio::time::sleep(EXCHANGE_EVERY).await;
    }
}
