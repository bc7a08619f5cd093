//! What a node or a proxy gets from the machine that it runs on.

use std::sync::Arc;

use crate::bus::{Broker, Bus, Redis};
use crate::config::RedisConfig;
use crate::metrics::Registry;
use crate::net::{Network, Tcp};
use crate::time::{SystemClock, WallClock};

/// One process's clock, network, message broker and metrics.
///
/// A node or a proxy reaches the outside world only through its host and its disk. Tests give each
/// one a host of its own, and so run a whole cluster in one process.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Host {
    pub clock: Arc<dyn WallClock>,
    pub network: Arc<dyn Network>,
    pub broker: Arc<dyn Broker>,
    pub metrics: Registry,
}

impl Host {
    /// A host with an empty registry of metrics.
    pub fn new(
        clock: Arc<dyn WallClock>,
        network: Arc<dyn Network>,
        broker: Arc<dyn Broker>,
    ) -> Self {
        Self {
            clock,
            network,
            broker,
            metrics: Registry::default(),
        }
    }

    /// This machine: its wall clock, TCP, Redis, and the process-wide registry.
    pub fn system() -> Self {
        Self {
            clock: Arc::new(SystemClock),
            network: Arc::new(Tcp),
            broker: Arc::new(Redis),
            metrics: Registry::process().clone(),
        }
    }

    /// A cluster's streams on this host's broker. The bus connects on first use.
    pub fn bus(&self, cluster: &str, config: &RedisConfig) -> Bus {
        let broker = Arc::clone(&self.broker);
        Bus::over(broker, cluster, config, self.metrics.redis_errors())
    }
}
