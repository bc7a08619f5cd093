//! Events that can never succeed, kept for a person to look at.
//!
//! An entry is the fields `node` and `reason`, followed by the event's own.

use serde::{Deserialize, Serialize};
use thumbring_ring::NodeId;

use super::link::Shared;
use super::{Bus, Delivery, Error, Retention};
use crate::Fields;

const STREAM: &str = "dead-letters";
/// Older ones are dropped. Anti-entropy repairs whatever they stood for.
const KEEP: Retention = Retention {
    entries: 1000,
    is_exact: true,
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct DeadLetter {
    pub id: String,
    /// The node whose inbox it was in.
    pub node: String,
    pub reason: String,
    /// The event, with any bytes that are not UTF-8 replaced.
    pub fields: std::collections::BTreeMap<String, String>,
    #[serde(skip)]
    event: Fields,
}

impl Bus {
    /// Sets aside an event from this node's inbox.
    pub async fn add_dead_letter(
        &self,
        node: &NodeId,
        reason: &str,
        event: &Fields,
    ) -> Result<(), Error> {
        let heading = ["node", node.as_str(), "reason", reason].map(Vec::<u8>::from);
        self.append(STREAM, [&heading[..], &event[..]].concat(), KEEP)
            .await
    }

    pub async fn count_dead_letters(&self) -> Result<u64, Error> {
        Ok(self.lengths(&[self.key(STREAM)]).await?.iter().sum())
    }

    pub async fn dead_letters(&self) -> Result<Vec<DeadLetter>, Error> {
        let text = |bytes: &Vec<u8>| String::from_utf8_lossy(bytes).into_owned();
        let letter = |entry: Delivery| {
            let fields = entry.fields?;
            let ([_, node, _, reason], event) = fields.split_first_chunk()?;
            let pairs = event.chunks_exact(2);
            Some(DeadLetter {
                id: entry.id,
                node: text(node),
                reason: text(reason),
                fields: pairs.map(|pair| (text(&pair[0]), text(&pair[1]))).collect(),
                event: event.to_vec(),
            })
        };
        let read =
            |broker: Shared| async move { broker.oldest(&self.key(STREAM), KEEP.entries).await };
        let entries = self.link.run(read).await?;
        Ok(entries.into_iter().filter_map(letter).collect())
    }

    /// Puts each dead letter back in the inbox that it came from. Returns how many there were.
    pub async fn replay_dead_letters(&self) -> Result<usize, Error> {
        let letters = self.dead_letters().await?;
        let stream = &self.key(STREAM);
        for letter in &letters {
            let node = letter
                .node
                .parse()
                .ok()
                .filter(|_| !letter.event.is_empty());
            let inbox = node.map(|node: NodeId| self.inbox_key(&node));
            let event = inbox.as_deref().map(|inbox| (inbox, &letter.event));
            let replay =
                |broker: Shared| async move { broker.move_entry(stream, &letter.id, event).await };
            self.link.run(replay).await?;
        }
        Ok(letters.len())
    }
}
