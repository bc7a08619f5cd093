//! Rate limits for each client address and each token, by the generic cell rate algorithm (GCRA).

use std::net::{IpAddr, Ipv6Addr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use http::{HeaderValue, StatusCode, header};
use quick_cache::sync::Cache;
use tokio::time::Instant;

use super::refusal::Refusal;
use crate::config::Limits;

/// Past this the least active clients are forgotten, which can only be in their favour.
const MAX_CLIENTS: usize = 65_536;
const SECOND: u64 = 1_000_000_000;

/// Whom a request is charged to.
#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Client {
    /// One of the operator's tokens, by its place in a list.
    Token(usize),
    /// One of the config's credentials, by its id.
    Credential(String),
    Address(IpAddr),
}

pub struct RateLimiter {
    zero: Instant,
    /// For each client, the time by which its requests so far are paid for, in nanoseconds from `zero`.
    paid_by: Cache<Client, Arc<AtomicU64>>,
}

impl Default for RateLimiter {
    fn default() -> Self {
        Self {
            zero: Instant::now(),
            paid_by: Cache::new(MAX_CLIENTS),
        }
    }
}

impl RateLimiter {
    /// A second's worth of requests may come at once. `identify` is called only if there is a limit.
    pub fn admit(
        &self,
        limits: &Limits,
        began: Instant,
        identify: impl FnOnce() -> Client,
    ) -> Result<(), Refusal> {
        if limits.requests_per_second == 0 && limits.token_requests_per_second == 0 {
            return Ok(());
        }
        let (client, rate) = match identify() {
            // One IPv6 client has a whole /64 to pick addresses from.
            Client::Address(IpAddr::V6(address)) => {
                let network = Ipv6Addr::from_bits(address.to_bits() >> 64 << 64);
                (Client::Address(network.into()), limits.requests_per_second)
            }
            address @ Client::Address(_) => (address, limits.requests_per_second),
            known => (known, limits.token_requests_per_second),
        };
        let Some(cost) = SECOND.checked_div(rate.into()) else {
            return Ok(());
        };
        let now = began.saturating_duration_since(self.zero).as_nanos() as u64;
        let Ok(paid_by) = self.paid_by.get_or_insert_with(&client, || {
            Ok::<_, std::convert::Infallible>(Arc::default())
        });
        let charge =
            |paid_by: u64| Some(paid_by.max(now) + cost).filter(|&then| then <= now + SECOND);
        match paid_by.fetch_update(Ordering::Relaxed, Ordering::Relaxed, charge) {
            Ok(_) => Ok(()),
            Err(_) => Err(Refusal {
                header: Some((header::RETRY_AFTER, HeaderValue::from_static("1"))),
                ..Refusal::new(
                    StatusCode::TOO_MANY_REQUESTS,
                    format_args!("more than {rate} requests a second"),
                )
            }),
        }
    }
}
