//! Each operation of a broker, as Redis commands.

use std::time::Duration;

use async_trait::async_trait;
use redis::aio::MultiplexedConnection;
use redis::{Cmd, FromRedisValue, ScriptInvocation, Value};

use super::scripts::{ACKNOWLEDGE, APPEND_UNLESS_FULL, AUDIT, CHECK, SET_IF_NEWER};
use crate::Fields;
use crate::bus::broker::{BrokerConnection, Delivery, Error, Retention};

/// The group, and its one consumer. A restarted node thereby finds its own pending events.
const GROUP: &str = "node";

pub(super) struct RedisConnection(pub MultiplexedConnection);

impl RedisConnection {
    async fn query<T: FromRedisValue>(&self, command: &Cmd) -> Result<T, Error> {
        Ok(command.query_async(&mut self.0.clone()).await?)
    }

    async fn invoke<T: FromRedisValue>(&self, script: &ScriptInvocation<'_>) -> Result<T, Error> {
        Ok(script.invoke_async(&mut self.0.clone()).await?)
    }

    /// Completes and runs an `XREAD` or an `XREADGROUP` on one stream.
    async fn read_stream(
        &self,
        mut read: Cmd,
        stream: &str,
        after: &str,
        count: usize,
        wait: Option<Duration>,
    ) -> Result<Vec<Delivery>, Error> {
        read.arg("COUNT").arg(count);
        read.arg(wait.map(|wait| ("BLOCK", wait.as_millis() as u64)));
        read.arg("STREAMS").arg(stream).arg(after);
        let entries = match self.query(&read).await? {
            Value::Map(mut streams) => streams.pop().map(|(_, entries)| entries),
            Value::Array(mut streams) => streams.pop().and_then(|s| s.into_sequence().ok()?.pop()),
            _ => None,
        };
        deliveries(entries.unwrap_or(Value::Nil))
    }
}

#[async_trait]
impl BrokerConnection for RedisConnection {
    async fn check(&self, [first, second]: [&str; 2]) -> Result<(), Error> {
        self.invoke::<u8>(CHECK.key(first).key(second))
            .await
            .map(drop)
    }

    async fn now_millis(&self) -> Result<u64, Error> {
        let (seconds, micros): (u64, u64) = self.query(&redis::cmd("TIME")).await?;
        Ok(seconds * 1000 + micros / 1000)
    }

    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Error> {
        self.query(redis::cmd("GET").arg(key)).await
    }

    async fn set_if_newer(&self, key: &str, epoch: u64, json: &[u8]) -> Result<(), Error> {
        let mut set = SET_IF_NEWER.key(key);
        self.invoke::<bool>(set.arg(epoch).arg(json))
            .await
            .map(drop)
    }

    async fn remove(&self, keys: &[String]) -> Result<(), Error> {
        self.query(redis::cmd("UNLINK").arg(keys)).await
    }

    async fn append(&self, stream: &str, entry: &Fields, keep: Retention) -> Result<(), Error> {
        let mut add = redis::cmd("XADD");
        add.arg(stream).arg("MAXLEN");
        add.arg((!keep.is_exact).then_some("~")).arg(keep.entries);
        self.query::<String>(add.arg("*").arg(entry))
            .await
            .map(drop)
    }

    async fn append_unless_full(
        &self,
        stream: &str,
        entries: &[Fields],
        limit: u64,
    ) -> Result<bool, Error> {
        let mut append = APPEND_UNLESS_FULL.key(stream);
        append.arg(limit).arg(entries.first().map_or(1, Vec::len));
        for field in entries.iter().flatten() {
            append.arg(field.as_slice());
        }
        self.invoke(&append).await
    }

    async fn move_entry(
        &self,
        stream: &str,
        id: &str,
        replacement: Option<(&str, &Fields)>,
    ) -> Result<(), Error> {
        let mut both = redis::pipe();
        both.atomic().cmd("XDEL").arg(stream).arg(id);
        if let Some((target, entry)) = replacement {
            both.cmd("XADD").arg(target).arg("*").arg(entry);
        }
        Ok(both.exec_async(&mut self.0.clone()).await?)
    }

    async fn lengths(&self, streams: &[String]) -> Result<Vec<u64>, Error> {
        let mut lengths = redis::pipe();
        for stream in streams {
            lengths.cmd("XLEN").arg(stream);
        }
        Ok(lengths.query_async(&mut self.0.clone()).await?)
    }

    async fn oldest(&self, stream: &str, count: usize) -> Result<Vec<Delivery>, Error> {
        let mut range = redis::cmd("XRANGE");
        range.arg(stream).arg(&["-", "+", "COUNT"]).arg(count);
        deliveries(self.query(&range).await?)
    }

    async fn read(
        &self,
        stream: &str,
        after: &str,
        count: usize,
        wait: Duration,
    ) -> Result<Vec<Delivery>, Error> {
        self.read_stream(redis::cmd("XREAD"), stream, after, count, Some(wait))
            .await
    }

    async fn create_group(&self, stream: &str) -> Result<(), Error> {
        let mut create = redis::cmd("XGROUP");
        create.arg("CREATE").arg(stream);
        create.arg(&[GROUP, "0", "MKSTREAM"]);
        match create.exec_async(&mut self.0.clone()).await {
            // When Redis is out of memory the group may well exist, and reading it frees some.
            Err(error) if matches!(error.code(), Some("BUSYGROUP" | "OOM")) => Ok(()),
            other => Ok(other?),
        }
    }

    async fn read_group(
        &self,
        stream: &str,
        after: &str,
        count: usize,
        wait: Option<Duration>,
    ) -> Result<Vec<Delivery>, Error> {
        let mut read = redis::cmd("XREADGROUP");
        read.arg(&["GROUP", GROUP, GROUP]);
        self.read_stream(read, stream, after, count, wait).await
    }

    async fn acknowledge(&self, stream: &str, counter: &str, ids: &[String]) -> Result<(), Error> {
        let mut script = ACKNOWLEDGE.key(stream);
        self.invoke::<u64>(script.key(counter).arg(ids))
            .await
            .map(drop)
    }

    async fn audit(&self, stream: &str, counter: &str) -> Result<bool, Error> {
        self.invoke(AUDIT.key(stream).key(counter)).await
    }
}

fn deliveries(entries: Value) -> Result<Vec<Delivery>, Error> {
    let malformed = |error: redis::ParsingError| Error::new(error.to_string());
    let entries = entries.into_sequence().unwrap_or_default();
    let delivery = |entry| {
        let (id, fields) = FromRedisValue::from_redis_value(entry).map_err(malformed)?;
        Ok(Delivery { id, fields })
    };
    entries.into_iter().map(delivery).collect()
}
