//! The stream on which proxies tell each other to drop cached files.

use bytes::{Buf, BufMut};
use thumbring_ring::{Stamp, Version};

use super::link::Shared;
use super::{BLOCK, Bus, Delivery, Error, Retention};

const STREAM: &str = "purges";
/// A reader that falls further behind than this sees a gap in the numbers.
const KEEP: Retention = Retention {
    entries: 4096,
    is_exact: false,
};
const MESSAGES_PER_READ: usize = 128;
const FORMAT: u8 = 1;
const HEAD_BYTES: usize = 21;
const PURGE_BYTES: usize = 21;

/// Tells proxies to drop what they have cached for a ring position.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Purge {
    pub position: u64,
    /// The write that calls for it. `None` when an operator asked.
    pub written: Option<Stamp>,
}

/// One entry of the stream. A message with no purges is a heartbeat.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct PurgeMessage {
    pub proxy: u32,
    /// Counts from 1 in each run of a proxy.
    pub number: u64,
    /// By the sender's own monotonic clock, and of use only to the sender.
    pub sent: u64,
    pub purges: Vec<Purge>,
}

impl PurgeMessage {
    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = Vec::with_capacity(HEAD_BYTES + self.purges.len() * PURGE_BYTES);
        bytes.put_u8(FORMAT);
        bytes.put_u32_le(self.proxy);
        bytes.put_u64_le(self.number);
        bytes.put_u64_le(self.sent);
        for purge in &self.purges {
            let version = purge.written.map(|stamp| stamp.version).unwrap_or_default();
            bytes.put_u64_le(purge.position);
            bytes.put_u64_le(version.clock);
            bytes.put_u32_le(version.proxy);
            bytes.put_u8(purge.written.map_or(0, |stamp| 1 + u8::from(stamp.deleted)));
        }
        bytes
    }

    /// `None` for a message that cannot be read. Readers skip it, as if the sender had been silent.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (mut head, purges) = bytes.split_at_checked(HEAD_BYTES)?;
        let purge = |mut bytes: &[u8]| {
            let position = bytes.get_u64_le();
            let (clock, proxy, kind) = (bytes.get_u64_le(), bytes.get_u32_le(), bytes.get_u8());
            let (version, deleted) = (Version { clock, proxy }, kind == 2);
            let written = (kind != 0).then_some(Stamp { version, deleted });
            Purge { position, written }
        };
        (head.get_u8() == FORMAT && purges.len() % PURGE_BYTES == 0).then(|| Self {
            proxy: head.get_u32_le(),
            number: head.get_u64_le(),
            sent: head.get_u64_le(),
            purges: purges.chunks_exact(PURGE_BYTES).map(purge).collect(),
        })
    }
}

/// Follows the stream of purges.
pub struct PurgeReader {
    bus: Bus,
    after: String,
}

impl Bus {
    pub async fn post_purges(&self, message: &PurgeMessage) -> Result<(), Error> {
        let entry = vec![b"message".to_vec(), message.encode()];
        self.append(STREAM, entry, KEEP).await
    }

    /// Starts at the end of the stream.
    pub fn purge_reader(&self) -> PurgeReader {
        PurgeReader {
            bus: self.for_blocking_reads(),
            after: "$".into(),
        }
    }
}

impl PurgeReader {
    /// Waits a quarter of a second if there is nothing.
    pub async fn read(&mut self) -> Result<Vec<PurgeMessage>, Error> {
        let (stream, after) = (self.bus.key(STREAM), &self.after);
        let read = |broker: Shared| async move {
            broker.read(&stream, after, MESSAGES_PER_READ, BLOCK).await
        };
        let entries = self.bus.link.run(read).await?;
        if let Some(last) = entries.last() {
            self.after.clone_from(&last.id);
        }
        let message = |entry: Delivery| PurgeMessage::decode(entry.fields?.get(1)?);
        Ok(entries.into_iter().filter_map(message).collect())
    }

    /// Needed after a failover to a Redis whose clock, and so whose ids, are behind.
    pub fn skip_to_end(&mut self) {
        self.after = "$".into();
    }
}
