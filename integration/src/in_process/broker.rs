//! A stand-in for Redis that keeps its keys and streams in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Bound::{Excluded, Unbounded};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::{Mutex, MutexGuard};
use thumbring_protocol::Fields;
use thumbring_protocol::bus::{Broker, BrokerConnection, Delivery, Error, Retention};
use thumbring_protocol::config::RedisConfig;
use thumbring_protocol::time::WallClock;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

/// Milliseconds since 1970, and a sequence number.
type Id = (u64, u64);

/// Every process of a test shares one, whatever its `redis` setting says.
#[derive(Debug)]
pub struct MemoryBroker(Arc<Server>);

#[derive(Debug)]
struct Server {
    clock: Arc<dyn WallClock>,
    data: Mutex<Data>,
    /// Wakes the reads that are waiting for an entry.
    changed: Notify,
}

#[derive(Debug, Default)]
struct Data {
    is_stopped: bool,
    /// Rises with each stop, which ends the connections made before it.
    run: u64,
    values: BTreeMap<String, Vec<u8>>,
    counters: BTreeMap<String, usize>,
    streams: BTreeMap<String, Stream>,
}

#[derive(Debug, Default)]
struct Stream {
    entries: BTreeMap<Id, Fields>,
    last: Id,
    added: usize,
    group: Option<Group>,
}

#[derive(Debug, Default)]
struct Group {
    delivered: Id,
    pending: BTreeSet<Id>,
}

impl MemoryBroker {
    /// A running broker. The clock dates its entries.
    pub fn new(clock: Arc<dyn WallClock>) -> Self {
        let (data, changed) = Default::default();
        Self(Arc::new(Server {
            clock,
            data,
            changed,
        }))
    }

    /// Breaks every connection and refuses new ones. The data stays, as if it had been saved.
    pub fn stop(&self) {
        self.change(|data| (data.is_stopped, data.run) = (true, data.run + 1));
    }

    pub fn start(&self) {
        self.change(|data| data.is_stopped = false);
    }

    /// Forgets every key and stream, as `FLUSHALL` does.
    pub fn empty(&self) {
        self.change(|data| (data.values, data.counters, data.streams) = Default::default());
    }

    /// How many entries a stream holds, such as `thumbs:inbox:a`.
    pub fn length(&self, stream: &str) -> u64 {
        self.0.data.lock().length(stream)
    }

    fn change(&self, change: impl FnOnce(&mut Data)) {
        change(&mut self.0.data.lock());
        self.0.changed.notify_waiters();
    }
}

#[async_trait]
impl Broker for MemoryBroker {
    async fn connect(
        &self,
        _: &RedisConfig,
        _: Duration,
    ) -> Result<Arc<dyn BrokerConnection>, Error> {
        let (server, data) = (Arc::clone(&self.0), self.0.data.lock());
        match data.is_stopped {
            true => Err(Error::new("connection refused")),
            false => Ok(Arc::new(Connection {
                server,
                run: data.run,
            })),
        }
    }
}

impl Data {
    fn length(&self, stream: &str) -> u64 {
        self.streams
            .get(stream)
            .map_or(0, |it| it.entries.len() as u64)
    }

    fn stream(&mut self, name: &str) -> &mut Stream {
        self.streams.entry(name.to_owned()).or_default()
    }
}

impl Stream {
    fn ids_after(&self, id: Id, count: usize) -> Vec<Id> {
        let later = self.entries.range((Excluded(id), Unbounded));
        later.take(count).map(|(&id, _)| id).collect()
    }

    fn deliveries(&self, ids: Vec<Id>) -> Vec<Delivery> {
        let delivery = |id: Id| Delivery {
            id: format!("{}-{}", id.0, id.1),
            fields: self.entries.get(&id).cloned(),
        };
        ids.into_iter().map(delivery).collect()
    }
}

fn parse_id(text: &str) -> Id {
    let (millis, sequence) = text.split_once('-').unwrap_or((text, "0"));
    (millis.parse().unwrap(), sequence.parse().unwrap())
}

struct Connection {
    server: Arc<Server>,
    run: u64,
}

impl Connection {
    fn data(&self) -> Result<MutexGuard<'_, Data>, Error> {
        let data = Some(self.server.data.lock()).filter(|data| data.run == self.run);
        data.ok_or_else(|| Error::new("broken pipe"))
    }

    fn add(&self, stream: &mut Stream, entry: &Fields) {
        let next = (stream.last.0, stream.last.1 + 1);
        stream.last = next.max((self.server.clock.now_millis(), 0));
        stream.entries.insert(stream.last, entry.clone());
        stream.added += 1;
        self.server.changed.notify_waiters();
    }

    /// Repeats a read after each change, until it finds an entry or the wait is over.
    async fn read_within(
        &self,
        wait: Duration,
        read: impl Fn(&mut Data) -> Result<Vec<Delivery>, Error>,
    ) -> Result<Vec<Delivery>, Error> {
        let deadline = Instant::now() + wait;
        loop {
            let changed = self.server.changed.notified();
            let found = read(&mut *self.data()?)?;
            if !found.is_empty() || wait.is_zero() || timeout_at(deadline, changed).await.is_err() {
                return Ok(found);
            }
        }
    }
}

