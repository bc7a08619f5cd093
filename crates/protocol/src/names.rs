//! Listing a node's files and tombstones in the order of their names' bytes.
//!
//! A page costs the same however many other keys the node has. With a delimiter, the names fall into
//! groups, such as folders. The node then sends only the start of each group, and seeks past the rest.
//! The proxy merges the pages of all the nodes.

use serde::{Deserialize, Serialize};
use thumbring_ring::{FullRecord, Key, MAX_EXACT_KEY_BYTES, Record, Version};

use crate::api::calls;

calls! {
    "/list/names": ListNames => Option<NamePage>;
}

/// The most entries in a page.
pub const MAX_PAGE_ENTRIES: usize = 4096;
/// A page also ends once its names and attributes take this much.
const MAX_PAGE_BYTES: usize = 2 << 20;
/// With a delimiter, how many entries the first read of the index takes, and the fewest that any does.
const FIRST_READ: usize = 64;
const SMALLEST_READ: usize = 4;

/// Which names a listing covers, and how they are grouped.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Scope {
    /// Only keys in its namespace whose names begin with its name.
    pub prefix: Key,
    /// Any bytes. Empty for no groups.
    pub delimiter: Vec<u8>,
    /// No delimiter counts within this many bytes at the end of a name.
    pub suffix_bytes: usize,
}

impl Scope {
    /// With no groups.
    pub fn new(prefix: Key) -> Self {
        Self {
            prefix,
            delimiter: Vec::new(),
            suffix_bytes: 0,
        }
    }

    /// A name up to the end of the first delimiter that follows the prefix. S3 calls this a common
    /// prefix. `None` if the name is in no group.
    pub fn group_of<'a>(&self, name: &'a [u8]) -> Option<&'a [u8]> {
        let (prefix, delimiter) = (self.prefix.name(), &self.delimiter[..]);
        let first = *delimiter.first()?;
        let searched = &name[..name.len().saturating_sub(self.suffix_bytes)];
        let mut windows = searched.strip_prefix(prefix)?.windows(delimiter.len());
        let at = windows.position(|it| it[0] == first && it == delimiter)?;
        Some(&name[..prefix.len() + at + delimiter.len()])
    }
}

/// The lowest name above this one.
pub fn after(name: &[u8]) -> Vec<u8> {
    [name, &[0]].concat()
}

/// The lowest name above all those that begin with `prefix`.
pub fn past(prefix: &[u8]) -> Vec<u8> {
    match prefix.iter().rposition(|&byte| byte != u8::MAX) {
        Some(last) => [&prefix[..last], &[prefix[last] + 1]].concat(),
        None => vec![u8::MAX; MAX_EXACT_KEY_BYTES + 1],
    }
}

/// Asks for a page. The reply is `None` from a node that has no order of names: it has format 1, or it
/// is indexing.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ListNames {
    pub scope: Scope,
    /// The lowest name that the page may have.
    pub from: Vec<u8>,
    /// The node lowers this to [`MAX_PAGE_ENTRIES`].
    pub limit: usize,
    /// The node skips the rest of a group once it has sent this many of the group's live files.
    pub samples: usize,
    /// The cluster's time in milliseconds since 1970. A file that has expired by then is not live.
    pub now: u64,
}

#[derive(Debug, Default, Serialize, Deserialize)]
#[non_exhaustive]
pub struct NamePage {
    #[serde(with = "packed")]
    pub entries: Vec<NamedEntry>,
    /// Whether the node has more entries with the prefix. The page is then not empty.
    pub is_cut_short: bool,
    /// The positions of all the node's stale keys, in order. Their names are unknown, so any of them
    /// may belong in this page.
    pub stale: Vec<u64>,
    /// The highest version among the tombstones that the node has removed.
    pub gc_watermark: Option<Version>,
}

/// A file or a tombstone, as it is stored.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct NamedEntry {
    pub key: Key,
    pub record: FullRecord,
    /// The page leaves out the rest of this entry's group.
    pub ends_group: bool,
    /// The node's disk went back in time, so it would not serve this file.
    pub is_outdated: bool,
    /// The node has lost the file, and no other owner had a copy as new. The record means nothing.
    pub is_lost: bool,
}

impl ListNames {
    pub fn new(scope: Scope, from: Vec<u8>, limit: usize) -> Self {
        Self {
            scope,
            from,
            limit,
            samples: 1,
            now: 0,
        }
    }

