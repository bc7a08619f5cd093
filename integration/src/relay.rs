//! A relay that can break the link of one caller and leave the others alone.
//!
//! Callers of a node are told apart by the `User-Agent` of a connection's first request. A fault
//! applies to open connections as well as new ones.

use std::collections::HashMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use thumbring_protocol::net::{Listener, Network, Stream, Tcp};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, split};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

use crate::port::Port;

const CHUNK: usize = 64 * 1024;
const PACKET: usize = 1500;

/// What is wrong with a link.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Fault {
    /// Connections are closed at once.
    Refuse,
    /// Nothing passes. What was sent arrives once the link heals, as with TCP after a partition.
    BlackHole,
    /// Requests pass; replies are held until the link heals.
    HoldReplies,
    /// Each piece of a reply is this late.
    Delay(Duration),
    /// Each connection is closed after this many more bytes of replies.
    CutAfter(usize),
    /// As with a wrong MTU: a connection stalls at its first piece that is larger than a packet.
    DropLarge,
}

/// Faults by user agent. `None` stands for every caller without a fault of its own.
type Faults = HashMap<Option<String>, Fault>;

/// A listening relay. Dropping it closes all its connections.
#[derive(Debug)]
pub struct Relay {
    port: Port,
    faults: watch::Sender<Faults>,
    replied: Arc<AtomicUsize>,
    task: JoinHandle<()>,
}

impl Relay {
    /// A relay to an HTTP server, which can tell callers apart.
    pub(crate) fn for_http(network: Arc<dyn Network>, target: SocketAddr) -> Self {
        Self::start(network, target, true)
    }

    /// A relay to any server, which treats all callers alike.
    pub fn for_tcp(target: SocketAddr) -> Self {
        Self::start(Arc::new(Tcp), target, false)
    }

    fn start(network: Arc<dyn Network>, target: SocketAddr, http: bool) -> Self {
        let port = Port::reserve();
        let listener = network.listen(&port.address().to_string()).expect("listen");
        let (faults, watched) = watch::channel(Faults::new());
        let replied = Arc::default();
        let link = Link {
            network,
            faults: watched,
            caller: None,
            replied: Arc::clone(&replied),
        };
        Self {
            port,
            faults,
            replied,
            task: tokio::spawn(serve(listener, target, http, link)),
        }
    }

    /// Where callers connect.
    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    /// How many bytes the server has sent in pieces that were not plain text. That leaves out
    /// probes and digests, which grow with the time that a test takes.
    pub fn binary_bytes_replied(&self) -> usize {
        self.replied.load(Ordering::Relaxed)
    }

    /// Sets or clears the fault for one user agent, or with `None` for all others.
    pub fn set(&self, caller: Option<&str>, fault: Option<Fault>) {
        let caller = caller.map(str::to_owned);
        self.faults.send_modify(|faults| {
            match fault {
                Some(fault) => faults.insert(caller, fault),
                None => faults.remove(&caller),
            };
        });
    }

    /// Clears every fault.
    pub fn heal(&self) {
        self.faults.send_modify(Faults::clear);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn serve(mut listener: Box<dyn Listener>, target: SocketAddr, http: bool, link: Link) {
    let mut connections = JoinSet::new();
    loop {
        let caller = listener.accept().await.expect("accept at the relay");
        connections.spawn(relay(caller, target, http, link.clone()));
        while connections.try_join_next().is_some() {}
    }
}

async fn relay(
    mut caller: Box<dyn Stream>,
    target: SocketAddr,
    http: bool,
    mut link: Link,
) -> io::Result<()> {
    let head = if http {
        read_head(&mut caller).await?
    } else {
        Vec::new()
    };
    link.caller = user_agent(&head);
    if link.wait_for(|_| true).await? == Some(Fault::Refuse) {
        return Ok(());
    }
    let (from_target, to_target) = split(link.network.connect(&target.to_string()).await?);
    let (from_caller, to_caller) = split(caller);
    let requests = link
        .clone()
        .pass_requests(head.as_slice().chain(from_caller), to_target);
    let replies = link.clone().pass_replies(from_target, to_caller);
    tokio::select! {
        biased;
        refused = link.wait_for(|fault| fault == Some(Fault::Refuse)) => refused.map(drop),
        Err(error) = requests => Err(error),
        ended = replies => ended,
    }
}

/// One connection's view of the faults.
#[derive(Clone)]
struct Link {
    network: Arc<dyn Network>,
    faults: watch::Receiver<Faults>,
    caller: Option<String>,
    replied: Arc<AtomicUsize>,
}

impl Link {
    async fn wait_for(
        &mut self,
        wanted: impl Fn(Option<Fault>) -> bool,
    ) -> io::Result<Option<Fault>> {
        let mine = |faults: &Faults| faults.get(&self.caller).or(faults.get(&None)).copied();
        let faults = self.faults.wait_for(|faults| wanted(mine(faults))).await;
        faults.map(|faults| mine(&faults)).map_err(io::Error::other)
    }

    async fn pass_requests(
        mut self,
        mut from: impl AsyncRead + Unpin,
        mut to: impl AsyncWrite + Unpin,
    ) -> io::Result<()> {
        let mut chunk = vec![0; CHUNK];
        loop {
            let length = from.read(&mut chunk).await?;
            self.wait_for(|fault| fault != Some(Fault::BlackHole) && fits(fault, length))
                .await?;
            if length == 0 {
                return to.shutdown().await;
            }
            to.write_all(&chunk[..length]).await?;
        }
    }

    async fn pass_replies(
        mut self,
        mut from: impl AsyncRead + Unpin,
        mut to: impl AsyncWrite + Unpin,
    ) -> io::Result<()> {
        let mut chunk = vec![0; CHUNK];
        let mut counted = 0;
        loop {
            let length = from.read(&mut chunk).await?;
            if !chunk[..length].is_ascii() {
                self.replied.fetch_add(length, Ordering::Relaxed);
            }
            let open = |fault| {
                !matches!(fault, Some(Fault::BlackHole | Fault::HoldReplies)) && fits(fault, length)
            };
            match self.wait_for(open).await? {
                _ if length == 0 => return Ok(()),
                Some(Fault::CutAfter(limit)) if counted + length > limit => {
                    return to.write_all(&chunk[..limit.saturating_sub(counted)]).await;
                }
                Some(Fault::CutAfter(_)) => counted += length,
                Some(Fault::Delay(delay)) => tokio::time::sleep(delay).await,
                _ => counted = 0,
            }
            to.write_all(&chunk[..length]).await?;
        }
    }
}

fn fits(fault: Option<Fault>, length: usize) -> bool {
    fault != Some(Fault::DropLarge) || length <= PACKET
}

async fn read_head(caller: &mut Box<dyn Stream>) -> io::Result<Vec<u8>> {
    let mut head = Vec::with_capacity(1024);
    while !head.windows(4).any(|window| window == b"\r\n\r\n") {
        if head.len() > CHUNK || caller.read_buf(&mut head).await? == 0 {
            return Err(io::ErrorKind::InvalidData.into());
        }
    }
    Ok(head)
}

fn user_agent(head: &[u8]) -> Option<String> {
    String::from_utf8_lossy(head).lines().find_map(|line| {
        let (name, value) = line.split_once(':')?;
        name.eq_ignore_ascii_case("user-agent")
            .then(|| value.trim().to_owned())
    })
}