#[async_trait]
impl BrokerConnection for Connection {
    async fn check(&self, _: [&str; 2]) -> Result<(), Error> {
        self.data().map(drop)
    }

    async fn now_millis(&self) -> Result<u64, Error> {
        self.data().map(|_| self.server.clock.now_millis())
    }

    async fn get(&self, key: &str) -> Result<Option<Vec<u8>>, Error> {
        Ok(self.data()?.values.get(key).cloned())
    }

    async fn set_if_newer(&self, key: &str, epoch: u64, json: &[u8]) -> Result<(), Error> {
        let mut data = self.data()?;
        let held = data.values.get(key);
        let held = held.and_then(|json| serde_json::from_slice::<serde_json::Value>(json).ok());
        if held.and_then(|held| held["epoch"].as_u64()) < Some(epoch) {
            data.values.insert(key.to_owned(), json.to_vec());
        }
        Ok(())
    }

    async fn remove(&self, keys: &[String]) -> Result<(), Error> {
        let mut data = self.data()?;
        for key in keys {
            data.values.remove(key);
            data.counters.remove(key);
            data.streams.remove(key);
        }
        Ok(())
    }

    async fn append(&self, stream: &str, entry: &Fields, keep: Retention) -> Result<(), Error> {
        let mut data = self.data()?;
        let stream = data.stream(stream);
        self.add(stream, entry);
        while stream.entries.len() > keep.entries {
            stream.entries.pop_first();
        }
        Ok(())
    }

    async fn append_unless_full(
        &self,
        stream: &str,
        entries: &[Fields],
        limit: u64,
    ) -> Result<bool, Error> {
        let mut data = self.data()?;
        let has_room = data.length(stream) < limit;
        for entry in entries.iter().filter(|_| has_room) {
            self.add(data.stream(stream), entry);
        }
        Ok(has_room)
    }

    async fn move_entry(
        &self,
        stream: &str,
        id: &str,
        replacement: Option<(&str, &Fields)>,
    ) -> Result<(), Error> {
        let mut data = self.data()?;
        data.stream(stream).entries.remove(&parse_id(id));
        if let Some((target, entry)) = replacement {
            self.add(data.stream(target), entry);
        }
        Ok(())
    }

    async fn lengths(&self, streams: &[String]) -> Result<Vec<u64>, Error> {
        let data = self.data()?;
        Ok(streams.iter().map(|stream| data.length(stream)).collect())
    }

    async fn oldest(&self, stream: &str, count: usize) -> Result<Vec<Delivery>, Error> {
        self.read(stream, "0", count, Duration::ZERO).await
    }

    async fn read(
        &self,
        stream: &str,
        after: &str,
        count: usize,
        wait: Duration,
    ) -> Result<Vec<Delivery>, Error> {
        let after = match after {
            "$" => self.data()?.stream(stream).last,
            id => parse_id(id),
        };
        let read = |data: &mut Data| {
            let stream = data.stream(stream);
            Ok(stream.deliveries(stream.ids_after(after, count)))
        };
        self.read_within(wait, read).await
    }

    async fn create_group(&self, stream: &str) -> Result<(), Error> {
        self.data()?.stream(stream).group.get_or_insert_default();
        Ok(())
    }

    async fn read_group(
        &self,
        stream: &str,
        after: &str,
        count: usize,
        wait: Option<Duration>,
    ) -> Result<Vec<Delivery>, Error> {
        let read = |data: &mut Data| {
            let stream = data.stream(stream);
            let mut group = stream.group.take().ok_or_else(|| Error::new("NOGROUP"))?;
            let ids = if after == ">" {
                let ids = stream.ids_after(group.delivered, count);
                group.delivered = ids.last().copied().unwrap_or(group.delivered);
                group.pending.extend(&ids);
                ids
            } else {
                let later = group.pending.range((Excluded(parse_id(after)), Unbounded));
                later.take(count).copied().collect()
            };
            stream.group = Some(group);
            Ok(stream.deliveries(ids))
        };
        self.read_within(wait.unwrap_or_default(), read).await
    }

    async fn acknowledge(&self, stream: &str, counter: &str, ids: &[String]) -> Result<(), Error> {
        let mut data = self.data()?;
        let (stream, mut deleted) = (data.stream(stream), 0);
        for id in ids.iter().map(|id| parse_id(id)) {
            if let Some(group) = &mut stream.group {
                group.pending.remove(&id);
            }
            deleted += usize::from(stream.entries.remove(&id).is_some());
        }
        *data.counters.entry(counter.to_owned()).or_default() += deleted;
        Ok(())
    }

    async fn audit(&self, stream: &str, counter: &str) -> Result<bool, Error> {
        let mut data = self.data()?;
        // Reads leave an empty stream in the map, where Redis would have none.
        let stream = data
            .streams
            .get(stream)
            .filter(|it| it.added > 0 || it.group.is_some());
        let stream = stream.ok_or_else(|| Error::new("no such key"))?;
        let gone = stream.added - stream.entries.len();
        Ok(data.counters.insert(counter.to_owned(), gone).unwrap_or(0) != gone)
    }
}
