//! The public listener, on which every path is a key.

mod describe;
mod get;
mod put;
mod spool;

use std::io;
use std::sync::Arc;

use http::Method;
use thumbring_ring::Key;

use crate::access_log::AccessLog;
use crate::cluster::Cluster;
use crate::config::ProxyConfig;
use crate::http::exchange::Exchange;
use crate::http::refusal::Refusal;
use crate::http::server::Handler;
use crate::metrics::METRICS;

pub struct Public {
    config: Arc<ProxyConfig>,
    cluster: Arc<Cluster>,
    log: AccessLog,
}

impl Public {
    pub fn new(config: Arc<ProxyConfig>, cluster: Arc<Cluster>) -> io::Result<Self> {
        Ok(Self {
            log: AccessLog::open(&config.access_log)?,
            config,
            cluster,
        })
    }

    pub fn log(&self) -> AccessLog {
        self.log.clone()
    }

    async fn route(&self, exchange: &mut Exchange) -> Result<(), Refusal> {
        let key = Key::from_path(exchange.target().0)?;
        match *exchange.method() {
            Method::GET | Method::HEAD => self.get(exchange, &key).await,
            // Boxed, so that a read does not pay to move their larger state about.
            Method::PUT => Box::pin(self.put(exchange, &key)).await,
            Method::DELETE => Box::pin(self.delete(exchange, &key)).await,
            _ => Err(Refusal::method("GET, HEAD, PUT, DELETE")),
        }
    }
}

impl Handler for Public {
    async fn handle(&self, exchange: &mut Exchange) {
        if let Err(refusal) = self.route(exchange).await {
            exchange.refuse(refusal).await;
        }
        METRICS.count_request(exchange.method(), exchange.status());
        self.log.record(exchange);
    }
}
