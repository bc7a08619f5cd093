//! Asking the configured origin, and nothing else, for a key.
//!
//! No part of a client's request is passed on but the key, so every client gets the same answer and
//! none can steer the request.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, Method, StatusCode, header};
use pingora_core::connectors::http::Connector;
use pingora_core::protocols::http::client::HttpSession;
use pingora_core::upstreams::peer::HttpPeer;
use pingora_http::RequestHeader;
use thumbring_ring::Key;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use super::file::{Details, File, Provenance, Stream, by_extension, is_active};
use super::freshness::{Freshness, detached};
use crate::cluster::Unavailable;
use crate::config::OriginUrl;
use crate::http::refusal::Refusal;
use crate::metrics::METRICS;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// For the head of a reply, and for each stall in its body.
const REPLY_TIMEOUT: Duration = Duration::from_secs(15);
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_REDIRECTS: usize = 3;
/// Requests awaiting the head of a reply. More wait their turn, which also ends a loop, should the
/// origin be this proxy.
const MAX_FETCHES: usize = 256;

pub struct Origin {
    url: OriginUrl,
    connector: Arc<Connector>,
    turns: Semaphore,
}

pub enum Answer {
    File(Box<File>),
    Unchanged(HeaderMap),
    Absent,
}

pub struct OriginBody {
    /// `None` once it has ended.
    session: Option<HttpSession>,
    peer: HttpPeer,
    connector: Arc<Connector>,
    ready: Bytes,
    /// Where `ready` starts.
    offset: u64,
}

impl Origin {
    pub fn new(url: OriginUrl) -> Self {
        Self {
            url,
            connector: Arc::new(Connector::new(None)),
            turns: Semaphore::new(MAX_FETCHES),
        }
    }

    /// With `held`, asks only whether that copy is still good.
    pub async fn get(&self, key: &Key, held: Option<&Details>) -> Result<Answer, Refusal> {
        METRICS.origin_fetches.inc();
        let answer = timeout(REPLY_TIMEOUT, self.follow(Method::GET, key, held)).await;
        let late = |_| {
            Err(Refusal::new(
                StatusCode::GATEWAY_TIMEOUT,
                "the origin did not answer in time",
            ))
        };
        answer.unwrap_or_else(late)
    }

    pub async fn has(&self, key: &Key) -> bool {
        let answer = timeout(CONNECT_TIMEOUT, self.follow(Method::HEAD, key, None)).await;
        matches!(answer, Ok(Ok(Answer::File(_))))
    }

    async fn follow(
        &self,
        method: Method,
        key: &Key,
        held: Option<&Details>,
    ) -> Result<Answer, Refusal> {
        let mut target = format!("{}{}", self.url.base, key.encoded_name());
        for _ in 0..=MAX_REDIRECTS {
            let (status, headers, mut body) =
                self.send(&method, &target, held).await.map_err(|error| {
                    tracing::warn!("the origin cannot be reached: {error}");
                    bad_gateway("the origin cannot be reached")
                })?;
            if status == StatusCode::OK {
                let stream = Stream::Origin(Box::new(body));
                return Ok(Answer::File(Box::new(File::Streamed(
                    describe(key, &headers).into(),
                    stream,
                ))));
            }
            // Reading a short error page to its end lets the connection be used again.
            let _ = timeout(Duration::from_millis(100), body.read(64 << 10..u64::MAX)).await;
            match status.as_u16() {
                304 if held.is_some() => return Ok(Answer::Unchanged(headers)),
                404 | 410 => return Ok(Answer::Absent),
                401 | 403 => {
                    return Err(Refusal::new(
                        StatusCode::FORBIDDEN,
                        "the origin refuses this file",
                    ));
                }
                301 | 302 | 303 | 307 | 308 => {
                    let next = self.within(&headers);
                    let next = next.ok_or_else(|| {
                        bad_gateway("the origin redirects elsewhere, which is not followed")
                    })?;
                    // NGINX's answer for a directory, and there are none here.
                    if next.ends_with('/') {
                        return Ok(Answer::Absent);
                    }
                    target = next;
                }
                _ => return Err(bad_gateway(format_args!("the origin answered {status}"))),
            }
        }
        Err(bad_gateway("the origin redirects too many times"))
    }

    /// A redirect's path, if it stays on the origin and under its folder.
    fn within(&self, headers: &HeaderMap) -> Option<String> {
        let location: http::Uri = headers.get(header::LOCATION)?.to_str().ok()?.parse().ok()?;
        let scheme = if self.url.tls { "https" } else { "http" };
        let is_here = match location.authority() {
            Some(authority) => {
                *authority == *self.url.authority && location.scheme_str() == Some(scheme)
            }
            None => !location.path().starts_with("//"),
        };
        let name = |path: &str| Key::from_path(path.as_bytes()).ok();
        let is_inside = name(location.path())?
            .name()
            .starts_with(name(&self.url.base)?.name());
        (is_here && is_inside).then(|| location.path_and_query().map(ToString::to_string))?
    }

