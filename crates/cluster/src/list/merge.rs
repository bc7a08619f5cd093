//! Merging one page of names from each node. This does no I/O.
//!
//! The merge goes through the names in order, and decides each key by the rule of a read. It stops
//! at the first point past which some node's copies are unknown: the end of a page that was cut short,
//! or the place where a node skipped the rest of a group that has shown no live file yet.
//!
//! While the nodes agree, the second never happens. The lowest live name in a group is its owners'
//! first sample, and no node skips anything before its own first sample.

use thumbring_protocol::names::{NamePage, NamedEntry, Scope, after, past};
use thumbring_ring::{Answer, FullRecord, Key, ReadOutcome, Rings, Stamp, Tally};

use super::ListError;
use super::completeness::Trust;

#[derive(Debug, PartialEq, Eq)]
pub enum Item {
    File(Key, FullRecord),
    /// A file that no owner has any more, and whose loss no operator has acknowledged.
    Lost(Key),
    /// A common prefix under which some file is live or lost.
    Group(Vec<u8>),
}

impl Item {
    pub fn name(&self) -> &[u8] {
        match self {
            Self::File(key, _) | Self::Lost(key) => key.name(),
            Self::Group(name) => name,
        }
    }
}

/// What one round of pages has shown.
#[derive(Debug, Default)]
pub struct Merged {
    pub items: Vec<Item>,
    /// The lowest name that is still unknown. `None` if there are no more names.
    pub from: Option<Vec<u8>>,
    /// The last deleted key, or group of deleted keys, after which a listing could resume.
    pub last_deleted: Option<Vec<u8>>,
    /// A node skipped the rest of a group, and its samples were not live.
    pub needs_more_samples: bool,
}

/// `pages` and `trust` are in the order of [`Rings::members`].
pub struct Merge<'a> {
    pub rings: &'a Rings,
    pub pages: &'a [NamePage],
    pub trust: &'a [Trust],
    pub scope: &'a Scope,
    /// Keys that begin with any of these are left out. They are in order, and none begins with another.
    pub hidden: &'a [Vec<u8>],
    /// The cluster's time, in milliseconds since 1970.
    pub now: u64,
    /// Whether the nodes' clocks disagree that this time has passed.
    pub is_disputed: &'a (dyn Fn(u64) -> bool + Sync),
}

impl Merge<'_> {
    /// Stops early once it has `wanted` items.
    pub fn run(&self, wanted: usize) -> Result<Merged, ListError> {
        let mut rest: Vec<&[NamedEntry]> = self.pages.iter().map(|it| &it.entries[..]).collect();
        let (mut merged, mut last_deleted, mut open_group) = (Merged::default(), None, None);
        loop {
            let heads = rest.iter().filter_map(|entries| entries.first());
            let Some(key) = heads.map(|it| &it.key).min_by_key(|key| key.name()) else {
                break;
            };
            let name = key.name();
            let group = self.scope.group_of(name);
            if let Some(finished) = open_group.take_if(|open| Some(*open) != group) {
                last_deleted = Some(finished);
            }
            // All the names that begin with this need no closer look.
            let mut done = self.hidden_prefix(name);
            if done.is_none() {
                let mut heads = rest.iter().filter_map(|entries| entries.first());
                let is_lost = heads.any(|it| it.is_lost && it.key == *key);
                match (self.live_record(key, &rest)?, group) {
                    (Some(record), None) => {
                        merged.items.push(Item::File(key.clone(), record.clone()));
                    }
                    (None, None) if is_lost => merged.items.push(Item::Lost(key.clone())),
                    (record, Some(group)) if record.is_some() || is_lost => {
                        merged.items.push(Item::Group(group.to_vec()));
                        (done, open_group) = (Some(group), None);
                    }
                    (None, None) => last_deleted = Some(name),
                    (_, Some(_)) => open_group = group,
                }
            }

            let is_done = |other: &[u8]| done.map_or(other == name, |it| other.starts_with(it));
            let is_group_open =
                group.is_some_and(|group| !done.is_some_and(|it| group.starts_with(it)));
            let mut is_unknown_ahead = false;
            for (entries, page) in rest.iter_mut().zip(self.pages) {
                let count = entries.iter().take_while(|it| is_done(it.key.name()));
                let (passed, ahead) = entries.split_at(count.count());
                *entries = ahead;
                merged.needs_more_samples |=
                    is_group_open && passed.last().is_some_and(|it| it.ends_group);
                is_unknown_ahead |= ahead.is_empty() && page.is_cut_short;
            }
            if is_unknown_ahead || merged.needs_more_samples || merged.items.len() >= wanted {
                merged.from = Some(done.map_or_else(|| after(name), past));
                break;
            }
        }
        merged.last_deleted = last_deleted.map(<[u8]>::to_vec);
        Ok(merged)
    }

    fn hidden_prefix(&self, name: &[u8]) -> Option<&[u8]> {
        let below = self.hidden.partition_point(|it| &it[..] <= name);
        let prefix = &self.hidden[below.checked_sub(1)?][..];
        name.starts_with(prefix).then_some(prefix)
    }

    /// Decides a key from its owners' copies. A node's copy, if it has one, leads its entries.
    fn live_record<'e>(
        &self,
        key: &Key,
        entries: &[&'e [NamedEntry]],
    ) -> Result<Option<&'e FullRecord>, ListError> {
        let owners = self.rings.owners(key.position());
        let is_copy = |it: &&NamedEntry| it.key == *key && !it.is_lost;
        let mut tally = Tally::new(owners.len());
        for &owner in owners {
            let (page, trust) = (&self.pages[owner.node], &self.trust[owner.node]);
            let answer = match entries[owner.node].first().filter(is_copy) {
                _ if matches!(trust, Trust::Silent(_)) => continue,
                Some(copy) if copy.is_outdated => continue,
                Some(NamedEntry { record, .. }) => {
                    let deleted = record.stamp.deleted || self.expired_at(record).is_some();
                    let version = record.stamp.version;
                    Answer::Holds(Stamp { version, deleted }, record)
                }
                None => Answer::Nothing {
                    horizon: page.gc_watermark,
                },
            };
            let may_be_leftover = self.rings.state().leftovers && !owner.settled;
            let is_stale = page.stale.binary_search(&key.position()).is_ok();
            let is_trusted = *trust == Trust::Complete && !is_stale && !may_be_leftover;
            tally.add(owner, is_trusted, answer);
        }
        match tally.outcome() {
            ReadOutcome::Take(_, record) => match self.expired_at(record) {
                Some(time) if (self.is_disputed)(time) => Err(ListError::Unavailable(key.clone())),
                Some(_) => Ok(None),
                None => Ok((!record.stamp.deleted).then_some(record)),
            },
            ReadOutcome::Absent => Ok(None),
            ReadOutcome::Unknown => Err(ListError::Unavailable(key.clone())),
        }
    }

    fn expired_at(&self, record: &FullRecord) -> Option<u64> {
        record.expires.filter(|&time| time <= self.now)
    }
}
