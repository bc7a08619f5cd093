//! The front end of the public listener, on which every path is a key.
//!
//! A request is identified, rate-limited, given its `cors` headers, and routed
//! by its method. The handler then checks `access`, parses the request, calls the objects API, and
//! writes the reply.
//!
//! | Module | Handles |
//! |---|---|
//! | `get` | `GET` and `HEAD`. `variant` and `card` read the query, and `reply` sends the object |
//! | `put` | `PUT` and `DELETE`. `import` has the header that `thumbring import` adds |
//! | `transfer` | the requests by which `import` and `export` move S3's objects |
//! | `form` | `POST` of a form. It shares `upload_headers` with `put` |

mod access;
mod card;
mod cors;
mod form;
mod get;
mod import;
mod put;
mod reply;
mod transfer;
mod upload_headers;
mod variant;

use std::net::IpAddr;
use std::sync::Arc;

use http::{HeaderName, HeaderValue, Method, StatusCode};
use thumbring_objects::Objects;
use thumbring_ring::Key;
use thumbring_variants::Variants;

use self::transfer::Naming;
use crate::access_log::{AccessLog, RequestInfo};
use crate::config::{Limits, LiveConfig, LogTarget, Snapshot};
use crate::cut_short;
use crate::http::client::{self, REQUEST_ID};
use crate::http::exact_key::exact_key;
use crate::http::exchange::Exchange;
use crate::http::handler::Handler;
use crate::http::rate::RateLimiter;
use crate::http::refusal::Refusal;
use crate::metrics::METRICS;

pub struct Web {
    config: LiveConfig,
    objects: Arc<Objects>,
    /// `None` unless `render` is configured.
    variants: Option<Arc<Variants>>,
    log: Arc<AccessLog>,
    rate_limiter: RateLimiter,
    cut_short: cut_short::Reporter,
}

/// One request, with the settings as they were when it came.
struct Request<'a> {
    exchange: &'a mut Exchange,
    config: &'a Snapshot,
    /// `HIT` or `MISS`, once a read has looked in the cache.
    cache: Option<&'static str>,
}

impl Web {
    pub fn new(
        config: LiveConfig,
        objects: Arc<Objects>,
        variants: Option<Arc<Variants>>,
        log: Arc<AccessLog>,
    ) -> Self {
        Self {
            config,
            objects,
            variants,
            log,
            rate_limiter: RateLimiter::default(),
            cut_short: cut_short::Reporter::default(),
        }
    }

    /// Replies, with `refusal` if the listener has one, and then counts and logs the request.
    async fn answer(&self, exchange: &mut Exchange, refusal: Option<Refusal>) {
        let config = self.config.load_full();
        let id = client::request_id(exchange, &config.trusted_proxies);
        exchange.always(REQUEST_ID, id.clone());
        let mut request = Request {
            exchange,
            config: &config,
            cache: None,
        };
        // A preflight passes every limit, since a browser would hide its refusal from the script.
        if !cors::answer(&mut request).await {
            let result = match refusal {
                None => self.route(&mut request).await,
                Some(refusal) => Err(refusal),
            };
            if let Err(refusal) = result {
                Box::pin(request.exchange.refuse(refusal)).await;
            }
        }
        let info = || RequestInfo::new(request.client(), id.as_bytes(), request.cache);
        if let Some(cause) = request.exchange.cut_short() {
            self.cut_short.report(request.exchange, &info(), cause);
        }
        let (method, status) = (request.exchange.method(), request.exchange.status());
        let took = request.exchange.began().elapsed();
        METRICS.requests.served(method, request.cache, status, took);
        if config.access_log.to != LogTarget::Off {
            self.log
                .record(&config.access_log, request.exchange, &info());
        }
    }

    async fn route(&self, request: &mut Request<'_>) -> Result<(), Refusal> {
        let (limits, began) = (&request.config.limits, request.exchange.began());
        self.rate_limiter
            .admit(limits, began, || request.charged_to())?;
        let key = Key::from_path(request.exchange.target().0)?;
        if key.name().is_empty()
            && let Some(key) = exact_key(request.exchange.target().1)?
        {
            return Box::pin(self.exact(request, &key)).await;
        }
        // All but reads are boxed, so that a read does not pay to move their larger state about.
        match *request.exchange.method() {
            Method::GET | Method::HEAD => self.get(request, &key).await,
            _ if !self.objects.has_nodes() => Err(Refusal::method("GET, HEAD")),
            Method::PUT => Box::pin(self.put(request, &key, Naming::ByPath)).await,
            Method::DELETE => Box::pin(self.delete(request, &key)).await,
            Method::POST if key.is_folder() => Box::pin(self.post(request, &key)).await,
            _ if key.is_folder() => Err(Refusal::method("POST")),
            _ => Err(Refusal::method("GET, HEAD, PUT, DELETE")),
        }
    }
}

impl Request<'_> {
    fn client(&self) -> IpAddr {
        client::address(self.exchange, &self.config.trusted_proxies)
    }
}

impl Handler for Web {
    fn limits(&self) -> Limits {
        self.config.load().limits
    }

    fn refused_unparsed(
        &self,
        peer: IpAddr,
        status: StatusCode,
        origin: Option<&[u8]>,
    ) -> Vec<(HeaderName, HeaderValue)> {
        let config = self.config.load();
        METRICS.requests.refused_unparsed(status);
        self.log.record_unparsed(&config.access_log, peer, status);
        let mut headers = vec![(REQUEST_ID, client::new_request_id())];
        if let Some(cors) = &config.cors {
            cors::add_headers(cors, origin, |name, value| headers.push((name, value)));
        }
        headers
    }

    fn refuse(&self, exchange: &mut Exchange, refusal: Refusal) -> impl Future<Output = ()> + Send {
        self.answer(exchange, Some(refusal))
    }

    fn handle(&self, exchange: &mut Exchange) -> impl Future<Output = ()> + Send {
        self.answer(exchange, None)
    }
}
