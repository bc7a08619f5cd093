//! Reading one node's inbox through a consumer group.

use std::sync::LazyLock;

use redis::{FromRedisValue, Script, Value};
use thumbring_ring::NodeId;

use super::{BLOCK, Bus, Error, RESPONSE_TIMEOUT};
use crate::Fields;

/// The group, and its one consumer. A restarted node thereby finds its own pending events.
const GROUP: &str = "node";

static ACKNOWLEDGE: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "redis.call('XACK', KEYS[1], 'node', unpack(ARGV))
         local deleted = redis.call('XDEL', KEYS[1], unpack(ARGV))
         if deleted > 0 then redis.call('INCRBY', KEYS[2], deleted) end
         return deleted",
    )
});

/// Whether events have left the stream other than by being acknowledged. Needs Redis 7 to tell.
static AUDIT: LazyLock<Script> = LazyLock::new(|| {
    Script::new(
        "local info, reply = {}, redis.call('XINFO', 'STREAM', KEYS[1])
         for at = 1, #reply, 2 do info[reply[at]] = reply[at + 1] end
         if not info['entries-added'] then return 0 end
         local gone = info['entries-added'] - info['length']
         if gone == tonumber(redis.call('GET', KEYS[2]) or '0') then return 0 end
         redis.call('SET', KEYS[2], string.format('%d', gone))
         return 1",
    )
});

#[derive(Debug, Clone)]
pub struct Delivery {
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

    /// The entries in a reply to `XREAD` or `XREADGROUP` on one stream.
    pub(super) fn all_in_stream(reply: Value) -> Result<Vec<Self>, Error> {
        let entries = match reply {
            Value::Map(mut streams) => streams.pop().map(|(_, entries)| entries),
            Value::Array(mut streams) => streams.pop().and_then(|s| s.into_sequence().ok()?.pop()),
            _ => None,
        };
        Self::all_in(entries.unwrap_or(Value::Nil))
    }

    pub(super) fn all_in(entries: Value) -> Result<Vec<Self>, Error> {
        let malformed = |error: redis::ParsingError| Error(error.to_string());
        let entries = entries.into_sequence().unwrap_or_default();
        let delivery = |entry| {
            let (id, fields) = FromRedisValue::from_redis_value(entry).map_err(malformed)?;
            Ok(Self { id, fields })
        };
        entries.into_iter().map(delivery).collect()
    }
}

pub struct Inbox {
    /// A blocking read holds up its connection, so an inbox has its own.
    bus: Bus,
    node: NodeId,
}

impl Bus {
    pub fn inbox(&self, node: &NodeId) -> Inbox {
        Inbox {
            bus: Self::with_timeout(&self.cluster, self.link.config(), BLOCK + RESPONSE_TIMEOUT),
            node: node.clone(),
        }
    }
}

impl Inbox {
    /// Makes the stream and its group, if need be. The group starts at the beginning, since events
    /// may have been posted before it was made.
    pub async fn open(&self) -> Result<(), Error> {
        let mut create = redis::cmd("XGROUP");
        create
            .arg("CREATE")
            .arg(self.key())
            .arg(&[GROUP, "0", "MKSTREAM"]);
        let create = |mut redis| async move {
            match create.exec_async(&mut redis).await {
                // Out of memory, the group may well exist, and reading it frees some.
                Err(error) if matches!(error.code(), Some("BUSYGROUP" | "OOM")) => Ok(()),
                other => other,
            }
        };
        self.bus.link.run(create).await
    }

    /// Events not delivered before. With `wait`, waits a quarter of a second for one.
    pub async fn fresh(&self, count: usize, wait: bool) -> Result<Vec<Delivery>, Error> {
        self.read(">", count, wait).await
    }

    /// Events delivered but not acknowledged, after the given id.
    pub async fn pending(&self, after: &str, count: usize) -> Result<Vec<Delivery>, Error> {
        self.read(after, count, false).await
    }

    pub async fn acknowledge(&self, ids: &[String]) -> Result<(), Error> {
        let mut script = ACKNOWLEDGE.key(self.key());
        script.key(self.bus.acknowledged_key(&self.node)).arg(ids);
        self.bus.invoke::<u64>(&script).await.map(drop)
    }

    /// Whether events were trimmed away since this was last asked.
    pub async fn was_trimmed(&self) -> Result<bool, Error> {
        let mut script = AUDIT.key(self.key());
        script.key(self.bus.acknowledged_key(&self.node));
        self.bus.invoke(&script).await
    }

    async fn read(&self, after: &str, count: usize, wait: bool) -> Result<Vec<Delivery>, Error> {
        let mut read = redis::cmd("XREADGROUP");
        read.arg(&["GROUP", GROUP, GROUP, "COUNT"]).arg(count);
        read.arg(wait.then_some(("BLOCK", BLOCK.as_millis() as u64)));
        read.arg("STREAMS").arg(self.key()).arg(after);
        Delivery::all_in_stream(self.bus.query(&read).await?)
    }

    fn key(&self) -> String {
        self.bus.inbox_key(&self.node)
    }
}
