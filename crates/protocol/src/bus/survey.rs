//! One look at all that is waiting in Redis.

use std::time::Duration;

use redis::Value;
use thumbring_ring::NodeId;

use super::{Bus, Delivery, Error, dead_letters};

#[derive(Debug, Clone)]
pub struct Survey {
    pub backlogs: Vec<Backlog>,
    pub dead_letters: u64,
}

/// The events that one node has yet to acknowledge.
#[derive(Debug, Clone)]
pub struct Backlog {
    pub node: NodeId,
    pub events: u64,
    /// Of the oldest, or zero. By Redis's clock, which also dated the event.
    pub age: Duration,
}

impl Bus {
    pub async fn survey(&self, nodes: &[&NodeId]) -> Result<Survey, Error> {
        let mut heads = redis::pipe();
        heads.cmd("TIME");
        heads.cmd("XLEN").arg(self.key(dead_letters::STREAM));
        let mut oldest = redis::pipe();
        for node in nodes {
            let range = oldest.cmd("XRANGE").arg(self.inbox_key(node));
            range.arg(&["-", "+", "COUNT", "1"]);
        }
        let query = |mut redis| async move {
            let oldest: Vec<Value> = oldest.query_async(&mut redis).await?;
            let heads: ((u64, u64), u64) = heads.query_async(&mut redis).await?;
            Ok((oldest, heads))
        };
        let (oldest, ((seconds, micros), dead_letters)) = self.link.run(query).await?;
        let now = seconds * 1000 + micros / 1000;
        let lengths = self.backlogs(nodes).await?;

        let mut backlogs = Vec::new();
        for ((&node, events), oldest) in nodes.iter().zip(lengths).zip(oldest) {
            let oldest = Delivery::all_in(oldest)?;
            let posted_at = oldest.first().map_or(now, Delivery::posted_at);
            backlogs.push(Backlog {
                node: node.clone(),
                events,
                age: Duration::from_millis(now.saturating_sub(posted_at)),
            });
        }
        Ok(Survey {
            backlogs,
            dead_letters,
        })
    }
}
