//! Moving small files and tombstones from the hashed folders into segments.

use thumbring_ring::{Key, Span};

use super::Engine;
use super::commit::{Rule, Small};
use super::folders::rest_of;
use crate::disk::Wait;
use crate::error::Error;
use crate::packed::index::entry::Entry;
use crate::packed::index::summary::Bucket;

const PACKED_AT_ONCE: u64 = 4 << 20;

impl Engine {
    /// See [`crate::Store::pack`].
    pub fn pack(&self, span: Span, enough: usize) -> Result<(u64, Option<Span>), Error> {
        if self.context.is_frozen() || !self.is_adopted(u64::MAX) {
            return Ok((0, Some(span)));
        }
        let summary = self.index.summary.lock();
        let count = |it: &Bucket| {
            if it.in_folders > 0 {
                it.digest.entries()
            } else {
                0
            }
        };
        let done = summary.leading(span, enough, count);
        let parts: Vec<_> = summary
            .parts_where(done, |it| it.in_folders > 0)
            .map(|it| it.0)
            .collect();
        drop(summary);
        let (mut batch, mut bytes, mut moved) = (Vec::new(), 0, 0);
        for part in parts {
            for (key, entry) in self.entries(part)? {
                if entry.place.is_folder() && self.context.packs(&entry.record) {
                    bytes += entry.record.length;
                    batch.extend(self.load(key, &entry)?);
                }
                if bytes >= PACKED_AT_ONCE {
                    moved += self.move_to_segment(&std::mem::take(&mut batch))?;
                    bytes = 0;
                }
            }
        }
        moved += self.move_to_segment(&batch)?;
        while self.settle()? {}
        Ok((moved, rest_of(span, done)))
    }

    /// Reads a file from its folder. A damaged one goes to quarantine.
    fn load(&self, key: Key, entry: &Entry) -> Result<Option<Small>, Error> {
        let opened = self.context.hashed.read(&key, Wait::ForDisk);
        let opened = opened.map(|it| it.filter(|it| it.record == entry.record));
        match opened.and_then(|it| it.map(|it| it.contents.into_chunks()).transpose()) {
            Ok(chunks) => chunks
                .map(|it| Small::new(key, entry.record.clone(), it))
                .transpose(),
            Err(Error::Damaged(_)) => self.check(&key, entry, true).map(|_| None),
            Err(error) => Err(error),
        }
    }

    fn move_to_segment(&self, files: &[Small]) -> Result<u64, Error> {
        let befores = self.commit_by(Rule::Move, &files.iter().collect::<Vec<_>>());
        let moved = |it: Option<Entry>| it.is_some_and(|it| it.place.is_folder());
        befores
            .into_iter()
            .map(|it| it.map(moved).map(u64::from))
            .sum()
    }
}
