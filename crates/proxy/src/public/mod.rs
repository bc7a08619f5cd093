//! The public listener, on which every path is a key.
//!
//! A request is identified (`client`), paced (`rate`), checked (`access`, `cors`) and then answered
//! by `get`, `put` or `form`. `conditions` and `ranges` read the headers that they are named for,
//! and `variant` and `card` the query. `cut_short` reports a reply that did not reach its end.

mod access;
mod card;
mod client;
mod conditions;
mod cors;
mod cut_short;
mod form;
mod get;
mod put;
mod ranges;
mod rate;
mod variant;

use std::net::IpAddr;
use std::sync::Arc;

use http::{HeaderName, HeaderValue, Method, StatusCode};
use thumbring_ring::Key;

use crate::Shared;
use crate::access_log::Visit;
use crate::config::{Limits, LogTarget, ProxyConfig};
use crate::http::exchange::Exchange;
use crate::http::refusal::Refusal;
use crate::http::server::Handler;
use crate::metrics::METRICS;
use crate::templates::Templates;
pub use put::COPIES;

const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");

pub struct Public {
    shared: Arc<Shared>,
    rates: rate::Rates,
    conditional_writes: put::KeyLocks,
    templates: Templates,
    cut_short: cut_short::Reporter,
}

/// One request, with the settings as they were when it came.
struct Request<'a> {
    exchange: &'a mut Exchange,
    config: &'a ProxyConfig,
    /// `HIT` or `MISS`, once a read has looked.
    cache: Option<&'static str>,
}

impl Public {
    pub fn new(shared: Arc<Shared>) -> Self {
        Self {
            shared,
            rates: rate::Rates::default(),
            conditional_writes: put::KeyLocks::default(),
            templates: Templates::default(),
            cut_short: cut_short::Reporter::default(),
        }
    }

    /// Replies, with `refusal` if the listener has one, and then counts and logs the request.
    async fn answer(&self, exchange: &mut Exchange, refusal: Option<Refusal>) {
        let config = self.shared.config.load_full();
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
        if let Some(cause) = request.exchange.cut_short() {
            self.cut_short.report(&request, &id, cause);
        }
        let (method, status) = (request.exchange.method(), request.exchange.status());
        let took = request.exchange.began().elapsed();
        METRICS.requests.served(method, request.cache, status, took);
        if config.access_log.to != LogTarget::Off {
            let visit = Visit {
                client: request.client(),
                id: id.as_bytes(),
                cache: request.cache,
            };
            self.shared
                .log
                .record(&config.access_log, request.exchange, &visit);
        }
    }

    async fn route(&self, request: &mut Request<'_>) -> Result<(), Refusal> {
        self.rates.admit(request)?;
        let key = Key::from_path(request.exchange.target().0)?;
        // All but reads are boxed, so that a read does not pay to move their larger state about.
        match *request.exchange.method() {
            Method::GET | Method::HEAD => self.get(request, &key).await,
            _ if self.shared.files.cluster.is_none() => Err(Refusal::method("GET, HEAD")),
            Method::PUT => Box::pin(self.put(request, &key)).await,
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

impl Handler for Public {
    fn limits(&self) -> Limits {
        self.shared.config.load().limits
    }

    fn turned_away(
        &self,
        peer: IpAddr,
        status: StatusCode,
        origin: Option<&[u8]>,
    ) -> Vec<(HeaderName, HeaderValue)> {
        let config = self.shared.config.load();
        METRICS.requests.turned_away(status);
        (self.shared.log).record_unread(&config.access_log, peer, status);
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
