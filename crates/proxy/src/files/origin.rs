//! Asking the configured origin, and nothing else, for a key.
//!
//! No part of a client's request is passed on but the key, so every client gets the same answer and
//! none can steer the request.

mod body;

use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, HeaderName, Method, StatusCode, header};
use pingora_core::ErrorType;
use pingora_core::connectors::http::Connector;
use pingora_core::protocols::http::client::HttpSession;
use pingora_core::upstreams::peer::HttpPeer;
use pingora_http::RequestHeader;
use thumbring_cluster::Cluster;
use thumbring_ring::Key;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use xxhash_rust::xxh3::xxh3_64;

use super::file::{Details, File, Stream};
use super::freshness::joined;
use super::redirect::{Redirect, Target};
use super::vetting::{self, Fitness};
use crate::config::OriginUrl;
use crate::http::refusal::Refusal;
use crate::metrics::METRICS;
pub use body::OriginBody;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// For the head of a reply, and for each stall in its body.
const REPLY_TIMEOUT: Duration = Duration::from_secs(15);
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// For the reply to a `HEAD`, which holds up a delete or an import.
const HEAD_TIMEOUT: Duration = Duration::from_secs(5);
pub const MAX_REDIRECTS: usize = 3;
/// Requests awaiting the head of a reply. More wait their turn, which also ends a loop through a
/// server that drops [`LOOP`].
const MAX_FETCHES: usize = 256;
/// Names who is asking, so that a request that comes back is known (RFC 8586).
const LOOP: &str = "cdn-loop";
/// On a 404 from a Thumbring that is another's origin. Unlike NGINX, it hides no file behind a 404.
pub const ABSENT: HeaderName = HeaderName::from_static("thumbring-absent");
pub const USER_AGENT: &str = "thumbring";

pub struct Origin {
    url: OriginUrl,
    connector: Arc<Connector>,
    turns: Semaphore,
    cluster: Option<Arc<Cluster>>,
    /// Tells apart proxies that have no cluster.
    id: u64,
}

pub enum Answer {
    File(Box<File>, Fitness),
    Unchanged(HeaderMap),
    Absent {
        /// Whether the origin says that it is not hiding the file.
        is_certain: bool,
    },
    /// 401 or 403. S3 says this of a missing key too.
    Refused(StatusCode),
    /// To another key, or out of the origin.
    Moved {
        to: Redirect,
        is_permanent: bool,
    },
}

#[derive(Debug, thiserror::Error)]
pub enum OriginError {
    /// It refuses connections, as a server does that is switched off.
    #[error("the origin cannot be reached")]
    Unreachable,
    /// It may well be serving others.
    #[error("the origin cannot be reached: {0}")]
    Unusable(&'static str),
    #[error("the origin did not answer in time")]
    Late,
    #[error("the origin {0}")]
    Faulty(String),
}

impl OriginError {
    pub fn faulty(deed: impl ToString) -> Self {
        Self::Faulty(deed.to_string())
    }
}

impl From<OriginError> for Refusal {
    fn from(error: OriginError) -> Self {
        match error {
            OriginError::Late => Self::new(StatusCode::GATEWAY_TIMEOUT, error),
            _ => Self::new(StatusCode::BAD_GATEWAY, error),
        }
    }
}

impl Origin {
    pub fn new(url: OriginUrl, cluster: Option<Arc<Cluster>>) -> Self {
        Self {
            url,
            connector: Arc::new(Connector::new(None)),
            turns: Semaphore::new(MAX_FETCHES),
            cluster,
            id: fastrand::u64(..),
        }
    }

    /// Whether a client's request is one that was sent to the origin from here.
    pub fn has_sent(&self, headers: &HeaderMap) -> bool {
        headers.contains_key(LOOP) && {
            let senders = joined(headers, &HeaderName::from_static(LOOP));
            senders.contains(&self.pseudonym())
        }
    }

    /// The same for all proxies of a cluster, since a loop may pass through a load balancer.
    fn pseudonym(&self) -> String {
        let id = self.cluster.as_ref().and_then(|it| it.cluster_id());
        let id = id.map_or(self.id, |id| xxh3_64(id.as_bytes()));
        format!("thumbring-{id:016x}")
    }

    /// With `held`, asks only whether that copy is still good.
    pub async fn get(&self, target: Target, held: Option<&Details>) -> Result<Answer, OriginError> {
        METRICS.origin_fetches.inc();
        let answer = timeout(REPLY_TIMEOUT, self.ask(Method::GET, target, held)).await;
        answer.unwrap_or(Err(OriginError::Late))
    }

    pub async fn head(&self, key: &Key) -> Result<Answer, OriginError> {
        let answer = timeout(HEAD_TIMEOUT, self.ask(Method::HEAD, Target::of(key), None)).await;
        answer.unwrap_or(Err(OriginError::Late))
    }

