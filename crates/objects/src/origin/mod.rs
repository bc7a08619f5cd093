//! The origin: the old server that is asked for keys that the cluster never had.
//!
//! No part of a client's request is passed on but the key. So every client gets the same answer,
//! and no client can steer the request.
//!
//! - `url`: where the origin is
//! - `transport`: the trait that carries a request there
//! - `validate`: how far a 200 is believed
//! - `redirect`: where a redirect leads

mod redirect;
mod transport;
mod url;
mod validate;

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use thumbring_cluster::{Cluster, ClusterClock};
use thumbring_ring::Key;
use tokio::sync::Semaphore;
use tokio::time::timeout;
use xxhash_rust::xxh3::xxh3_64;

use crate::error::OriginError;
use crate::metadata::Metadata;
use crate::metadata::freshness::joined;
pub(crate) use redirect::{Redirect, Target};
pub(crate) use transport::OriginBody;
pub use transport::{Body, Reply, Request, Transport};
pub use url::OriginUrl;
pub(crate) use validate::Usability;

/// For the head of the reply to a `GET`, redirects included.
const GET_TIMEOUT: Duration = Duration::from_secs(15);
/// For the reply to a `HEAD`, which holds up an import.
const HEAD_TIMEOUT: Duration = Duration::from_secs(5);
/// For learning whether a deleted key had an object, which holds up the reply to the delete.
const EXISTS_TIMEOUT: Duration = Duration::from_secs(3);
pub(crate) const MAX_REDIRECTS: usize = 3;
/// Requests that await the head of a reply. More wait their turn, which also ends a loop through a
/// server that drops [`LOOP`].
const MAX_FETCHES: usize = 256;
/// Names who is asking, so that a request that comes back is recognized (RFC 8586).
const LOOP: HeaderName = HeaderName::from_static("cdn-loop");
/// A Thumbring that is another's origin sends this with a 404. It says that, unlike NGINX, the
/// server hides no file behind that 404.
pub const ABSENT: HeaderName = HeaderName::from_static("thumbring-absent");
/// The `User-Agent` of requests to the origin.
pub const USER_AGENT: &str = "thumbring";

pub(crate) struct Origin {
    url: OriginUrl,
    transport: Arc<dyn Transport>,
    cluster: Option<Arc<Cluster>>,
    clock: ClusterClock,
    in_flight: Semaphore,
    fetches: AtomicU64,
    /// Tells apart proxies that have no cluster.
    id: u64,
}

/// A 200, whose body has not been read yet.
pub(crate) struct OriginObject {
    pub metadata: Box<Metadata>,
    pub body: Box<OriginBody>,
}

pub(crate) enum Answer {
    Object(OriginObject, Usability),
    NotModified(HeaderMap),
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

impl Origin {
    pub fn new(
        url: OriginUrl,
        transport: Arc<dyn Transport>,
        cluster: Option<Arc<Cluster>>,
        clock: ClusterClock,
    ) -> Self {
        Self {
            url,
            transport,
            cluster,
            clock,
            in_flight: Semaphore::new(MAX_FETCHES),
            fetches: AtomicU64::new(0),
            id: fastrand::u64(..),
        }
    }

    /// With `held`, asks only whether that copy is still good.
    pub async fn get(
        &self,
        target: Target,
        held: Option<&Metadata>,
    ) -> Result<Answer, OriginError> {
        self.fetches.fetch_add(1, Relaxed);
        let answer = timeout(GET_TIMEOUT, self.ask(Method::GET, target, held)).await;
        answer.unwrap_or(Err(OriginError::Timeout))
    }

    pub async fn head(&self, key: &Key) -> Result<Answer, OriginError> {
        let answer = timeout(HEAD_TIMEOUT, self.ask(Method::HEAD, Target::of(key), None)).await;
        answer.unwrap_or(Err(OriginError::Timeout))
    }

