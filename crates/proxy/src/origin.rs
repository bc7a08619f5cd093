//! Carrying requests to the origin, over Pingora's pool of connections.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::Bytes;
use http::{HeaderMap, StatusCode, header};
use pingora_core::ErrorType;
use pingora_core::connectors::http::Connector;
use pingora_core::protocols::http::client::HttpSession;
use pingora_core::upstreams::peer::HttpPeer;
use pingora_http::RequestHeader;
use thumbring_objects::OriginError;
use thumbring_objects::origin::{Body, OriginUrl, Reply, Request, Transport};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// For each stall in a reply.
const READ_TIMEOUT: Duration = Duration::from_secs(15);
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);

pub struct OriginClient(Arc<Connector>);

/// The body of a reply. Its connection goes back to the pool once all of it has been read.
struct PooledBody {
    /// `None` once the body has ended.
    session: Option<HttpSession>,
    peer: HttpPeer,
    connector: Arc<Connector>,
}

impl Default for OriginClient {
    fn default() -> Self {
        Self(Arc::new(Connector::new(None)))
    }
}

#[async_trait]
impl Transport for OriginClient {
    async fn send(&self, origin: &OriginUrl, request: Request) -> Result<Reply, OriginError> {
        let bad_reply = |what_it_did: &str| OriginError::BadReply(what_it_did.into());
        let head = head_of(origin, request);
        let head = head.map_err(|_| bad_reply("redirects to an invalid URL"))?;
        loop {
            let (mut session, reused, peer) = self.connect(origin).await?;
            session.set_read_timeout(Some(READ_TIMEOUT));
            match exchange(&mut session, &head).await {
                // The origin may have closed an idle connection. Each try uses up one of those.
                Err(_) if reused => {}
                Err(error) => {
                    tracing::warn!("the origin gave no valid reply: {}", error.etype().as_str());
                    return Err(bad_reply("hung up, or gave no valid reply"));
                }
                Ok((status, headers)) => {
                    let body = PooledBody {
                        session: Some(session),
                        peer,
                        connector: Arc::clone(&self.0),
                    };
                    return Ok(Reply::new(status, headers, body));
                }
            }
        }
    }
}

impl OriginClient {
    /// Also says whether the connection came from the pool.
    async fn connect(&self, url: &OriginUrl) -> Result<(HttpSession, bool, HttpPeer), OriginError> {
        // Pingora would block on resolving the name, and panic if that failed.
        let addresses = tokio::net::lookup_host((&*url.host, url.port)).await;
        let addresses = addresses.map_err(|error| {
            tracing::warn!("the origin cannot be reached: {error}");
            OriginError::Unusable("its name cannot be resolved")
        })?;
        let (mut failure, mut causes) = (OriginError::Unreachable, Vec::new());
        for address in addresses {
            let mut peer = HttpPeer::new(address, url.tls, url.server_name().into());
            peer.options.total_connection_timeout = Some(CONNECT_TIMEOUT);
            peer.options.idle_timeout = Some(IDLE_TIMEOUT);
            let error = match self.0.get_http_session(&peer).await {
                Ok((session, reused)) => return Ok((session, reused, peer)),
                Err(error) => error,
            };
            causes.push(error.to_string());
            failure = OriginError::Unusable(match error.root_etype() {
                ErrorType::ConnectRefused => continue,
                ErrorType::ConnectTimedout | ErrorType::TLSHandshakeTimedout => {
                    "the connection timed out"
                }
                ErrorType::TLSHandshakeFailure | ErrorType::InvalidCert => {
                    "TLS failed; its certificate must be trusted, and be for origin.host"
                }
                _ => "the connection failed; the proxy's log says why",
            });
        }
        tracing::warn!("the origin cannot be reached: {}", causes.join(";").trim());
        Err(failure)
    }
}

#[async_trait]
impl Body for PooledBody {
    async fn next_chunk(&mut self) -> io::Result<Option<Bytes>> {
        let Some(session) = &mut self.session else {
            return Ok(None);
        };
        let chunk = session.read_response_body().await;
        let chunk = chunk.map_err(io::Error::other)?;
        let has_ended = chunk.is_none() || session.response_done();
        if let Some(session) = self.session.take_if(|_| has_ended) {
            self.connector
                .release_http_session(session, &self.peer, Some(IDLE_TIMEOUT))
                .await;
        }
        Ok(chunk)
    }
}

fn head_of(origin: &OriginUrl, request: Request) -> pingora_core::Result<RequestHeader> {
    let mut head = RequestHeader::build(request.method, request.path.as_bytes(), None)?;
    head.insert_header(header::HOST, &origin.authority)?;
    for (name, value) in request.headers {
        head.insert_header(name, value)?;
    }
    Ok(head)
}

/// Sends a request, and reads the head of its final reply.
async fn exchange(
    session: &mut HttpSession,
    request: &RequestHeader,
) -> pingora_core::Result<(StatusCode, HeaderMap)> {
    session
        .write_request_header(Box::new(request.clone()))
        .await?;
    session.finish_request_body().await?;
    loop {
        session.read_response_header().await?;
        if let Some(head) = session
            .response_header()
            .filter(|head| !head.status.is_informational())
        {
            return Ok((head.status, head.headers.clone()));
        }
    }
}
