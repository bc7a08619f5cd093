//! A pooled client for one node, used by proxies and by other nodes.
//!
//! Every request is safe to repeat, and safe to cancel by dropping it. Calls on files set no time
//! limit, since only the caller can tell a frozen node from a large file.
//!
//! - `files`: reads, writes and confirmations, and whether each takes a link or HTTP
//! - `source`: a body that is produced as it is sent
//! - `links` and `link`: the shared connections that carry small requests as frames
//! - `http`, `pool` and `connection`: one request at a time on each connection. Large files and JSON
//!   calls go this way, so a probe never waits behind traffic.

mod connection;
mod files;
mod http;
mod link;
mod links;
mod pool;
mod source;

use std::fmt::{Display, Write};
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering};
use std::time::Duration;

use bytes::Bytes;
use thumbring_config::Secret;
use thumbring_ring::{Member, NodeId, Record, Version};
use tokio::time::timeout;

pub use crate::api::CHUNK_BYTES;
use crate::api::{ANY_EPOCH, Call, MAX_MESSAGE_BYTES, Probe, header};
use crate::clock::ClusterTime;
use crate::condition::{Report, extended};
use crate::net::{Network, Tcp};
pub use crate::put::{Announce, AnnounceMode, Precondition, PutOptions, Stored};
use connection::{Connection, Head};
use link::Dialer;
use links::Links;
use pool::Pool;
use source::SourceFailed;
pub use source::{Content, Payload, Source, SourceReader};

// A released name.
#[doc(hidden)]
pub use Precondition as Judged;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("unreachable: {0}")]
    Unreachable(#[from] io::Error),
    #[error("no answer in time")]
    Timeout,
    /// The node has this epoch. Whichever side is behind must learn the ring and try again.
    #[error("it has ring epoch {0}")]
    Epoch(u64),
    #[error("its disk is full")]
    Full,
    /// The address belongs to another node or cluster, or the secret is wrong.
    #[error("{0}")]
    Stranger(String),
    #[error("{0}")]
    Refused(String),
}

impl From<tokio::time::error::Elapsed> for Error {
    fn from(_: tokio::time::error::Elapsed) -> Self {
        Self::Timeout
    }
}

impl Error {
    /// Whether the node as a whole is out of reach, rather than unable to do this one thing.
    pub fn is_absence(&self) -> bool {
        matches!(
            self,
            Self::Unreachable(_) | Self::Timeout | Self::Stranger(_)
        )
    }
}

/// Who is calling.
#[derive(Debug, Clone)]
pub struct Caller {
    pub cluster: String,
    pub secret: Secret,
    pub user_agent: String,
}

/// Clones share one pool of connections.
#[derive(Debug, Clone)]
pub struct NodeClient(Arc<Inner>);

#[derive(Debug)]
struct Inner {
    id: NodeId,
    common_headers: String,
    pool: Pool,
    links: Links,
    /// How many of the latest reads in a row were too large for a link.
    large_reads: AtomicU8,
    message_bytes: AtomicU64,
}

/// A node's answer to a read.
#[derive(Debug)]
pub struct Fetched {
    /// `None` if it has nothing. An expired file comes as a tombstone.
    pub record: Option<Record>,
    pub body: Body,
    /// The node's copy is stale: it knows of a later version, or has lost its copy.
    pub doubt: bool,
    /// The node as a whole is not caught up.
    pub behind: bool,
    /// With no record, the node's garbage-collection watermark.
    pub horizon: Option<Version>,
}

/// A reply's body. Its connection returns to the pool once all of it is read.
#[derive(Debug)]
pub struct Body {
    /// With the client whose pool it is from.
    connection: Option<(Connection, NodeClient)>,
    left: u64,
    /// All of a body that came in a frame.
    received: Bytes,
}

struct Request {
    text: String,
    wants_body: bool,
}

impl Request {
    fn header(mut self, name: &str, value: impl Display) -> Self {
        // Writing to a string cannot fail.
        let _ = write!(self.text, "{name}: {value}\r\n");
        self
    }

    fn maybe(self, name: &str, value: Option<impl Display>) -> Self {
        value
            .into_iter()
            .fold(self, |request, value| request.header(name, value))
    }
}

impl NodeClient {
    /// A client over TCP.
    pub fn new(caller: &Caller, node: &Member) -> Self {
        let network: Arc<dyn Network> = Arc::new(Tcp);
        Self::over(&network, caller, node)
    }

    /// Connects on first use.
    pub fn over(network: &Arc<dyn Network>, caller: &Caller, node: &Member) -> Self {
        let common_headers = format!(
            "host: {}\r\nuser-agent: {}\r\nauthorization: Bearer {}\r\n{}: {}/{}\r\n{}: {}\r\n",
            node.address,
            caller.user_agent,
            caller.secret.expose(),
            header::NODE,
            caller.cluster,
            node.id,
            header::API_VERSION,
            crate::api::VERSION
        );
        Self::with_pool(&node.id, common_headers, Pool::new(network, &node.address))
    }

    /// A client for the same node that shares no connection with this one.
    pub fn with_own_pool(&self) -> Self {
        Self::with_pool(
            &self.0.id,
            self.0.common_headers.clone(),
            self.0.pool.another(),
        )
    }

    fn with_pool(id: &NodeId, common_headers: String, pool: Pool) -> Self {
        let upgrade = format!(
            "GET {} HTTP/1.1\r\n{common_headers}{}: {ANY_EPOCH}\r\nconnection: upgrade\r\nupgrade: {}\r\n\r\n",
            crate::link::PATH,
            header::EPOCH,
            crate::link::PROTOCOL
        );
        let links = Links::new(Dialer {
            network: Arc::clone(pool.network()),
            address: pool.address().to_owned(),
            upgrade,
        });
        Self(Arc::new(Inner {
            id: id.clone(),
            common_headers,
            pool,
            links,
            large_reads: AtomicU8::new(0),
            message_bytes: AtomicU64::new(0),
        }))
    }