    pub async fn has(&self, key: &Key) -> bool {
        let answer = timeout(EXISTS_TIMEOUT, self.head(key)).await;
        matches!(answer, Ok(Ok(Answer::Object(_, it))) if it != Usability::Placeholder)
    }

    /// How many times [`Origin::get`] has been called.
    pub fn fetches(&self) -> u64 {
        self.fetches.load(Relaxed)
    }

    /// Whether a client's request is one that was sent to the origin from here.
    pub fn has_sent(&self, headers: &HeaderMap) -> bool {
        headers.contains_key(LOOP) && joined(headers, &LOOP).contains(&self.pseudonym())
    }

    /// The same for all proxies of a cluster, since a loop may pass through a load balancer.
    fn pseudonym(&self) -> String {
        let cluster_id = self.cluster.as_ref().and_then(|it| it.cluster_id());
        let id = cluster_id.map_or(self.id, |it| xxh3_64(it.as_bytes()));
        format!("thumbring-{id:016x}")
    }

    /// Follows only the redirects that keep to the same key.
    async fn ask(
        &self,
        method: Method,
        mut target: Target,
        held: Option<&Metadata>,
    ) -> Result<Answer, OriginError> {
        for _ in 0..=MAX_REDIRECTS {
            let reply = self.send(&method, &target, held).await?;
            let (status, headers) = (reply.status, reply.headers);
            let mut body = Box::new(OriginBody::new(reply.body));
            if status == StatusCode::OK {
                let now = self.clock.now_millis();
                let (metadata, usability) = validate::reply(&target.key, &method, &headers, now)?;
                let metadata = Box::new(metadata);
                return Ok(Answer::Object(OriginObject { metadata, body }, usability));
            }
            // Reading a short error page to its end lets the connection be used again.
            let _ = timeout(Duration::from_millis(100), body.read(64 << 10..u64::MAX)).await;
            match status.as_u16() {
                304 if held.is_some() => return Ok(Answer::NotModified(headers)),
                404 | 410 => {
                    let is_certain = headers.contains_key(ABSENT);
                    return Ok(Answer::Absent { is_certain });
                }
                401 | 403 => return Ok(Answer::Refused(status)),
                301 | 302 | 303 | 307 | 308 => match Redirect::read(&self.url, &target, &headers) {
                    Redirect::Within(next) if next.key == target.key => target = next,
                    // This is NGINX's answer for a directory, and a directory is no object.
                    Redirect::Within(next) if next.key.is_folder() => {
                        return Ok(Answer::Absent { is_certain: false });
                    }
                    to => {
                        let is_permanent = matches!(status.as_u16(), 301 | 308);
                        return Ok(Answer::Moved { to, is_permanent });
                    }
                },
                508 => {
                    return Err(OriginError::bad_reply(
                        "leads back to this proxy or its cluster; name the old server itself",
                    ));
                }
                _ => return Err(OriginError::bad_reply(format_args!("answered {status}"))),
            }
        }
        Err(OriginError::too_many_redirects())
    }

    async fn send(
        &self,
        method: &Method,
        target: &Target,
        held: Option<&Metadata>,
    ) -> Result<Reply, OriginError> {
        let _permit = self.in_flight.acquire().await;
        let pseudonym = HeaderValue::try_from(self.pseudonym()).expect("letters and digits");
        let mut headers = vec![
            (header::USER_AGENT, HeaderValue::from_static(USER_AGENT)),
            (LOOP, pseudonym),
            (
                header::ACCEPT_ENCODING,
                HeaderValue::from_static("identity"),
            ),
        ];
        headers.extend(match held.map(|held| (&held.etag, &held.modified)) {
            Some((Some(etag), _)) => Some((header::IF_NONE_MATCH, etag.clone())),
            Some((_, Some((_, date)))) => Some((header::IF_MODIFIED_SINCE, date.clone())),
            _ => None,
        });
        let request = Request {
            method: method.clone(),
            path: target.path(&self.url),
            headers,
        };
        self.transport.send(&self.url, request).await
    }
}
