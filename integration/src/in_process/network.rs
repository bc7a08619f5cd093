//! A network whose connections are pipes in memory.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};

use async_trait::async_trait;
use parking_lot::Mutex;
use thumbring_protocol::net::{Listener, Network, Stream};
use tokio::io::DuplexStream;
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};

/// A writer waits once this much is unread, as it does when a socket's buffers are full.
const BUFFER_BYTES: usize = 256 * 1024;
const FIRST_PICKED_PORT: u16 = 49152;

/// Every process of a test shares one. Addresses are compared as text, and no name is resolved.
#[derive(Debug, Default)]
pub struct MemoryNetwork {
    /// An address is free again once its sender is closed, which dropping the listener does.
    listeners: Mutex<BTreeMap<String, UnboundedSender<DuplexStream>>>,
}

#[async_trait]
impl Network for MemoryNetwork {
    async fn connect(&self, address: &str) -> io::Result<Box<dyn Stream>> {
        let (ours, theirs) = tokio::io::duplex(BUFFER_BYTES);
        match self.listeners.lock().get(address) {
            Some(listener) if listener.send(theirs).is_ok() => Ok(Box::new(ours)),
            _ => Err(ErrorKind::ConnectionRefused.into()),
        }
    }

    fn listen(&self, address: &str) -> io::Result<Box<dyn Listener>> {
        let mut listeners = self.listeners.lock();
        listeners.retain(|_, listener| !listener.is_closed());
        let is_free = |address: &String| !listeners.contains_key(address);
        let address = match address.strip_suffix(":0") {
            Some(host) => (FIRST_PICKED_PORT..=u16::MAX)
                .map(|port| format!("{host}:{port}"))
                .find(is_free),
            None => Some(address.to_owned()).filter(is_free),
        };
        let address = address.ok_or(ErrorKind::AddrInUse)?;
        let (sender, waiting) = mpsc::unbounded_channel();
        listeners.insert(address.clone(), sender);
        Ok(Box::new(MemoryListener { address, waiting }))
    }
}

#[derive(Debug)]
struct MemoryListener {
    address: String,
    waiting: UnboundedReceiver<DuplexStream>,
}

#[async_trait]
impl Listener for MemoryListener {
    async fn accept(&mut self) -> io::Result<Box<dyn Stream>> {
        let stream = self.waiting.recv().await.ok_or(ErrorKind::NetworkDown)?;
        Ok(Box::new(stream))
    }

    fn address(&self) -> io::Result<String> {
        Ok(self.address.clone())
    }
}
