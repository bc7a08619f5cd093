//! One HTTP/1.1 connection to a node, driven by the task that uses it.
//!
//! A general client runs each connection in a task of its own and passes messages to it, which
//! costs about a sixth of an uncached read. Nodes speak a small subset of HTTP (every body has a
//! `Content-Length`), so here a request is one write, and a small reply is one read with no copy.

use std::io;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes, BytesMut};
use futures_util::FutureExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::timeout;

use super::source::{Content, Payload, SourceFailed, SourceReader};
use crate::api::CHUNK_BYTES;
use crate::link::FrameReader;
use crate::net::{Network, Stream};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a node may leave one chunk of a streamed body unread.
const SEND_TIMEOUT: Duration = Duration::from_secs(60);
const FIRST_READ_BYTES: usize = 32 * 1024;
/// A record with the largest attributes takes 13 KiB of this.
const MAX_HEAD_BYTES: usize = 16 * 1024;

#[derive(Debug)]
pub(super) struct Head {
    pub status: u16,
    pub length: u64,
    bytes: Bytes,
}

impl Head {
    /// Nodes write header names in lower case.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.bytes.split(|&byte| byte == b'\n').find_map(|line| {
            let value = line.strip_prefix(name.as_bytes())?.strip_prefix(b":")?;
            str::from_utf8(value.trim_ascii()).ok()
        })
    }
}

#[derive(Debug)]
pub(super) struct Connection {
    stream: Box<dyn Stream>,
    buffer: BytesMut,
    /// A large body has made the buffer larger than an idle connection should keep.
    grown: bool,
}

impl Connection {
    pub async fn open(network: &dyn Network, address: &str) -> io::Result<Self> {
        let stream = timeout(CONNECT_TIMEOUT, network.connect(address)).await??;
        Ok(Self {
            stream,
            buffer: BytesMut::new(),
            grown: false,
        })
    }

    /// Sends a request, and reads the head of its reply.
    pub async fn exchange(&mut self, head: &[u8], content: Content<'_>) -> io::Result<Head> {
        match content {
            Content::Payload(Payload::Memory(body)) if body.is_empty() => {
                self.stream.write_all(head).await?;
            }
            Content::Payload(Payload::Memory(body)) => {
                let mut both = Buf::chain(head, &body[..]);
                self.stream.write_all_buf(&mut both).await?;
            }
            Content::Streamed(source, length) => {
                self.stream.write_all(head).await?;
                let mut reader = SourceReader::new(source, length);
                while let Some(chunk) = reader.next().await.map_err(SourceFailed::wrap)? {
                    timeout(SEND_TIMEOUT, self.stream.write_all(&chunk)).await??;
                }
            }
            Content::Payload(Payload::Spooled { file, length }) => {
                self.stream.write_all(head).await?;
                for offset in (0..*length).step_by(CHUNK_BYTES) {
                    let file = Arc::clone(file);
                    let mut chunk = vec![0; (length - offset).min(CHUNK_BYTES as u64) as usize];
                    let read = move || file.read_exact_at(&mut chunk, offset).map(|()| chunk);
                    let chunk = tokio::task::spawn_blocking(read).await??;
                    self.stream.write_all(&chunk).await?;
                }
            }
        }
        // TCP has nothing to flush, but TLS holds back the end of what was written.
        self.stream.flush().await?;
        self.buffer.reserve(FIRST_READ_BYTES);
        loop {
            self.fill().await?;
            if let Some(head) = self.take_head()? {
                return Ok(head);
            }
        }
    }

    /// Exactly `length` bytes of a body. Safe to cancel: what has been read is kept.
    pub async fn take(&mut self, length: usize) -> io::Result<Bytes> {
        if self.buffer.capacity() < length {
            self.buffer.reserve(length - self.buffer.len());
            self.grown = true;
        }
        while self.buffer.len() < length {
            self.fill().await?;
        }
        Ok(self.buffer.split_to(length).freeze())
    }

    /// Readies the connection to wait in a pool. `None` if it has unread bytes.
    pub fn into_idle(mut self) -> Option<Self> {
        let in_step = self.buffer.is_empty();
        if std::mem::take(&mut self.grown) {
            self.buffer = BytesMut::new();
        }
        in_step.then_some(self)
    }

    /// Call this once the node has accepted an upgrade.
    pub fn into_link(self) -> (Box<dyn Stream>, FrameReader) {
        (self.stream, FrameReader::new(&self.buffer))
    }

    /// Whether an idle connection is open, as far as is known without waiting. A node sends nothing
    /// unasked, so whatever can be read is the end of the stream, or garbage.
    pub fn seems_open(&mut self) -> bool {
        let mut byte = [0];
        // A task that has used up its turn would otherwise find nothing ready.
        let read = tokio::task::unconstrained(self.stream.read(&mut byte));
        read.now_or_never().is_none()
    }

    async fn fill(&mut self) -> io::Result<()> {
        match self.stream.read_buf(&mut self.buffer).await? {
            0 => Err(io::Error::new(
                io::ErrorKind::UnexpectedEof,
                "the connection closed",
            )),
            _ => Ok(()),
        }
    }

    fn take_head(&mut self) -> io::Result<Option<Head>> {
        let not_a_node =
            || io::Error::new(io::ErrorKind::InvalidData, "it is not a Thumbring node");
        let mut headers = [httparse::EMPTY_HEADER; 16];
        let mut reply = httparse::Response::new(&mut headers);
        let size = match reply.parse(&self.buffer) {
            Ok(httparse::Status::Complete(size)) => size,
            Ok(httparse::Status::Partial) if self.buffer.len() < MAX_HEAD_BYTES => return Ok(None),
            _ => return Err(not_a_node()),
        };
        let length = reply.headers.iter().find(|h| h.name == "content-length");
        let length = length.and_then(|header| str::from_utf8(header.value).ok()?.parse().ok());
        let length = length.or((reply.code == Some(101)).then_some(0));
        let (status, length) = reply.code.zip(length).ok_or_else(not_a_node)?;
        let bytes = self.buffer.split_to(size).freeze();
        Ok(Some(Head {
            status,
            length,
            bytes,
        }))
    }
}
