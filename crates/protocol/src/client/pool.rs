//! The idle connections to one node, and which of them to close after a failure.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::connection::{Connection, Head};
use super::source::{Content, SourceFailed};
use crate::net::Network;

const MAX_IDLE_CONNECTIONS: usize = 256;

#[derive(Debug)]
pub(super) struct Pool {
    network: Arc<dyn Network>,
    address: String,
    /// The most recently used is last, and is reused first.
    idle: Mutex<Vec<Connection>>,
    breaks: AtomicU64,
}

impl Pool {
    pub fn new(network: &Arc<dyn Network>, address: &str) -> Self {
        Self {
            network: Arc::clone(network),
            address: address.to_owned(),
            idle: Mutex::default(),
            breaks: AtomicU64::new(0),
        }
    }

    /// An empty pool for the same node.
    pub fn another(&self) -> Self {
        Self::new(&self.network, &self.address)
    }

    pub fn network(&self) -> &Arc<dyn Network> {
        &self.network
    }

    /// How many times an idle connection has turned out to be dead.
    pub fn breaks(&self) -> u64 {
        self.breaks.load(Ordering::Relaxed)
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    /// Sends a request, and returns its reply's head with the connection that has the body.
    ///
    /// An idle connection may have died in a restart of the node, or of a timeout. So when one
    /// fails, the request goes once more on a new connection, and only that failure is reported.
    pub async fn exchange(
        &self,
        head: &[u8],
        content: Content<'_>,
    ) -> io::Result<(Head, Connection)> {
        let idle = self.idle.lock().pop();
        if let Some(mut connection) = idle {
            match connection.exchange(head, content).await {
                Ok(reply) => return Ok((reply, connection)),
                Err(error) if SourceFailed::is_cause_of(&error) => return Err(error),
                Err(error) => self.close_suspects(&error),
            }
        }
        let mut connection = Box::pin(Connection::open(&*self.network, &self.address)).await?;
        Ok((connection.exchange(head, content).await?, connection))
    }

    /// Takes back a connection whose reply has been read to its end.
    pub fn release(&self, connection: Connection) {
        if let Some(connection) = connection.into_idle() {
            let mut idle = self.idle.lock();
            if idle.len() < MAX_IDLE_CONNECTIONS {
                idle.push(connection);
            }
        }
    }

    pub fn clear(&self) {
        self.idle.lock().clear();
    }

    /// After one connection has failed, closes the idle ones that are likely to fail too.
    fn close_suspects(&self, error: &io::Error) {
        self.breaks.fetch_add(1, Ordering::Relaxed);
        match error.kind() {
            // The route is broken, and each of the others would wait as long to find that out.
            ErrorKind::TimedOut
            | ErrorKind::HostUnreachable
            | ErrorKind::NetworkUnreachable
            | ErrorKind::NetworkDown => self.clear(),
            _ => self.idle.lock().retain_mut(Connection::seems_open),
        }
    }
}
