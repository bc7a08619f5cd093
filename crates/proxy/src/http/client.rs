//! Who is asking. Headers that say so are believed only from `trusted_proxies`.

use std::net::{IpAddr, SocketAddr};

use http::{HeaderName, HeaderValue};
use ipnet::IpNet;

use super::exchange::Exchange;

pub const REQUEST_ID: HeaderName = HeaderName::from_static("x-request-id");
const MAX_ID_BYTES: usize = 128;

/// Walks `X-Forwarded-For` from the nearest hop, and stops at the first that is not trusted.
pub fn address(exchange: &Exchange, trusted: &[IpNet]) -> IpAddr {
    let lines = exchange
        .request()
        .headers
        .get_all("x-forwarded-for")
        .iter()
        .rev();
    let hops = lines.flat_map(|line| line.to_str().unwrap_or_default().rsplit(','));
    let mut client = exchange.peer();
    for hop in hops.map(str::trim) {
        let parsed = hop
            .parse()
            .or_else(|_| hop.parse::<SocketAddr>().map(|with_port| with_port.ip()));
        match parsed {
            Ok(next) if is_among(client, trusted) => client = next.to_canonical(),
            _ => break,
        }
    }
    client
}

pub fn request_id(exchange: &Exchange, trusted: &[IpNet]) -> HeaderValue {
    if !trusted.is_empty()
        && let Some(given) = exchange.request().headers.get(REQUEST_ID)
        && (1..=MAX_ID_BYTES).contains(&given.len())
        && given.as_bytes().iter().all(u8::is_ascii_graphic)
        && is_among(exchange.peer(), trusted)
    {
        return given.clone();
    }
    new_request_id()
}

pub fn new_request_id() -> HeaderValue {
    let random = fastrand::u128(..);
    let digits: [u8; 32] =
        std::array::from_fn(|at| b"0123456789abcdef"[(random >> (4 * at)) as usize & 15]);
    HeaderValue::from_bytes(&digits).expect("hex digits are valid in a header")
}

fn is_among(address: IpAddr, networks: &[IpNet]) -> bool {
    networks.iter().any(|network| network.contains(&address))
}
