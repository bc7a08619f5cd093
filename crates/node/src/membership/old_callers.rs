//! Callers of an earlier release: noticing them before an upgrade, and refusing them after it.
//!
//! An old proxy ignores what a newer format adds to a file, such as who may read it. One that was
//! paused during the upgrade would otherwise wake up and go on serving.
//!
//! One request is still answered: a `HEAD` of a file, with which an old proxy revalidates its cache.
//! After any error there, that proxy serves its cached copy, even of a file that has been deleted.
//! After a true answer it drops an outdated copy, and its `GET` for the new bytes is refused. For a
//! file with attributes, the answer is 404.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use http::header::USER_AGENT;
use http::{Method, Request};
use parking_lot::Mutex;
use thumbring_protocol::api::{self, header};
use thumbring_ring::{FIRST_FORMAT, RING_FORMAT};
use tokio::time::Instant;

use crate::state::ring::CurrentRing;
use crate::state::storage::Storage;

/// A proxy probes five times a second, and waits a second for each answer.
const FORGET_AFTER: Duration = Duration::from_secs(2);
/// The list goes into each probe's reply, which must stay short.
const MAX_PROXIES: usize = 3;
const MAX_NAME_BYTES: usize = 64;

pub struct OldCallers {
    pub storage: Arc<Storage>,
    pub ring: Arc<CurrentRing>,
    /// When each old proxy last called.
    pub proxies: Mutex<BTreeMap<String, Instant>>,
}

/// For a caller of an earlier release: the newest format that it knows, and its kind and name.
pub fn old_release_of<B>(request: &Request<B>) -> Option<(u32, &str)> {
    let headers = request.headers();
    let text = |name| headers.get(name).and_then(|value| value.to_str().ok());
    let version = text(header::API_VERSION).and_then(|text| text.parse().ok());
    let newest = api::newest_format(version.unwrap_or(1));
    if newest >= RING_FORMAT {
        return None;
    }
    // An operator's own script belongs to no release.
    let caller = text(USER_AGENT.as_str())?.strip_prefix("thumbring-")?;
    Some((newest, caller))
}

impl OldCallers {
    /// Why the caller is refused, if it is. Call this only for a caller that has the secret.
    pub fn refusal<B>(&self, request: &Request<B>) -> Option<String> {
        let (newest, caller) = old_release_of(request)?;
        if let Some(proxy) = caller.strip_prefix("proxy/") {
            self.note(proxy);
            if request.method() == Method::HEAD && request.uri().path().starts_with(api::FILES) {
                return None;
            }
        }
        let of_ring = self.ring.view().map(|view| view.state().format);
        let format = self
            .storage
            .store
            .format()
            .max(of_ring.unwrap_or(FIRST_FORMAT));
        (format > newest).then(|| {
            let kind = caller.split('/').next().unwrap_or(caller);
            format!(
                "it is in format {format}, which the release of this {kind} cannot use; upgrade \
                 Thumbring on this {kind}"
            )
        })
    }

    /// A few of the old proxies that have called lately.
    pub fn recent_proxies(&self) -> Vec<String> {
        let mut proxies = self.proxies.lock();
        proxies.retain(|_, called| called.elapsed() < FORGET_AFTER);
        proxies.keys().cloned().collect()
    }

    fn note(&self, proxy: &str) {
        let name = proxy.get(..MAX_NAME_BYTES).unwrap_or(proxy);
        let mut proxies = self.proxies.lock();
        if let Some(called) = proxies.get_mut(name) {
            *called = Instant::now();
        } else if proxies.len() < MAX_PROXIES {
            proxies.insert(name.to_owned(), Instant::now());
        }
    }
}
