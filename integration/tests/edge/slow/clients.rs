//! A link whose speed a test sets, and clients that use it.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use h2::client::{ResponseFuture, SendRequest};
use h2::{PingPong, RecvStream, SendStream};
use http::{Request, Response};
use thumbring_integration::{PATIENCE, UPLOAD_TOKEN};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpSocket;
use tokio::net::tcp::OwnedReadHalf;
use tokio::task::JoinHandle;
use tokio::time::{Instant, Sleep, sleep, timeout};

use crate::certificates::Tls;

const TICKS_A_SECOND: usize = 50;
const TICK: Duration = Duration::from_millis(1000 / TICKS_A_SECOND as u64);
/// HTTP/2's own, with which a client holds the server back by flow control.
pub const SMALL_WINDOW: u32 = 65_535;
/// A browser's, with which the replies queue up in the proxy and in its kernel.
pub const LARGE_WINDOW: u32 = 15 << 20;

/// Bytes a second, for each connection that was opened with it.
#[derive(Clone)]
pub struct Speed(Arc<AtomicUsize>);

impl Speed {
    pub fn of(bytes: usize) -> Self {
        Self(Arc::new(bytes.into()))
    }

    pub fn unlimited() -> Self {
        Self::of(usize::MAX)
    }

    pub fn stop(&self) {
        self.0.store(0, Relaxed);
    }

    /// Spares a test the rest of a long transfer, once it has outlasted every time-out.
    pub async fn lift_after(&self, time: Duration) {
        sleep(time).await;
        self.0.store(usize::MAX, Relaxed);
    }

    pub async fn connect(&self, address: SocketAddr) -> impl AsyncRead + AsyncWrite + use<> {
        let socket = TcpSocket::new_v4().expect("a socket");
        // Loopback would otherwise deliver in lumps far larger than a slow link's.
        socket.set_recv_buffer_size(16 * 1024).expect("set it");
        let stream = socket.connect(address).await.expect("connect");
        stream.set_nodelay(true).expect("set TCP_NODELAY");
        let (from, to) = stream.into_split();
        let paced = Paced {
            from,
            speed: self.clone(),
            allowed: 0,
            tick: Box::pin(sleep(Duration::ZERO)),
        };
        tokio::io::join(paced, to)
    }
}

struct Paced {
    from: OwnedReadHalf,
    speed: Speed,
    allowed: usize,
    tick: Pin<Box<Sleep>>,
}

impl AsyncRead for Paced {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.allowed = self.allowed.min(self.speed.0.load(Relaxed));
        while self.allowed == 0 {
            ready!(self.tick.as_mut().poll(cx));
            self.tick.as_mut().reset(Instant::now() + TICK);
            self.allowed = self.speed.0.load(Relaxed) / TICKS_A_SECOND;
        }
        let most = self.allowed.min(buffer.remaining());
        let mut part = ReadBuf::new(buffer.initialize_unfilled_to(most));
        ready!(Pin::new(&mut self.from).poll_read(cx, &mut part))?;
        let read = part.filled().len();
        buffer.advance(read);
        self.allowed -= read;
        Poll::Ready(Ok(()))
    }
}

/// Asks over HTTP/1.1. The future gives as much of the body as came before the connection closed.
pub async fn get_http1(
    address: SocketAddr,
    speed: &Speed,
    target: &str,
) -> impl Future<Output = Vec<u8>> + use<> {
    let mut link = speed.connect(address).await;
    let request = format!("GET /{target} HTTP/1.1\r\nHost: test\r\nConnection: close\r\n\r\n");
    link.write_all(request.as_bytes()).await.expect("send");
    let mut head = Vec::new();
    while !head.ends_with(b"\r\n\r\n") {
        let byte = timeout(PATIENCE, link.read_u8()).await.expect("a reply");
        head.push(byte.expect("receive"));
    }
    assert!(head.starts_with(b"HTTP/1.1 200"), "{}", head.escape_ascii());
    async move {
        let mut body = Vec::new();
        let read = timeout(PATIENCE, link.read_to_end(&mut body)).await;
        drop(read.expect("the connection closes in time"));
        body
    }
}

/// One HTTP/2 connection. Dropping it hangs up.
pub struct Http2 {
    requests: SendRequest<Bytes>,
    pings: PingPong,
    connection: JoinHandle<()>,
}

impl Http2 {
    pub async fn open(tls: &Tls, speed: &Speed, window: u32) -> Self {
        Self::with_windows(tls, speed, window, window).await
    }

    /// A reply that is left unread holds up no other.
    pub async fn with_independent_streams(tls: &Tls) -> Self {
        Self::with_windows(tls, &Speed::unlimited(), SMALL_WINDOW, LARGE_WINDOW).await
    }

    async fn with_windows(tls: &Tls, speed: &Speed, stream: u32, connection: u32) -> Self {
        let link = tls.secure(speed.connect(tls.address()).await).await;
        let mut builder = h2::client::Builder::new();
        builder.initial_window_size(stream);
        builder.initial_connection_window_size(connection);
        let (requests, mut connection) = builder.handshake(link).await.expect("speak HTTP/2");
        Self {
            requests,
            pings: connection.ping_pong().expect("it is taken only here"),
            connection: tokio::spawn(async { drop(connection.await) }),
        }
    }

    pub async fn begin(
        &mut self,
        request: http::request::Builder,
        has_body: bool,
    ) -> (ResponseFuture, SendStream<Bytes>) {
        let ready = std::future::poll_fn(|cx| self.requests.poll_ready(cx));
        ready.await.expect("the connection is open");
        let request = request.body(()).expect("a valid request");
        let begun = self.requests.send_request(request, !has_body);
        begun.expect("send")
    }

    pub async fn get(&mut self, target: &str) -> ResponseFuture {
        self.begin(Request::get(url(target)), false).await.0
    }

    pub async fn put(&mut self, key: &str) -> (ResponseFuture, SendStream<Bytes>) {
        let token = format!("Bearer {UPLOAD_TOKEN}");
        let request = Request::put(url(key)).header("authorization", token);
        self.begin(request, true).await
    }

    /// Pings ten times a second, until the proxy closes the connection.
    pub async fn ping_until_closed(&mut self) {
        let ping = async {
            while self.pings.ping(h2::Ping::opaque()).await.is_ok() {
                sleep(Duration::from_millis(100)).await;
            }
        };
        let closed = timeout(PATIENCE, ping).await;
        closed.expect("the proxy closes the connection");
    }
}

impl Drop for Http2 {
    fn drop(&mut self) {
        self.connection.abort();
    }
}

pub fn url(target: &str) -> String {
    format!("https://127.0.0.1/{target}")
}

pub async fn head_of(reply: ResponseFuture) -> Response<RecvStream> {
    let head = timeout(PATIENCE, reply).await.expect("a reply in time");
    head.expect("a reply")
}

pub async fn body_of(reply: Response<RecvStream>) -> Result<Vec<u8>, h2::Error> {
    assert_eq!(reply.status(), 200);
    let (mut stream, mut body) = (reply.into_body(), Vec::new());
    while let Some(data) = timeout(PATIENCE, stream.data()).await.expect("in time") {
        let data = data?;
        // This fails once the connection has closed, when what has come can still be read.
        let _ = stream.flow_control().release_capacity(data.len());
        body.extend_from_slice(&data);
    }
    Ok(body)
}
