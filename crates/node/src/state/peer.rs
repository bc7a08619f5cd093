//! Another node, as this node calls it.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use thumbring_protocol::api::{ANY_EPOCH, Call};
use thumbring_protocol::client::{self, Caller, Fetched, NodeClient};
use thumbring_protocol::net::Network;
use thumbring_ring::{Attributes, Key, Member, NodeId};
use tokio::sync::{Semaphore, SemaphorePermit};
use tokio::time::timeout;

use crate::error::Error;

/// Background pulls from one node at a time. Confirmations, which a client waits for, are extra.
pub const PULLS_AT_ONCE: usize = 32;
/// How long a peer may go without sending a chunk.
const STALL_TIMEOUT: Duration = Duration::from_secs(3);

/// Makes clients that call in this node's name.
pub struct Connector {
    pub network: Arc<dyn Network>,
    pub caller: Caller,
}

impl Connector {
    pub fn client(&self, member: &Member) -> NodeClient {
        NodeClient::over(&self.network, &self.caller, member)
    }
}

pub struct Peer {
    pub client: NodeClient,
    pull_slots: Semaphore,
    /// A circuit breaker. While the peer is unreachable, one read at a time holds `trial` and tries
    /// it, and the rest fail at once. So a frozen peer delays nothing that another could supply.
    is_unreachable: AtomicBool,
    trial: Semaphore,
}

impl Peer {
    pub fn new(client: NodeClient) -> Self {
        Self {
            client,
            pull_slots: Semaphore::new(PULLS_AT_ONCE),
            is_unreachable: AtomicBool::new(false),
            trial: Semaphore::new(1),
        }
    }

    pub fn id(&self) -> &NodeId {
        self.client.id()
    }

    /// Waits until fewer than [`PULLS_AT_ONCE`] background pulls are using this peer.
    pub async fn pull_slot(&self) -> Option<SemaphorePermit<'_>> {
        self.pull_slots.acquire().await.ok()
    }

    pub async fn call<C: Call>(
        &self,
        epoch: u64,
        call: &C,
        limit: Duration,
    ) -> Result<C::Reply, Error> {
        self.observe(self.client.call(epoch, call, limit).await)
    }

    /// Reads the whole file or only its record, through the circuit breaker.
    pub async fn get(&self, key: &Key, whole: bool) -> Result<(Fetched, Attributes), Error> {
        let is_unreachable = self.is_unreachable.load(Ordering::Relaxed);
        let trial = is_unreachable.then(|| self.trial.try_acquire());
        if let Some(Err(_)) = trial {
            return Err(Error::Peer(self.id().clone(), client::Error::Timeout));
        }
        let read = self
            .client
            .get_full(ANY_EPOCH, key, whole.then_some(0..u64::MAX));
        self.promptly(read).await
    }

    /// Runs one step of a read, and fails it if the peer stalls.
    pub async fn promptly<T>(
        &self,
        step: impl Future<Output = Result<T, client::Error>>,
    ) -> Result<T, Error> {
        let result = timeout(STALL_TIMEOUT, step).await;
        self.observe(result.unwrap_or(Err(client::Error::Timeout)))
    }

    /// Sets the circuit breaker by the result of a request.
    pub fn observe<T>(&self, result: Result<T, client::Error>) -> Result<T, Error> {
        let is_unreachable = result.as_ref().is_err_and(client::Error::is_absence);
        self.is_unreachable.store(is_unreachable, Ordering::Relaxed);
        if is_unreachable {
            self.client.disconnect();
        }
        result.map_err(|error| Error::Peer(self.id().clone(), error))
    }
}
