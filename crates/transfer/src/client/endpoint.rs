//! One listener of a proxy: its address, its token, and connecting to it.

use std::io;
use std::time::Duration;

use bytes::Bytes;
use http::header;
use http::request::Builder;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use thumbring_config::{Address, Secret};
use tokio::net::TcpStream;

use crate::disk::CHUNK_BYTES;

pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// For a reply to begin, and for each further part of it.
pub const REPLY_TIMEOUT: Duration = Duration::from_secs(60);

pub type Body = UnsyncBoxBody<Bytes, io::Error>;
pub type Connection = SendRequest<Body>;

pub fn full_body(bytes: Bytes) -> Body {
    let body = Full::new(bytes).map_err(|never| match never {});
    body.boxed_unsync()
}

#[derive(Clone)]
pub struct Endpoint {
    pub address: String,
    authorization: Option<String>,
}

impl Endpoint {
    /// A listener that is bound to every address is reached on loopback.
    pub fn new(listen: Address, token: Option<&Secret>) -> Self {
        let address = match listen.0.rsplit_once(':') {
            Some(("0.0.0.0", port)) => format!("127.0.0.1:{port}"),
            Some(("[::]", port)) => format!("[::1]:{port}"),
            _ => listen.0,
        };
        Self {
            address,
            authorization: token.map(|token| format!("Bearer {}", token.expose())),
        }
    }

    /// The caller applies [`CONNECT_TIMEOUT`].
    pub async fn connect(&self) -> io::Result<Connection> {
        let stream = TcpStream::connect(&self.address).await?;
        stream.set_nodelay(true)?;
        let mut builder = http1::Builder::new();
        builder.max_buf_size(CHUNK_BYTES / 2);
        let handshake = builder.handshake(TokioIo::new(stream)).await;
        let (sender, connection) = handshake.map_err(io::Error::other)?;
        tokio::spawn(connection);
        Ok(sender)
    }

    /// Adds the `Host` and `Authorization` headers.
    pub fn add_headers(&self, request: Builder) -> Builder {
        let request = request.header(header::HOST, &self.address);
        match &self.authorization {
            Some(authorization) => request.header(header::AUTHORIZATION, authorization),
            None => request,
        }
    }
}
