//! The real [`Broker`]: Redis, reached directly or through Sentinel.

mod commands;
mod errors;
mod scripts;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo};

use super::broker::{Broker, BrokerConnection, Error};
use crate::config::RedisConfig;
use commands::RedisConnection;

const CONNECT_TIMEOUT: Duration = Duration::from_millis(750);

/// The real broker.
#[derive(Debug, Clone, Copy, Default)]
pub struct Redis;

#[async_trait]
impl Broker for Redis {
    async fn connect(
        &self,
        config: &RedisConfig,
        response_timeout: Duration,
    ) -> Result<Arc<dyn BrokerConnection>, Error> {
        let connector = Connector {
            config,
            response_timeout,
        };
        Ok(Arc::new(RedisConnection(connector.open_master().await?)))
    }
}

struct Connector<'a> {
    config: &'a RedisConfig,
    response_timeout: Duration,
}

impl Connector<'_> {
    async fn open_master(&self) -> Result<MultiplexedConnection, Error> {
        let server = self.config.server.clone();
        let Some((master, sentinels)) = &self.config.sentinel else {
            return self.open(server).await;
        };
        let mut failure = Error::new(format!("no Sentinel knows the master {master}"));
        for sentinel in sentinels {
            let found = async {
                let mut ask = redis::cmd("SENTINEL");
                ask.arg("get-master-addr-by-name").arg(master);
                let mut sentinel = self.open(sentinel.clone()).await?;
                let address: Option<(String, u16)> = ask.query_async(&mut sentinel).await?;
                let (host, port) = address.ok_or_else(|| failure.clone())?;
                let address = match server.addr() {
                    ConnectionAddr::TcpTls { insecure, .. } => ConnectionAddr::TcpTls {
                        host,
                        port,
                        insecure: *insecure,
                        tls_params: None,
                    },
                    _ => ConnectionAddr::Tcp(host, port),
                };
                self.open(server.clone().set_addr(address)).await
            };
            match found.await {
                Ok(connection) => return Ok(connection),
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    async fn open(&self, server: ConnectionInfo) -> Result<MultiplexedConnection, Error> {
        let client = match (server.addr(), &self.config.authority) {
            (ConnectionAddr::TcpTls { .. }, Some(pem)) => {
                let certificates = redis::TlsCertificates {
                    client_tls: None,
                    root_cert: Some(pem.clone()),
                };
                Client::build_with_tls(server, certificates)?
            }
            _ => Client::open(server)?,
        };
        let limits = AsyncConnectionConfig::new()
            .set_connection_timeout(Some(CONNECT_TIMEOUT))
            .set_response_timeout(Some(self.response_timeout));
        let connection = client.get_multiplexed_async_connection_with_config(&limits);
        Ok(connection.await?)
    }
}
