//! What a front end must do to be given a listener.

use std::net::IpAddr;
use std::sync::Arc;

use http::{HeaderName, HeaderValue, StatusCode};

use super::exchange::{Exchange, Head, plain_refusal};
use super::in_flight::InFlight;
use super::refusal::Refusal;
use crate::config::Limits;

pub trait Handler: Send + Sync + 'static {
    /// Read for each connection, and for each HTTP/2 stream.
    fn limits(&self) -> Limits;

    /// Answers one request.
    fn handle(&self, exchange: &mut Exchange) -> impl Future<Output = ()> + Send;

    /// Answers a request that is past a limit of the listener.
    fn refuse(&self, exchange: &mut Exchange, refusal: Refusal) -> impl Future<Output = ()> + Send {
        exchange.refuse(refusal)
    }

    /// The reply to a request that is refused before its head could be parsed.
    fn describe_unparsed(&self, refusal: Refusal) -> (Head, String) {
        plain_refusal(&refusal)
    }

    /// Hears of a request that is refused before its head could be parsed. Only its `Origin` may be
    /// known. Returns headers for the refusal.
    fn refused_unparsed(
        &self,
        _peer: IpAddr,
        _status: StatusCode,
        _origin: Option<&[u8]>,
    ) -> Vec<(HeaderName, HeaderValue)> {
        Vec::new()
    }
}

/// A handler, and what it is busy with. All of a front end's sockets share one.
pub(super) struct FrontEnd<H> {
    pub handler: H,
    pub in_flight: Arc<InFlight>,
}