    /// Adds the key of a lost file to a page, if it belongs there and the node has nothing under it.
    pub fn add_lost(&self, page: &mut NamePage, key: Key) {
        let (prefix, name) = (&self.scope.prefix, key.name());
        if key.namespace() == prefix.namespace()
            && name.starts_with(prefix.name())
            && name >= &self.from[..]
            && let Err(at) = page.entries.binary_search_by(|it| it.key.name().cmp(name))
            && (at < page.entries.len() || !page.is_cut_short)
        {
            let entry = NamedEntry {
                key,
                record: FullRecord::plain(Record::tombstone(Version::default(), 0)),
                ends_group: false,
                is_outdated: false,
                is_lost: true,
            };
            page.entries.insert(at, entry);
        }
    }

    /// Makes a node's entries. `read` gives the first so many entries with the prefix, from a name on.
    ///
    /// A copy that the node does not own is sent too, so that a page always moves on. But it is no
    /// sample, since the proxy will drop it.
    pub fn answer<E>(
        &self,
        mut read: impl FnMut(&[u8], usize) -> Result<Option<Vec<(Key, FullRecord)>>, E>,
        owns: impl Fn(&Key) -> bool,
    ) -> Result<Option<NamePage>, E> {
        let limit = self.limit.clamp(1, MAX_PAGE_ENTRIES);
        let (mut page, mut bytes, mut from) = (NamePage::default(), 0, self.from.clone());
        let (mut group, mut samples) = (Vec::new(), 0);
        let mut wanted = match self.scope.delimiter.is_empty() {
            true => limit + 1,
            false => FIRST_READ,
        };
        loop {
            let Some(found) = read(&from, wanted)? else {
                return Ok(None);
            };
            let (is_last_read, before) = (found.len() < wanted, page.entries.len());
            for (key, record) in found {
                if key.name() < &from[..] {
                    continue;
                }
                if page.entries.len() == limit || bytes >= MAX_PAGE_BYTES {
                    page.is_cut_short = true;
                    return Ok(Some(page));
                }
                let ends_group = self.scope.group_of(key.name()).is_some_and(|its_group| {
                    if its_group != group {
                        (group, samples) = (its_group.to_vec(), 0);
                    }
                    let has_expired = record.expires.is_some_and(|at| at <= self.now);
                    samples += usize::from(!record.stamp.deleted && !has_expired && owns(&key));
                    samples >= self.samples.max(1)
                });
                if ends_group {
                    from = past(&group);
                }
                bytes += key.name().len() + record.attributes.as_bytes().len();
                page.entries.push(NamedEntry {
                    key,
                    record,
                    ends_group,
                    is_outdated: false,
                    is_lost: false,
                });
            }
            let Some(last) = page.entries.last().filter(|_| !is_last_read) else {
                return Ok(Some(page));
            };
            from = from.max(after(last.key.name()));
            // Large groups waste all but the start of a read, and small ones are best read through.
            let (used, room) = (page.entries.len() - before, limit - page.entries.len());
            wanted = (2 * used).max(SMALLEST_READ).min(room + 1);
        }
    }
}

/// The entries as one Base64 string of link fields. Writing and parsing a JSON object for each would
/// be most of a listing's cost.
mod packed {
    use base64::Engine;
    use base64::engine::general_purpose::STANDARD;
    use bytes::BytesMut;
    use serde::{Deserialize, Deserializer, Serializer, de};

    use super::NamedEntry;
    use crate::link::FrameError;
    use crate::link::fields::{Field, take};

    const TYPICAL_ENTRY_BYTES: usize = 160;

    pub fn serialize<S: Serializer>(entries: &[NamedEntry], out: S) -> Result<S::Ok, S::Error> {
        let mut bytes = BytesMut::with_capacity(entries.len() * TYPICAL_ENTRY_BYTES);
        for entry in entries {
            entry.key.put(&mut bytes);
            entry.record.put(&mut bytes);
            entry.ends_group.put(&mut bytes);
            entry.is_outdated.put(&mut bytes);
            entry.is_lost.put(&mut bytes);
        }
        out.serialize_str(&STANDARD.encode(bytes))
    }

    pub fn deserialize<'de, D: Deserializer<'de>>(text: D) -> Result<Vec<NamedEntry>, D::Error> {
        let bytes = STANDARD.decode(String::deserialize(text)?);
        unpack(&bytes.map_err(de::Error::custom)?).map_err(de::Error::custom)
    }

    fn unpack(mut bytes: &[u8]) -> Result<Vec<NamedEntry>, FrameError> {
        let mut entries = Vec::with_capacity(bytes.len() / TYPICAL_ENTRY_BYTES);
        while !bytes.is_empty() {
            entries.push(NamedEntry {
                key: take(&mut bytes)?,
                record: take(&mut bytes)?,
                ends_group: take(&mut bytes)?,
                is_outdated: take(&mut bytes)?,
                is_lost: take(&mut bytes)?,
            });
        }
        Ok(entries)
    }
}
