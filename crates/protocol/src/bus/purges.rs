//! The stream on which proxies tell each other to drop cached files.

use bytes::{Buf, BufMut};
use thumbring_ring::{Stamp, Version};

use super::link::Shared;
use super::{BLOCK, Bus, Delivery, Error, Retention};
use crate::Fields;

const STREAM: &str = "purges";
/// A reader that falls further behind than this sees a gap in the numbers.
const KEEP: Retention = Retention {
    entries: 4096,
    is_exact: false,
};
const MESSAGES_PER_READ: usize = 128;
const FIELD_1: &str = "message";
const FIELD_2: &str = "message-2";
const HEAD_BYTES: usize = 21;
const PURGE_BYTES_1: usize = 21;
/// A message of format 2 gives the size of its purges, so a later release may make them longer.
const PURGE_BYTES_2: usize = 25;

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
    /// In format 1, which every release reads.
    pub fn encode(&self) -> Vec<u8> {
        self.encode_for(1)
    }

    /// In the newest format that every proxy of a cluster in this format reads.
    pub fn encode_for(&self, cluster_format: u32) -> Vec<u8> {
        let has_revisions = cluster_format >= 2;
        let mut bytes = Vec::with_capacity(HEAD_BYTES + 1 + self.purges.len() * PURGE_BYTES_2);
        bytes.put_u8(if has_revisions { 2 } else { 1 });
        bytes.put_u32_le(self.proxy);
        bytes.put_u64_le(self.number);
        bytes.put_u64_le(self.sent);
        if has_revisions {
            bytes.put_u8(PURGE_BYTES_2 as u8);
        }
        for purge in &self.purges {
            let version = purge.written.map(|stamp| stamp.version).unwrap_or_default();
            bytes.put_u64_le(purge.position);
            bytes.put_u64_le(version.clock);
            bytes.put_u32_le(version.proxy);
            bytes.put_u8(purge.written.map_or(0, |stamp| 1 + u8::from(stamp.deleted)));
            if has_revisions {
                bytes.put_u32_le(0);
            }
        }
        bytes
    }

    /// `None` for a message that cannot be read. Readers skip it, as if the sender had been silent.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let (mut head, mut purges) = bytes.split_at_checked(HEAD_BYTES)?;
        let size = match head.get_u8() {
            1 => PURGE_BYTES_1,
            2 => Some(purges.try_get_u8().ok()?.into()).filter(|&it| it >= PURGE_BYTES_2)?,
            _ => return None,
        };
        (purges.len() % size == 0).then(|| Self {
            proxy: head.get_u32_le(),
            number: head.get_u64_le(),
            sent: head.get_u64_le(),
            purges: purges.chunks_exact(size).map(decode_purge).collect(),
        })
    }

    /// The message as an entry of the stream.
    ///
    /// A proxy of the first release reads only an entry's first field, and skips a message of another
    /// format. If it was paused during the upgrade, it would go on trusting its cache. So in format
    /// 2 the first field repeats the message in format 1, with the number 0. That proxy applies the
    /// purges, and takes the number for a gap, after which it revalidates all that it has cached.
    pub fn to_fields_for(&self, cluster_format: u32) -> Fields {
        if cluster_format < 2 {
            return vec![FIELD_1.into(), self.encode()];
        }
        let gap = Self {
            number: 0,
            ..self.clone()
        };
        let message = self.encode_for(cluster_format);
        vec![FIELD_1.into(), gap.encode(), FIELD_2.into(), message]
    }

    /// `None` for an entry that cannot be read.
    pub fn from_fields(fields: &Fields) -> Option<Self> {
        let field = |name: &str| fields.chunks_exact(2).find(|it| it[0] == name.as_bytes());
        Self::decode(&field(FIELD_2).or_else(|| field(FIELD_1))?[1])
    }
}

/// A cause or an attribute revision that this release does not know drops the entry, whatever its
/// stamp.
fn decode_purge(mut bytes: &[u8]) -> Purge {
    let position = bytes.get_u64_le();
    let (clock, proxy, cause) = (bytes.get_u64_le(), bytes.get_u32_le(), bytes.get_u8());
    let revision = bytes.try_get_u32_le().unwrap_or(0);
    let (version, deleted) = (Version { clock, proxy }, cause == 2);
    let is_known = matches!(cause, 1 | 2) && revision == 0;
    let written = is_known.then_some(Stamp { version, deleted });
    Purge { position, written }
}

/// Follows the stream of purges.
pub struct PurgeReader {
    bus: Bus,
    after: String,
}

impl Bus {
    pub async fn post_purges(&self, message: &PurgeMessage) -> Result<(), Error> {
        let entry = message.to_fields_for(self.cluster_format());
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
        let message = |entry: Delivery| PurgeMessage::from_fields(&entry.fields?);
        Ok(entries.into_iter().filter_map(message).collect())
    }

    /// Needed after a failover to a Redis whose clock, and so whose ids, are behind.
    pub fn skip_to_end(&mut self) {
        self.after = "$".into();
    }
}
