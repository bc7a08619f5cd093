//! Everything that Thumbring keeps in Redis. All of it may be lost at any time.
//!
//! | Key, after `<cluster>:` | Holds |
//! |---|---|
//! | `ring` | the latest ring state, as JSON |
//! | `inbox:<id>` | a node's events; acknowledged ones are deleted, so its length is the backlog |
//! | `acknowledged:<id>` | how many the node deleted, which shows when something else did |
//! | `dead-letters` | events that can never succeed |
//! | `purges` | proxies' heartbeats, and the keys that they have written |

mod check;
mod dead_letters;
mod inbox;
mod link;
mod purges;
mod survey;

use std::sync::LazyLock;
use std::time::Duration;

use redis::{Cmd, FromRedisValue, Script, ScriptInvocation};
use thumbring_ring::{NodeId, RingState};

use crate::Event;
use crate::config::RedisConfig;
pub use dead_letters::DeadLetter;
pub use inbox::{Delivery, Inbox};
use link::Link;
pub use purges::{Purge, PurgeMessage, PurgeReader};
pub use survey::{Backlog, Survey};

/// How long a read waits for an entry.
const BLOCK: Duration = Duration::from_millis(250);
const RESPONSE_TIMEOUT: Duration = Duration::from_millis(750);

/// Trimming a stream drops unread events without a trace, so a full inbox refuses new ones instead.
static POST: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local length, width = redis.call('XLEN', KEYS[1]), tonumber(ARGV[2])
         if length >= tonumber(ARGV[1]) then return 0 end
         for at = 3, #ARGV, width do
           redis.call('XADD', KEYS[1], '*', unpack(ARGV, at, at + width - 1))
         end
         return 1",
    )
});

static PUBLISH_RING: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local ok, old = pcall(cjson.decode, redis.call('GET', KEYS[1]) or '')
         if ok and type(old) == 'table' and tonumber(old.epoch)
           and old.epoch >= tonumber(ARGV[1]) then return 0 end
         redis.call('SET', KEYS[1], ARGV[2])
         return 1",
    )
});

#[derive(Debug, Clone, thiserror::Error)]
#[error("Redis: {0}")]
pub struct Error(String);

impl Error {
    /// The message, without the word "Redis" before it.
    pub fn cause(&self) -> &str {
        &self.0
    }
}

impl From<redis::RedisError> for Error {
    fn from(error: redis::RedisError) -> Self {
        Self(check::explain(&error).map_or_else(|| error.to_string(), str::to_owned))
    }
}

pub struct Bus {
    cluster: String,
    link: Link,
}

impl Bus {
    /// Connects on first use.
    pub fn new(cluster: &str, config: &RedisConfig) -> Self {
        Self::with_timeout(cluster, config, RESPONSE_TIMEOUT)
    }

    fn with_timeout(cluster: &str, config: &RedisConfig, limit: Duration) -> Self {
        Self {
            cluster: cluster.to_owned(),
            link: Link::new(config.clone(), limit),
        }
    }

    pub fn is_up(&self) -> bool {
        self.link.is_up()
    }

    /// A value that is no ring counts as none, so that it gets replaced.
    pub async fn ring(&self) -> Result<Option<RingState>, Error> {
        let json: Option<Vec<u8>> = self.query(redis::cmd("GET").arg(self.key("ring"))).await?;
        Ok(json.and_then(|json| serde_json::from_slice(&json).ok()))
    }

    /// Gives Redis our state if its own is older or gone, and returns its own if that is newer.
    pub async fn exchange_ring(
        &self,
        ours: Option<&RingState>,
    ) -> Result<Option<RingState>, Error> {
        match (self.ring().await?, ours) {
            (Some(theirs), Some(ours)) if theirs.cluster_id != ours.cluster_id => {
                Err(Error(format!(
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
                let json = serde_json::to_vec(ours).map_err(|error| Error(error.to_string()))?;
                let mut publish = PUBLISH_RING.key(self.key("ring"));
                self.invoke::<bool>(publish.arg(ours.epoch).arg(json))
                    .await?;
                Ok(None)
            }
            (_, None) => Ok(None),
        }
    }

    /// Adds events to a node's inbox, unless it holds `limit` already. Returns whether it did.
    pub async fn post(&self, to: &NodeId, events: &[&Event], limit: u64) -> Result<bool, Error> {
        let entries: Vec<_> = events.iter().map(|event| event.to_fields()).collect();
        let mut post = POST.key(self.inbox_key(to));
        post.arg(limit).arg(entries.first().map_or(1, Vec::len));
        for field in entries.iter().flatten() {
            post.arg(field.as_slice());
        }
        self.invoke(&post).await
    }

    /// How many events each of these nodes has yet to acknowledge.
    pub async fn backlogs(&self, nodes: &[&NodeId]) -> Result<Vec<u64>, Error> {
        let mut lengths = redis::pipe();
        for node in nodes {
            lengths.cmd("XLEN").arg(self.inbox_key(node));
        }
        let query = |mut redis| async move { lengths.query_async(&mut redis).await };
        self.link.run(query).await
    }

    /// Drops the inbox of a node that has left the cluster.
    pub async fn forget(&self, node: &NodeId) -> Result<(), Error> {
        let keys = [self.inbox_key(node), self.acknowledged_key(node)];
        self.query(redis::cmd("UNLINK").arg(&keys)).await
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

    async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Error> {
        let query = |mut redis| async move { command.query_async(&mut redis).await };
        self.link.run(query).await
    }

    async fn invoke<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> Result<T, Error> {
        let invoke = |mut redis| async move { script.invoke_async(&mut redis).await };
        self.link.run(invoke).await
    }
}
