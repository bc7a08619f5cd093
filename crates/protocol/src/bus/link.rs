//! A connection to the broker that is made again after any failure, and fails at once in between.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use prometheus::IntCounter;
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::broker::{Broker, BrokerConnection, Error};
use crate::config::RedisConfig;

const RETRY_AFTER: Duration = Duration::from_millis(200);

/// An open connection, which every operation in progress shares.
pub(super) type Shared = Arc<dyn BrokerConnection>;

pub(super) struct Link {
    broker: Arc<dyn Broker>,
    config: RedisConfig,
    errors: IntCounter,
    response_timeout: Duration,
    state: Mutex<State>,
    up: AtomicBool,
}

enum State {
    Unused,
    Open(Shared),
    Failed(Instant, Error),
}

impl Link {
    pub fn new(
        broker: Arc<dyn Broker>,
        config: RedisConfig,
        errors: IntCounter,
        response_timeout: Duration,
    ) -> Self {
        Self {
            broker,
            config,
            errors,
            response_timeout,
            state: Mutex::new(State::Unused),
            up: AtomicBool::new(true),
        }
    }

    /// A link to the same server, with a connection of its own.
    pub fn another(&self, response_timeout: Duration) -> Self {
        let (broker, errors) = (Arc::clone(&self.broker), self.errors.clone());
        Self::new(broker, self.config.clone(), errors, response_timeout)
    }

    /// Whether the last operation succeeded.
    pub fn is_up(&self) -> bool {
        self.up.load(Ordering::Relaxed)
    }

    /// Runs operations. Any error drops the connection: after a timeout its state is unknown, and
    /// after `READONLY` the master is elsewhere. An operation that timed out may still have run.
    pub async fn run<T, F>(&self, run: impl FnOnce(Shared) -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Error>>,
    {
        let result = run(self.connection().await?).await;
        self.up.store(result.is_ok(), Ordering::Relaxed);
        if let Err(error) = &result {
            self.errors.inc();
            *self.state.lock().await = State::Failed(Instant::now(), error.clone());
        }
        result
    }

    async fn connection(&self) -> Result<Shared, Error> {
        let mut state = self.state.lock().await;
        match &*state {
            State::Open(connection) => return Ok(Arc::clone(connection)),
            State::Failed(at, error) if at.elapsed() < RETRY_AFTER => return Err(error.clone()),
            _ => {}
        }
        let result = self
            .broker
            .connect(&self.config, self.response_timeout)
            .await;
        *state = match &result {
            Ok(connection) => State::Open(Arc::clone(connection)),
            Err(error) => {
                self.errors.inc();
                self.up.store(false, Ordering::Relaxed);
                State::Failed(Instant::now(), error.clone())
            }
        };
        result
    }
}
