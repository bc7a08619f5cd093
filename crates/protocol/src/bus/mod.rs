//! Everything that Thumbring keeps in Redis. All of it may be lost at any time.
//!
//! | Key, after `<cluster>:` | Holds |
//! |---|---|
//! | `ring` | the latest ring state, as JSON |
//! | `inbox:<id>` | a node's events; acknowledged ones are deleted, so its length is the backlog |
//! | `acknowledged:<id>` | how many the node deleted, which shows when something else did |
//! | `dead-letters` | events that can never succeed |
//! | `purges` | proxies' heartbeats, and the keys that they have written |
//!
//! [`Bus`] holds the rules for these keys. It runs on the operations of a [`Broker`], and only the
//! [`Redis`] broker knows any command or script.

mod broker;
mod dead_letters;
mod inbox;
mod link;
mod purges;
mod redis;
mod ring_sync;
mod survey;

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use prometheus::IntCounter;
use thumbring_ring::{FIRST_FORMAT, NodeId, RingState};

pub use self::redis::Redis;
use crate::config::RedisConfig;
use crate::{Event, Fields};
pub use broker::{Broker, BrokerConnection, Delivery, Error, Retention};
pub use dead_letters::DeadLetter;
pub use inbox::Inbox;
use link::{Link, Shared};
pub use purges::{Purge, PurgeMessage, PurgeReader};
pub use ring_sync::RingSync;
pub use survey::{Backlog, Survey};

/// How long a read waits for an entry.
const BLOCK: Duration = Duration::from_millis(250);
const RESPONSE_TIMEOUT: Duration = Duration::from_millis(750);

/// One cluster's keys and streams, over one connection. [`crate::Host::bus`] makes one.
pub struct Bus {
    cluster: String,
    link: Link,
    /// The format of the cluster. Every connection that is made from this one shares it.
    format: Arc<AtomicU32>,
}

impl Bus {
    pub(crate) fn over(
        broker: Arc<dyn Broker>,
        cluster: &str,
        config: &RedisConfig,
        errors: IntCounter,
    ) -> Self {
        Self {
            cluster: cluster.to_owned(),
            link: Link::new(broker, config.clone(), errors, RESPONSE_TIMEOUT),
            format: Arc::new(FIRST_FORMAT.into()),
        }
    }

    /// A connection of its own, for a task whose failures should not mark Redis down for others.
    pub fn separate(&self) -> Self {
        self.with_own_link(RESPONSE_TIMEOUT)
    }

    /// A blocking read holds up its connection, so each reader has its own.
    fn for_blocking_reads(&self) -> Self {
        self.with_own_link(BLOCK + RESPONSE_TIMEOUT)
    }

    fn with_own_link(&self, response_timeout: Duration) -> Self {
        Self {
            cluster: self.cluster.clone(),
            link: self.link.another(response_timeout),
            format: Arc::clone(&self.format),
        }
    }

    /// Has events and purges written for a cluster in this format. Until then they are in format 1.
    pub fn set_cluster_format(&self, format: u32) {
        self.format.store(format, Ordering::Relaxed);
    }

    fn cluster_format(&self) -> u32 {
        self.format.load(Ordering::Relaxed)
    }

    /// Fails if Redis is out of reach, and also if it answers reads but refuses events. A failure
    /// closes the connection, so call this on a [`Bus::separate`].
    pub async fn check(&self) -> Result<(), Error> {
        let (first, second) = (self.key("check"), self.key("check-slot"));
        let check = |broker: Shared| async move { broker.check([&first, &second]).await };
        self.link.run(check).await
    }

    /// Whether the last operation succeeded.
    pub fn is_up(&self) -> bool {
        self.link.is_up()
    }

    /// The ring state in Redis. A value that cannot be read counts as none, so that it gets replaced.
    pub async fn ring(&self) -> Result<Option<RingState>, Error> {
        let get = |broker: Shared| async move { broker.get(&self.key("ring")).await };
        let json = self.link.run(get).await?;
        Ok(json.and_then(|json| serde_json::from_slice(&json).ok()))
    }

    /// Gives Redis our state if its own is older or gone, and returns its own if that is newer.
    pub async fn exchange_ring(
        &self,
        ours: Option<&RingState>,
    ) -> Result<Option<RingState>, Error> {
        match (self.ring().await?, ours) {
            (Some(theirs), Some(ours)) if theirs.cluster_id != ours.cluster_id => {
                Err(Error::new(format!(
                    "{} holds the ring of another cluster of the same name; give each cluster its \
                     own `cluster` name or Redis, or delete that key if the other one is gone",
                    self.key("ring")
                )))
            }
            (Some(theirs), Some(ours)) if theirs.epoch == ours.epoch => Ok(None),
            (Some(theirs), _) if ours.is_none_or(|ours| theirs.epoch > ours.epoch) => {
                Ok(Some(theirs))
            }
            (_, Some(ours)) => {
                let json =
                    serde_json::to_vec(ours).map_err(|error| Error::new(error.to_string()))?;
                let key = self.key("ring");
                let publish = |broker: Shared| async move {
                    broker.set_if_newer(&key, ours.epoch, &json).await
                };
                self.link.run(publish).await?;
                Ok(None)
            }
            (_, None) => Ok(None),
        }
    }

    /// Adds events to a node's inbox, unless it holds `limit` already. Returns whether it did.
    ///
    /// A full inbox refuses new events, because trimming would drop unread ones without a trace.
    pub async fn post(&self, to: &NodeId, events: &[&Event], limit: u64) -> Result<bool, Error> {
        let entries: Vec<_> = events
            .iter()
            .map(|event| event.to_fields_for(self.cluster_format()))
            .collect();
        let inbox = self.inbox_key(to);
        let post = |broker: Shared| async move {
            broker.append_unless_full(&inbox, &entries, limit).await
        };
        self.link.run(post).await
    }

    /// How many events each of these nodes has yet to acknowledge.
    pub async fn backlogs(&self, nodes: &[&NodeId]) -> Result<Vec<u64>, Error> {
        let inboxes: Vec<_> = nodes.iter().map(|node| self.inbox_key(node)).collect();
        self.lengths(&inboxes).await
    }

    /// Drops the inbox of a node that has left the cluster.
    pub async fn forget(&self, node: &NodeId) -> Result<(), Error> {
        let keys = [self.inbox_key(node), self.acknowledged_key(node)];
        let remove = |broker: Shared| async move { broker.remove(&keys).await };
        self.link.run(remove).await
    }

    async fn lengths(&self, streams: &[String]) -> Result<Vec<u64>, Error> {
        let count = |broker: Shared| async move { broker.lengths(streams).await };
        self.link.run(count).await
    }

    async fn append(&self, stream: &str, entry: Fields, keep: Retention) -> Result<(), Error> {
        let stream = self.key(stream);
        let append = |broker: Shared| async move { broker.append(&stream, &entry, keep).await };
        self.link.run(append).await
    }

    fn key(&self, name: &str) -> String {
        format!("{}:{name}", self.cluster)
    }

    fn inbox_key(&self, node: &NodeId) -> String {
        format!("{}:inbox:{node}", self.cluster)
    }

    fn acknowledged_key(&self, node: &NodeId) -> String {
        format!("{}:acknowledged:{node}", self.cluster)
    }
}
