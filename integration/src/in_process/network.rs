//! A network whose connections are pipes in memory.
//!
//! Each write is a little late, by a random amount. Otherwise a request would take no time on a
//! paused clock, and so would never overlap with a timer or with another process's request.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;
use thumbring_protocol::net::{Listener, Network, Stream};
use tokio::io::{AsyncRead, AsyncWrite, DuplexStream, ReadBuf};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::time::{Sleep, sleep};

/// A writer waits once this much is unread, as it does when a socket's buffers are full.
const BUFFER_BYTES: usize = 256 * 1024;
const LONGEST_DELAY_MILLIS: u64 = 2;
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
            Some(listener) if listener.send(theirs).is_ok() => Ok(Pipe::boxed(ours)),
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
        Ok(Pipe::boxed(stream))
    }

    fn address(&self) -> io::Result<String> {
        Ok(self.address.clone())
    }
}

/// One end of a connection.
#[derive(Debug)]
struct Pipe {
    stream: DuplexStream,
    /// Set while a write is being held back.
    delay: Option<Pin<Box<Sleep>>>,
}

impl Pipe {
    fn boxed(stream: DuplexStream) -> Box<dyn Stream> {
        let delay = None;
        Box::new(Self { stream, delay })
    }
}

impl AsyncRead for Pipe {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

impl AsyncWrite for Pipe {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let random = || Duration::from_millis(fastrand::u64(..=LONGEST_DELAY_MILLIS));
        let delay = self.delay.get_or_insert_with(|| Box::pin(sleep(random())));
        ready!(delay.as_mut().poll(context));
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(context, slices));
        self.delay = None;
        Poll::Ready(written)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