    pub async fn has(&self, key: &Key) -> bool {
        let answer = timeout(CONNECT_TIMEOUT, self.head(key)).await;
        matches!(answer, Ok(Ok(Answer::File(_, fitness))) if fitness != Fitness::Placeholder)
    }

    /// Follows only the redirects that keep to the same key.
    async fn ask(
        &self,
        method: Method,
        mut target: Target,
        held: Option<&Details>,
    ) -> Result<Answer, OriginError> {
        for _ in 0..=MAX_REDIRECTS {
            let path = target.path(&self.url);
            let (status, headers, mut body) = self.send(&method, &path, held).await?;
            if status == StatusCode::OK {
                let (details, fitness) = vetting::vet(&target.key, &method, &headers)?;
                let file = File::Streamed(details.into(), Stream::Origin(Box::new(body)));
                return Ok(Answer::File(Box::new(file), fitness));
            }
            // Reading a short error page to its end lets the connection be used again.
            let _ = timeout(Duration::from_millis(100), body.read(64 << 10..u64::MAX)).await;
            match status.as_u16() {
                304 if held.is_some() => return Ok(Answer::Unchanged(headers)),
                404 | 410 => {
                    let is_certain = headers.contains_key(ABSENT);
                    return Ok(Answer::Absent { is_certain });
                }
                401 | 403 => return Ok(Answer::Refused(status)),
                301 | 302 | 303 | 307 | 308 => match Redirect::read(&self.url, &target, &headers) {
                    Redirect::Within(next) if next.key == target.key => target = next,
                    // NGINX's answer for a directory, and there are none here.
                    Redirect::Within(next) if next.key.is_folder() => {
                        return Ok(Answer::Absent { is_certain: false });
                    }
                    to => {
                        let is_permanent = matches!(status.as_u16(), 301 | 308);
                        return Ok(Answer::Moved { to, is_permanent });
                    }
                },
                508 => {
                    let deed =
                        "leads back to this proxy or its cluster; name the old server itself";
                    return Err(OriginError::faulty(deed));
                }
                _ => return Err(OriginError::faulty(format_args!("answered {status}"))),
            }
        }
        Err(OriginError::faulty("redirects too many times"))
    }

    fn request(
        &self,
        method: &Method,
        path: &str,
        held: Option<&Details>,
    ) -> pingora_core::Result<RequestHeader> {
        let mut request = RequestHeader::build(method.clone(), path.as_bytes(), None)?;
        request.insert_header(header::HOST, &self.url.authority)?;
        request.insert_header(header::USER_AGENT, USER_AGENT)?;
        request.insert_header(LOOP, self.pseudonym())?;
        request.insert_header(header::ACCEPT_ENCODING, "identity")?;
        match held.map(|held| (&held.etag, &held.modified)) {
            Some((Some(etag), _)) => request.insert_header(header::IF_NONE_MATCH, etag)?,
            Some((_, Some((_, date)))) => request.insert_header(header::IF_MODIFIED_SINCE, date)?,
            _ => {}
        }
        Ok(request)
    }

    async fn send(
        &self,
        method: &Method,
        path: &str,
        held: Option<&Details>,
    ) -> Result<(StatusCode, HeaderMap, OriginBody), OriginError> {
        let _turn = self.turns.acquire().await;
        let request = self.request(method, path, held);
        let request = request.map_err(|_| OriginError::faulty("redirects to an invalid URL"))?;
        loop {
            let (mut session, reused, peer) = self.connect().await?;
            session.set_read_timeout(Some(REPLY_TIMEOUT));
            match exchange(&mut session, &request).await {
                // The origin may have closed it while it was idle. Each try uses up one of those.
                Err(_) if reused => {}
                Err(error) => {
                    tracing::warn!("the origin gave no valid reply: {}", error.etype().as_str());
                    return Err(OriginError::faulty("hung up, or gave no valid reply"));
                }
                Ok((status, headers)) => {
                    let body = OriginBody::new(session, peer, Arc::clone(&self.connector));
                    return Ok((status, headers, body));
                }
            }
        }
    }

    /// Resolves the name here, since Pingora would block on that and panic if it failed.
    async fn connect(&self) -> Result<(HttpSession, bool, HttpPeer), OriginError> {
        let addresses = tokio::net::lookup_host((&*self.url.host, self.url.port)).await;
        let addresses = addresses.map_err(|error| {
            tracing::warn!("the origin cannot be reached: {error}");
            OriginError::Unusable("its name cannot be resolved")
        })?;
        let (mut failure, mut causes) = (OriginError::Unreachable, Vec::new());
        for address in addresses {
            let mut peer = HttpPeer::new(address, self.url.tls, self.url.server_name().into());
            peer.options.total_connection_timeout = Some(CONNECT_TIMEOUT);
            peer.options.idle_timeout = Some(IDLE_TIMEOUT);
            let error = match self.connector.get_http_session(&peer).await {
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
