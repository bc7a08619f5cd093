//! HTTP over a bare socket, for what a well-behaved client library will not send.

use std::net::SocketAddr;

use http::{HeaderMap, HeaderName};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::client::{Reply, path_of};
use crate::cluster::UPLOAD_TOKEN;
use crate::wait::PATIENCE;

/// One connection. Dropping it hangs up.
#[derive(Debug)]
pub struct RawConnection(BufReader<TcpStream>);

impl RawConnection {
    /// Connects.
    pub async fn open(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).await.expect("connect");
        stream.set_nodelay(true).expect("set TCP_NODELAY");
        Self(BufReader::new(stream))
    }

    /// Connects and sends the head of an authorised `PUT` with these further header lines.
    pub async fn begin_upload(address: SocketAddr, key: &str, headers: &[&str]) -> Self {
        let mut connection = Self::open(address).await;
        let head = format!(
            "PUT {} HTTP/1.1\r\nHost: test\r\nAuthorization: Bearer {UPLOAD_TOKEN}\r\n{}\r\n\r\n",
            path_of(key),
            headers.join("\r\n"),
        );
        connection.send(head).await;
        connection
    }

    /// Sends bytes as they are.
    pub async fn send(&mut self, bytes: impl AsRef<[u8]>) {
        let sent = timeout(PATIENCE, self.0.write_all(bytes.as_ref())).await;
        sent.expect("the peer reads in time").expect("send");
    }

    /// Reads a status line and headers, and leaves the body unread.
    pub async fn reply_head(&mut self) -> Reply {
        let line = self.line().await;
        let status = line.split(' ').nth(1).and_then(|code| code.parse().ok());
        let status = status.unwrap_or_else(|| panic!("not a status line: {line:?}"));
        let mut headers = HeaderMap::new();
        while let Some((name, value)) = self.line().await.split_once(':') {
            let name = HeaderName::try_from(name).expect("a header name");
            headers.append(name, value.trim().parse().expect("a header value"));
        }
        Reply {
            status,
            headers,
            body: Vec::new(),
        }
    }

    /// Reads one reply, with the body that its `Content-Length` announces.
    pub async fn reply(&mut self) -> Reply {
        let mut reply = self.reply_head().await;
        let length = reply
            .header("content-length")
            .map_or(0, |n| n.parse().expect("a length"));
        reply.body = self.receive(length).await;
        reply
    }

    /// Reads exactly `length` bytes.
    pub async fn receive(&mut self, length: usize) -> Vec<u8> {
        let mut bytes = vec![0; length];
        let read = timeout(PATIENCE, self.0.read_exact(&mut bytes)).await;
        read.expect("the bytes come in time").expect("receive");
        bytes
    }

    /// Reads until the peer hangs up.
    pub async fn receive_until_closed(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let read = timeout(PATIENCE, self.0.read_to_end(&mut bytes)).await;
        read.expect("the peer hangs up in time").expect("receive");
        bytes
    }

    /// Ends the sending half, and keeps the other open.
    pub async fn stop_sending(&mut self) {
        self.0.shutdown().await.expect("shut down");
    }

    async fn line(&mut self) -> String {
        let mut line = String::new();
        let read = timeout(PATIENCE, self.0.read_line(&mut line)).await;
        read.expect("a reply comes in time").expect("receive");
        line
    }
}
