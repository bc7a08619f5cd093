//! Reading one node's inbox through a consumer group.

use std::time::Duration;

use thumbring_ring::NodeId;

use super::link::Shared;
use super::{BLOCK, Bus, Delivery, Error};

/// The events that wait for one node. Each stays pending until the node acknowledges it.
pub struct Inbox {
    bus: Bus,
    stream: String,
    /// The key that counts the acknowledged events.
    counter: String,
}

impl Bus {
    pub fn inbox(&self, node: &NodeId) -> Inbox {
        Inbox {
            bus: self.for_blocking_reads(),
            stream: self.inbox_key(node),
            counter: self.acknowledged_key(node),
        }
    }
}

impl Inbox {
    /// Makes the stream and its group, if need be. The group starts at the beginning, since events
    /// may have been posted before it was made.
    pub async fn open(&self) -> Result<(), Error> {
        let create = |broker: Shared| async move { broker.create_group(&self.stream).await };
        self.bus.link.run(create).await
    }

    /// Events not delivered before. With `wait`, waits a quarter of a second for one.
    pub async fn fresh(&self, count: usize, wait: bool) -> Result<Vec<Delivery>, Error> {
        self.read(">", count, wait.then_some(BLOCK)).await
    }

    /// Events delivered but not acknowledged, after the given id.
    pub async fn pending(&self, after: &str, count: usize) -> Result<Vec<Delivery>, Error> {
        self.read(after, count, None).await
    }

    pub async fn acknowledge(&self, ids: &[String]) -> Result<(), Error> {
        let (stream, counter) = (&self.stream, &self.counter);
        let delete = |broker: Shared| async move { broker.acknowledge(stream, counter, ids).await };
        self.bus.link.run(delete).await
    }

    /// Whether events were trimmed away since this was last asked.
    pub async fn was_trimmed(&self) -> Result<bool, Error> {
        let audit = |broker: Shared| async move { broker.audit(&self.stream, &self.counter).await };
        self.bus.link.run(audit).await
    }

    async fn read(
        &self,
        after: &str,
        count: usize,
        wait: Option<Duration>,
    ) -> Result<Vec<Delivery>, Error> {
        let stream = &self.stream;
        let read =
            |broker: Shared| async move { broker.read_group(stream, after, count, wait).await };
        self.bus.link.run(read).await
    }
}