    pub fn id(&self) -> &NodeId {
        &self.0.id
    }

    pub fn address(&self) -> &str {
        self.0.pool.address()
    }

    pub fn reaches(&self, node: &Member) -> bool {
        self.0.id == node.id && self.address() == node.address
    }

    /// Bytes of JSON sent and received so far.
    pub fn message_bytes(&self) -> u64 {
        self.0.message_bytes.load(Ordering::Relaxed)
    }

    /// Closes every idle connection, and each link once its requests are answered. Call it when the
    /// node as a whole has been out of reach.
    pub fn disconnect(&self) {
        self.0.pool.clear();
        self.0.links.retire_all();
    }

    /// Sends a JSON request. `epoch` matters only to the calls that depend on placement.
    pub async fn call<C: Call>(
        &self,
        epoch: u64,
        call: &C,
        limit: Duration,
    ) -> Result<C::Reply, Error> {
        self.send_json(self.request("POST", C::PATH, epoch), call, limit)
            .await
    }

    /// Sends a probe, with the time by the cluster's clocks if it is known.
    pub async fn probe(&self, proxy: u32, time: Option<ClusterTime>) -> Result<Report, Error> {
        let request = self.request("POST", Probe::PATH, ANY_EPOCH);
        let request = request.maybe(header::CLUSTER_TIME, time);
        self.send_json(request, &extended(Probe(proxy)), Duration::MAX)
            .await
    }

    async fn send_json<C: Call>(
        &self,
        request: Request,
        call: &C,
        limit: Duration,
    ) -> Result<C::Reply, Error> {
        let malformed = |error| Error::Refused(format!("a malformed message: {error}"));
        let sent = Payload::Memory(serde_json::to_vec(call).map_err(malformed)?.into());
        let exchange = async {
            let (head, body) = self.send(request, Content::Payload(&sent)).await?;
            match head.status {
                200 => body.whole(MAX_MESSAGE_BYTES).await,
                _ => Err(refusal(&head, body).await),
            }
        };
        let received = timeout(limit, exchange).await??;
        let bytes = sent.length() + received.len() as u64;
        self.0.message_bytes.fetch_add(bytes, Ordering::Relaxed);
        serde_json::from_slice(&received).map_err(malformed)
    }

    fn request(&self, method: &str, path: impl Display, epoch: u64) -> Request {
        let mut text = String::with_capacity(512);
        let _ = write!(
            text,
            "{method} {path} HTTP/1.1\r\n{}",
            self.0.common_headers
        );
        let wants_body = method != "HEAD";
        Request { text, wants_body }.header(header::EPOCH, epoch)
    }

    async fn send(&self, request: Request, content: Content<'_>) -> Result<(Head, Body), Error> {
        let length = Some(content.length()).filter(|&length| length > 0);
        let mut request = request.maybe("content-length", length);
        request.text.push_str("\r\n");
        let text = request.text.as_bytes();
        let exchanged = self.0.pool.exchange(text, content).await;
        let (head, connection) = exchanged.map_err(|error| match error {
            _ if SourceFailed::is_cause_of(&error) => Error::Refused(error.to_string()),
            _ => Error::Unreachable(error),
        })?;
        let mut body = Body {
            connection: Some((connection, self.clone())),
            left: if request.wants_body { head.length } else { 0 },
            received: Bytes::new(),
        };
        body.release_if_read();
        Ok((head, body))
    }
}

impl Body {
    /// Bytes not yet read.
    pub fn left(&self) -> u64 {
        self.left
    }

    /// The next [`CHUNK_BYTES`], or all that is left. Empty at the end. Safe to cancel.
    pub async fn chunk(&mut self) -> Result<Bytes, Error> {
        self.take(self.left.min(CHUNK_BYTES as u64) as usize).await
    }

    async fn whole(mut self, limit: usize) -> Result<Bytes, Error> {
        match usize::try_from(self.left) {
            Ok(length) if length <= limit => self.take(length).await,
            _ => Err(Error::Refused("its reply is too large".into())),
        }
    }

    async fn take(&mut self, length: usize) -> Result<Bytes, Error> {
        let Some((connection, _)) = &mut self.connection else {
            self.left = 0;
            return Ok(std::mem::take(&mut self.received));
        };
        let bytes = connection.take(length).await?;
        self.left -= length as u64;
        self.release_if_read();
        Ok(bytes)
    }

    fn release_if_read(&mut self) {
        if let Some((connection, client)) = self.connection.take_if(|_| self.left == 0) {
            client.0.pool.release(connection);
        }
    }
}

/// The error that a reply with an unexpected status stands for.
async fn refusal(head: &Head, body: Body) -> Error {
    let text = body.whole(4096).await.unwrap_or_default();
    let epoch = head.get(header::EPOCH).and_then(|epoch| epoch.parse().ok());
    error_of(head.status, epoch, &String::from_utf8_lossy(&text))
}

fn error_of(status: u16, epoch: Option<u64>, text: &str) -> Error {
    let text = match text.lines().next() {
        Some(line) => line.replace(char::is_control, " "),
        None => format!("status {status}"),
    };
    match (status, epoch) {
        (409, Some(epoch)) => Error::Epoch(epoch),
        (401 | 421, _) => Error::Stranger(text),
        (507, _) => Error::Full,
        _ => Error::Refused(text),
    }
}
