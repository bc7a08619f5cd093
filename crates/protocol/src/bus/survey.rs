//! A snapshot of every inbox's backlog and of the dead letters, for metrics.

use std::time::Duration;

use futures_util::future::try_join_all;
use thumbring_ring::NodeId;

use super::link::Shared;
use super::{Bus, Delivery, Error};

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
    /// The age of the oldest event, or zero. It is by Redis's clock, which also dated the event.
    pub age: Duration,
}

impl Bus {
    pub async fn survey(&self, nodes: &[&NodeId]) -> Result<Survey, Error> {
        let inboxes: &Vec<_> = &nodes.iter().map(|node| self.inbox_key(node)).collect();
        let read = |broker: Shared| async move {
            let oldest = try_join_all(inboxes.iter().map(|inbox| broker.oldest(inbox, 1))).await?;
            Ok((oldest, broker.now_millis().await?))
        };
        let (oldest, now) = self.link.run(read).await?;
        let dead_letters = self.count_dead_letters().await?;
        let lengths = self.lengths(inboxes).await?;

        let mut backlogs = Vec::new();
        for ((&node, events), oldest) in nodes.iter().zip(lengths).zip(oldest) {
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
