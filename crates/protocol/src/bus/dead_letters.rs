//! Events that can never succeed, kept for a person to look at.
//!
//! An entry is the fields `node` and `reason`, followed by the event's own.

use serde::{Deserialize, Serialize};
use thumbring_ring::NodeId;

use super::{Bus, Delivery, Error};
use crate::Fields;

pub(super) const STREAM: &str = "dead-letters";
/// Older ones are dropped. Comparison mends whatever they stood for.
const MAX_DEAD_LETTERS: usize = 1000;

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
    pub async fn bury(&self, node: &NodeId, reason: &str, event: &Fields) -> Result<(), Error> {
        let mut add = redis::cmd("XADD");
        add.arg(self.key(STREAM))
            .arg("MAXLEN")
            .arg(MAX_DEAD_LETTERS);
        add.arg(&["*", "node", node.as_str(), "reason", reason]);
        self.query::<String>(add.arg(event)).await.map(drop)
    }

    pub async fn count_dead_letters(&self) -> Result<u64, Error> {
        self.query(redis::cmd("XLEN").arg(self.key(STREAM))).await
    }

    pub async fn dead_letters(&self) -> Result<Vec<DeadLetter>, Error> {
        let mut range = redis::cmd("XRANGE");
        range
            .arg(self.key(STREAM))
            .arg(&["-", "+", "COUNT"])
            .arg(MAX_DEAD_LETTERS);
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
        let entries = Delivery::all_in(self.query(&range).await?)?;
        Ok(entries.into_iter().filter_map(letter).collect())
    }

    /// Puts each dead letter back in the inbox that it came from. Returns how many there were.
    pub async fn replay_dead_letters(&self) -> Result<usize, Error> {
        let letters = self.dead_letters().await?;
        for letter in &letters {
            let mut both = redis::pipe();
            both.atomic()
                .cmd("XDEL")
                .arg(self.key(STREAM))
                .arg(&letter.id);
            if let (Ok(node), false) = (letter.node.parse(), letter.event.is_empty()) {
                both.cmd("XADD")
                    .arg(self.inbox_key(&node))
                    .arg("*")
                    .arg(&letter.event);
            }
            let replay = |mut redis| async move { both.exec_async(&mut redis).await };
            self.link.run(replay).await?;
        }
        Ok(letters.len())
    }
}
