//! A connection to Redis that is made again after any failure, and fails at once in between.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use redis::aio::MultiplexedConnection;
use redis::{AsyncConnectionConfig, Client, ConnectionAddr, ConnectionInfo, RedisResult};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::Error;
use crate::config::RedisConfig;
use crate::metrics::REDIS_ERRORS;

const CONNECT_TIMEOUT: Duration = Duration::from_millis(750);
const RETRY_AFTER: Duration = Duration::from_millis(200);

pub(super) struct Link {
    config: RedisConfig,
    response_timeout: Duration,
    state: Mutex<State>,
    up: AtomicBool,
}

enum State {
    Unused,
    Open(MultiplexedConnection),
    Failed(Instant, Error),
}

impl Link {
    pub fn new(config: RedisConfig, response_timeout: Duration) -> Self {
        Self {
            config,
            response_timeout,
            state: Mutex::new(State::Unused),
            up: AtomicBool::new(true),
        }
    }

    pub fn config(&self) -> &RedisConfig {
        &self.config
    }

    /// Whether the last command went through.
    pub fn is_up(&self) -> bool {
        self.up.load(Ordering::Relaxed)
    }

    /// Runs commands. Any error drops the connection: after a timeout its state is unknown, and
    /// after `READONLY` the master is elsewhere. A command that timed out may still have run.
    pub async fn run<T, F>(&self, run: impl FnOnce(MultiplexedConnection) -> F) -> Result<T, Error>
    where
        F: Future<Output = RedisResult<T>>,
    {
        let result = run(self.connection().await?).await.map_err(Error::from);
        self.up.store(result.is_ok(), Ordering::Relaxed);
        if let Err(error) = &result {
            REDIS_ERRORS.inc();
            *self.state.lock().await = State::Failed(Instant::now(), error.clone());
        }
        result
    }

    async fn connection(&self) -> Result<MultiplexedConnection, Error> {
        let mut state = self.state.lock().await;
        match &*state {
            State::Open(connection) => return Ok(connection.clone()),
            State::Failed(at, error) if at.elapsed() < RETRY_AFTER => return Err(error.clone()),
            _ => {}
        }
        let result = self.connect().await;
        *state = match &result {
            Ok(connection) => State::Open(connection.clone()),
            Err(error) => {
                REDIS_ERRORS.inc();
                self.up.store(false, Ordering::Relaxed);
                State::Failed(Instant::now(), error.clone())
            }
        };
        result
    }

    async fn connect(&self) -> Result<MultiplexedConnection, Error> {
        let server = self.config.server.clone();
        let Some((master, sentinels)) = &self.config.sentinel else {
            return self.open(server).await;
        };
        let mut failure = Error(format!("no Sentinel knows the master {master}"));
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
