//! Byte streams between processes. The node client and a node's server both run over a [`Network`].

use std::fmt::Debug;
use std::io;

use async_trait::async_trait;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpStream};

use crate::listen;

/// One connection. It may hold back what is written until it is flushed, as TLS does.
pub trait Stream: AsyncRead + AsyncWrite + Debug + Send + Sync + Unpin {}

impl<T: AsyncRead + AsyncWrite + Debug + Send + Sync + Unpin> Stream for T {}

/// Opens connections and listeners. Every address is written `host:port`.
#[async_trait]
pub trait Network: Debug + Send + Sync {
    /// Sets no time limit. The caller drops the future to give up.
    async fn connect(&self, address: &str) -> io::Result<Box<dyn Stream>>;

    /// Port 0 picks a free port. Dropping the listener frees its address.
    fn listen(&self, address: &str) -> io::Result<Box<dyn Listener>>;
}

#[async_trait]
pub trait Listener: Debug + Send {
    /// Safe to cancel.
    async fn accept(&mut self) -> io::Result<Box<dyn Stream>>;

    /// The address that it listens on, with the port that was picked for port 0.
    fn address(&self) -> io::Result<String>;
}

/// The real network. Nagle's algorithm is off on every connection.
#[derive(Debug, Clone, Copy, Default)]
pub struct Tcp;

#[async_trait]
impl Network for Tcp {
    /// Resolves the name anew each time, so that a node may move.
    async fn connect(&self, address: &str) -> io::Result<Box<dyn Stream>> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(Box::new(stream))
    }

    fn listen(&self, address: &str) -> io::Result<Box<dyn Listener>> {
        Ok(Box::new(Port(listen::bind(address)?)))
    }
}

#[derive(Debug)]
struct Port(TcpListener);

#[async_trait]
impl Listener for Port {
    async fn accept(&mut self) -> io::Result<Box<dyn Stream>> {
        let (stream, _) = self.0.accept().await?;
        // A failure means that the caller has gone already, which the first read will show.
        let _ = stream.set_nodelay(true);
        Ok(Box::new(stream))
    }

    fn address(&self) -> io::Result<String> {
        Ok(self.0.local_addr()?.to_string())
    }
}
