//! The few operations on keys and streams that the bus needs from Redis.
//!
//! A broker knows no key's name and no entry's meaning. Its streams behave as Redis Streams do: a
//! missing stream is empty, and ids rise.

use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use crate::Fields;
use crate::config::RedisConfig;

#[derive(Debug, Clone, thiserror::Error)]
#[error("Redis: {0}")]
pub struct Error(String);

impl Error {
    pub fn new(cause: impl Into<String>) -> Self {
        Self(cause.into())
    }

    /// The message, without the word "Redis" before it.
    pub fn cause(&self) -> &str {
        &self.0
    }
}

/// One entry of a stream.
#[derive(Debug, Clone)]
pub struct Delivery {
    /// `<milliseconds since 1970>-<sequence number>`.
    pub id: String,
    /// `None` if the entry was trimmed while it was pending.
    pub fields: Option<Fields>,
}

impl Delivery {
    /// When Redis took the event, in milliseconds since 1970.
    pub fn posted_at(&self) -> u64 {
        let millis = self.id.split('-').next();
        millis.and_then(|millis| millis.parse().ok()).unwrap_or(0)
    }
}

/// How many entries a stream keeps. The oldest go first.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Retention {
    pub entries: usize,
    /// If not, the broker may keep a few more, which costs it less.
    pub is_exact: bool,
}

/// Opens connections to the server that holds a cluster's streams.
#[async_trait]
pub trait Broker: Debug + Send + Sync {
    /// An operation on the connection fails if it has no reply within `response_timeout`.
    async fn connect(
        &self,
        config: &RedisConfig,
        response_timeout: Duration,
    ) -> Result<Arc<dyn BrokerConnection>, Error>;
}

/// Each operation is atomic. One that fails may still have run.
#[async_trait]
pub trait BrokerConnection: Send + Sync {
    /// Stores nothing, but fails wherever a write to both of these keys would.
    async fn check(&self, keys: [&str; 2]) -> Result<(), Error>;

    /// The clock that dates the entries, in milliseconds since 1970.
    async fn now_millis(&self) -> Result<u64, Error>;

    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Error>;

    /// Sets the key, unless it holds a JSON object whose `epoch` is at least this one.
    async fn set_if_newer(&self, key: &str, epoch: u64, json: &[u8]) -> Result<(), Error>;

    /// Removes values and streams alike.
    async fn remove(&self, keys: &[String]) -> Result<(), Error>;

    /// Adds an entry, then trims the stream.
    async fn append(&self, stream: &str, entry: &Fields, keep: Retention) -> Result<(), Error>;

    /// Adds all the entries, unless the stream holds `limit` already. Returns whether it added
    /// them. The entries must have equally many fields.
    async fn append_unless_full(
        &self,
        stream: &str,
        entries: &[Fields],
        limit: u64,
    ) -> Result<bool, Error>;

    /// Deletes an entry, and adds the replacement, if there is one, to the stream named with it.
    async fn move_entry(
        &self,
        stream: &str,
        id: &str,
        replacement: Option<(&str, &Fields)>,
    ) -> Result<(), Error>;

    async fn lengths(&self, streams: &[String]) -> Result<Vec<u64>, Error>;

    /// The first `count` entries.
    async fn oldest(&self, stream: &str, count: usize) -> Result<Vec<Delivery>, Error>;

    /// Up to `count` entries after an id, where `$` is the stream's end. Waits for the first one.
    async fn read(
        &self,
        stream: &str,
        after: &str,
        count: usize,
        wait: Duration,
    ) -> Result<Vec<Delivery>, Error>;

    /// Makes the stream and its one consumer group, if need be. The group starts at the beginning.
    async fn create_group(&self, stream: &str) -> Result<(), Error>;

    /// Reads through the group, and fails if there is none. After `>`, it gives entries that were
    /// never delivered, and they become pending. After an id, it gives pending entries.
    async fn read_group(
        &self,
        stream: &str,
        after: &str,
        count: usize,
        wait: Option<Duration>,
    ) -> Result<Vec<Delivery>, Error>;

    /// Acknowledges and deletes the entries, and adds how many it deleted to the key `counter`.
    async fn acknowledge(&self, stream: &str, counter: &str, ids: &[String]) -> Result<(), Error>;

    /// Whether `counter` differs from the number of entries that have ever left the stream. Sets
    /// it to that number.
    async fn audit(&self, stream: &str, counter: &str) -> Result<bool, Error>;
}
