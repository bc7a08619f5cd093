//! The node client, against a scripted node on a network in memory.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use async_trait::async_trait;
use futures_util::future::join_all;
use parking_lot::Mutex;
use thumbring_config::{Secret, Setting};
use thumbring_protocol::api::{ANY_EPOCH, CatchUp};
use thumbring_protocol::client::{Announce, Caller, Error, NodeClient, Payload, Stored};
use thumbring_protocol::net::{Listener, Network, Stream};
use thumbring_ring::{Key, Layout, Record, Version};
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::io::{BufReader, BufWriter, DuplexStream, ReadBuf};
use tokio::task::JoinSet;
use tokio::time::timeout;

const PATIENCE: Duration = Duration::from_secs(10);
/// An answer to every request of these tests. The last header is one of some later release.
const REPLY: &str = "HTTP/1.1 200 OK\r\ncontent-length: 1\r\n\
                     thumbring-held: 0000000000000000-00000000\r\n\
                     thumbring-held-attributes: later\r\n\r\n7";

/// One node. Each connection to it holds back what is written until a flush, as TLS does.
#[derive(Debug, Default)]
struct FakeNode(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    servers: JoinSet<io::Result<()>>,
    /// How many connections have been made. Each one's number is how many came before it.
    made: usize,
    /// The first `.0` connections fail with this error, but only once they are written to.
    doomed: Option<(usize, ErrorKind)>,
    /// The next write fails, on whichever connection it is.
    resets_once: bool,
    failed_writes: usize,
}

#[async_trait]
impl Network for FakeNode {
    async fn connect(&self, _: &str) -> io::Result<Box<dyn Stream>> {
        let (pipe, theirs) = tokio::io::duplex(4096);
        let mut state = self.0.lock();
        state.servers.spawn(serve(theirs));
        state.made += 1;
        let (number, state) = (state.made - 1, Arc::clone(&self.0));
        Ok(Box::new(BufWriter::new(Faulty {
            pipe,
            number,
            state,
        })))
    }

    fn listen(&self, _: &str) -> io::Result<Box<dyn Listener>> {
        Err(ErrorKind::Unsupported.into())
    }
}

async fn serve(stream: DuplexStream) -> io::Result<()> {
    let (mut stream, mut length) = (BufReader::new(stream), 0);
    loop {
        let mut line = String::new();
        if stream.read_line(&mut line).await? == 0 {
            return Ok(());
        } else if let Some(value) = line.strip_prefix("content-length:") {
            length = value.trim().parse().unwrap();
        } else if line == "\r\n" {
            let mut body = vec![0; std::mem::take(&mut length)];
            stream.read_exact(&mut body).await?;
            stream.write_all(REPLY.as_bytes()).await?;
        }
    }
}

#[derive(Debug)]
struct Faulty {
    pipe: DuplexStream,
    number: usize,
    state: Arc<Mutex<State>>,
}

impl AsyncRead for Faulty {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.pipe).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Faulty {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        let mut state = this.state.lock();
        let doomed = state.doomed;
        let written = match doomed {
            Some((count, error)) if this.number < count => Poll::Ready(Err(error.into())),
            _ if std::mem::take(&mut state.resets_once) => {
                Poll::Ready(Err(ErrorKind::ConnectionReset.into()))
            }
            _ => Pin::new(&mut this.pipe).poll_write(cx, bytes),
        };
        state.failed_writes += usize::from(matches!(written, Poll::Ready(Err(_))));
        written
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

fn start() -> (NodeClient, Arc<Mutex<State>>) {
    let caller = Caller {
        cluster: "thumbs".into(),
        secret: Secret::parse("made-up").unwrap(),
        user_agent: "test".into(),
    };
    let state = Arc::default();
    let network: Arc<dyn Network> = Arc::new(FakeNode(Arc::clone(&state)));
    (
        NodeClient::over(&network, &caller, &Layout::of(&["a"]).nodes[0]),
        state,
    )
}

/// Makes this many calls at once, each of which needs a connection. All must succeed.
async fn call(client: &NodeClient, count: usize) {
    let calls = (0..count).map(|_| client.call(ANY_EPOCH, &CatchUp, PATIENCE));
    let replies: Result<Vec<_>, Error> = join_all(calls).await.into_iter().collect();
    assert_eq!(replies.unwrap(), vec![7; count]);
}

#[tokio::test]
async fn every_kind_of_request_is_flushed() {
    let (client, _) = start();
    let file = Arc::new(tempfile::tempfile().unwrap());
    file.set_len(100).unwrap();
    let (key, record) = (
        Key::public(b"cat.png"),
        Record::tombstone(Version::default(), 0),
    );
    for payload in [
        Payload::EMPTY,
        Payload::Memory("meow".into()),
        Payload::Spooled { file, length: 100 },
    ] {
        let put = client.put(1, (&key, &record, &payload), Announce::No, None, None);
        let stored = timeout(PATIENCE, put).await.expect("the request hangs");
        assert!(matches!(stored, Ok(Stored::Held { .. })), "{stored:?}");
    }
}

#[tokio::test]
async fn one_broken_connection_costs_only_itself() {
    let (client, node) = start();
    call(&client, 8).await;
    node.lock().resets_once = true;
    call(&client, 1).await;
    call(&client, 8).await;
    assert_eq!(node.lock().made, 9);
}

#[tokio::test]
async fn a_restarted_node_fails_no_request_and_only_one_dead_connection_is_tried() {
    let (client, node) = start();
    call(&client, 8).await;
    let mut servers = std::mem::take(&mut node.lock().servers);
    servers.shutdown().await;
    call(&client, 8).await;
    assert_eq!(node.lock().failed_writes, 1);
}

#[tokio::test]
async fn a_machine_that_restarted_without_closing_its_connections_fails_no_request() {
    let (client, node) = start();
    call(&client, 8).await;
    node.lock().doomed = Some((8, ErrorKind::ConnectionReset));
    call(&client, 1).await;
    call(&client, 8).await;
}

#[tokio::test]
async fn a_broken_route_closes_every_idle_connection() {
    let (client, node) = start();
    call(&client, 8).await;
    node.lock().doomed = Some((8, ErrorKind::TimedOut));
    call(&client, 8).await;
    assert_eq!(node.lock().failed_writes, 1);
}