    async fn send(
        &self,
        method: &Method,
        target: &str,
        held: Option<&Details>,
    ) -> Result<(StatusCode, HeaderMap, OriginBody), Box<dyn std::error::Error + Send + Sync>> {
        let _turn = self.turns.acquire().await?;
        let mut request = RequestHeader::build(method.clone(), target.as_bytes(), None)?;
        request.insert_header(header::HOST, &self.url.authority)?;
        request.insert_header(header::USER_AGENT, "thumbring")?;
        request.insert_header(header::ACCEPT_ENCODING, "identity")?;
        match held.map(|held| (&held.etag, &held.modified)) {
            Some((Some(etag), _)) => request.insert_header(header::IF_NONE_MATCH, etag)?,
            Some((_, Some((_, date)))) => request.insert_header(header::IF_MODIFIED_SINCE, date)?,
            _ => {}
        }
        loop {
            let (mut session, reused, peer) = self.connect().await?;
            session.set_read_timeout(Some(REPLY_TIMEOUT));
            match exchange(&mut session, &request).await {
                // The origin may have closed it while it was idle. Each try uses up one of those.
                Err(_) if reused => {}
                result => {
                    let (status, headers) = result?;
                    let body = OriginBody {
                        session: Some(session),
                        peer,
                        connector: Arc::clone(&self.connector),
                        ready: Bytes::new(),
                        offset: 0,
                    };
                    return Ok((status, headers, body));
                }
            }
        }
    }

    /// Resolves the name here, since Pingora would block on that and panic if it failed.
    async fn connect(
        &self,
    ) -> Result<(HttpSession, bool, HttpPeer), Box<dyn std::error::Error + Send + Sync>> {
        let mut failure = "its name has no address".into();
        for address in tokio::net::lookup_host((&*self.url.host, self.url.port)).await? {
            let mut peer = HttpPeer::new(address, self.url.tls, self.url.host.clone());
            peer.options.total_connection_timeout = Some(CONNECT_TIMEOUT);
            peer.options.idle_timeout = Some(IDLE_TIMEOUT);
            match self.connector.get_http_session(&peer).await {
                Ok((session, reused)) => return Ok((session, reused, peer)),
                Err(error) => failure = error.root_cause().to_string().into(),
            }
        }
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

fn describe(key: &Key, headers: &HeaderMap) -> Details {
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let content_type = headers
        .get(header::CONTENT_TYPE)
        .map_or_else(|| by_extension(key), detached);
    let length = text(header::CONTENT_LENGTH).and_then(|length| length.parse().ok());
    let modified =
        text(header::LAST_MODIFIED).and_then(|date| httpdate::parse_http_date(date).ok());
    Details {
        length: length.filter(|_| !headers.contains_key(header::TRANSFER_ENCODING)),
        active: is_active(&content_type),
        content_type,
        etag: headers.get(header::ETAG).map(detached),
        modified: modified.zip(headers.get(header::LAST_MODIFIED).map(detached)),
        provenance: Provenance::Origin(Box::new(Freshness::of(headers))),
    }
}

impl OriginBody {
    /// As [`File::read`]. Ranges must come in order, and the bytes between them are dropped.
    pub async fn read(&mut self, range: Range<u64>) -> Result<Bytes, Unavailable> {
        loop {
            let skip = range
                .start
                .saturating_sub(self.offset)
                .min(self.ready.len() as u64);
            self.take(skip);
            if !self.ready.is_empty() {
                return Ok(self.take((range.end - range.start).min(self.ready.len() as u64)));
            }
            let Some(session) = &mut self.session else {
                return Ok(Bytes::new());
            };
            let chunk = session
                .read_response_body()
                .await
                .map_err(|_| Unavailable)?;
            let ended = chunk.is_none() || session.response_done();
            self.ready = chunk.unwrap_or_default();
            if let Some(session) = self.session.take_if(|_| ended) {
                self.connector
                    .release_http_session(session, &self.peer, Some(IDLE_TIMEOUT))
                    .await;
            }
        }
    }

    fn take(&mut self, length: u64) -> Bytes {
        self.offset += length;
        self.ready.split_to(length as usize)
    }
}

pub fn bad_gateway(cause: impl std::fmt::Display) -> Refusal {
    Refusal::new(StatusCode::BAD_GATEWAY, cause)
}
