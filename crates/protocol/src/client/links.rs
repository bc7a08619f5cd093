//! The few links to one node, and which of them takes a request.
//!
//! Reads and writes have links of their own, so that no read waits behind the bytes of uploads, and
//! writes that wait for a disk take no room from reads. A request that no link can answer is the
//! caller's to send over HTTP. So nothing waits here, and a link that breaks fails no request.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::link::{Dialer, Link};
use crate::link::{Frame, Request};

/// For reads, and as many again for writes.
const MAX_LINKS: usize = 4;
/// One task serves a link at each end. With this many requests on each link, another core helps
/// more than larger batches do.
const BUSY: usize = 32;
/// How long a node that has declined a link is left alone, unless it restarts.
const ASK_AGAIN_AFTER: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub(super) struct Links {
    dialer: Arc<Dialer>,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    reads: Vec<Arc<Link>>,
    writes: Vec<Arc<Link>>,
    /// When the node declined, and the count of broken connections at that time.
    declined: Option<(Instant, u64)>,
}

impl Links {
    pub fn new(dialer: Dialer) -> Self {
        Self {
            dialer: Arc::new(dialer),
            state: Mutex::default(),
        }
    }

    /// Queues a request, unless the node has declined links or they are all full.
    ///
    /// `breaks` counts the HTTP connections to the node that have broken. A rise may be a restart.
    pub fn send(&self, request: &Request, breaks: u64) -> Option<oneshot::Receiver<Frame>> {
        let state = &mut *self.state.lock();
        for links in [&mut state.reads, &mut state.writes] {
            for ended in links.extract_if(.., |link| link.has_ended()) {
                if let Some(at) = ended.declined_at() {
                    state.declined = Some((at, ended.breaks_at_start));
                }
            }
        }
        let is_over =
            |(at, then): &mut (Instant, u64)| *then != breaks || at.elapsed() >= ASK_AGAIN_AFTER;
        state.declined.take_if(is_over);
        if state.declined.is_some() {
            return None;
        }

        let links = match request {
            Request::Get(_) => &mut state.reads,
            _ => &mut state.writes,
        };
        let quiet = links.iter().find(|link| link.load() < BUSY);
        let chosen = quiet.or_else(|| {
            let cores = Handle::current().metrics().num_workers();
            let least_busy = links.iter().min_by_key(|link| link.load());
            least_busy.filter(|_| links.len() >= cores.min(MAX_LINKS))
        });
        if let Some(reply) = chosen.and_then(|link| link.send(request)) {
            return Some(reply);
        }
        if links.len() < MAX_LINKS {
            links.push(Link::open(&self.dialer, breaks));
        }
        links.iter().rev().find_map(|link| link.send(request))
    }

    /// Queues a notice on the link that most writes take. With no such link, the notice is lost.
    pub fn notify(&self, notice: &Request) {
        let state = self.state.lock();
        if let Some(link) = state.writes.iter().find(|link| !link.has_ended()) {
            link.notify(notice);
        }
    }

    /// Later requests get new links. Those in flight still get their replies.
    pub fn retire_all(&self) {
        let State { reads, writes, .. } = std::mem::take(&mut *self.state.lock());
        reads.iter().chain(&writes).for_each(|link| link.retire());
    }
}

impl Drop for Links {
    fn drop(&mut self) {
        self.retire_all();
    }
}
