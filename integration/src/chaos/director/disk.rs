//! What is done to one node's files, segments and index.
//!
//! The node may be compacting or removing any of them just then, so each try may come to nothing.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rustix::process::Signal;

use super::Director;
use crate::chaos::clients::keys;
use crate::chaos::{Damage, Stage};
use crate::wait_until;

const KEYS_DAMAGED: usize = 12;
/// Several times `storage.erase_within`.
const COMPACTION_LIMIT: Duration = Duration::from_secs(8);

impl Director<'_> {
    /// Damages some keys' records or files.
    pub(super) fn damage_keys(&mut self, node: &str) {
        let disk = self.cluster.disk(node);
        let mut candidates: Vec<String> = keys().collect();
        self.random.shuffle(&mut candidates);
        let damage = |key: &String| {
            let offset = self.random.u64(..);
            let (how, done) = match (disk.place_of(key), self.random.u8(..4)) {
                (None, _) => return false,
                (Some(place), _) if place.record.is_none() => {
                    let how = self.pick(&[
                        Damage::Empty,
                        Damage::CutShort,
                        Damage::FlipInTrailer,
                        Damage::FlipAt(offset),
                    ]);
                    (format!("{how:?}"), how.apply(&place.path).is_ok())
                }
                (_, 0) => ("FlipInHeader".to_owned(), disk.damage_header(key)),
                (_, 1) => ("ZeroRecord".to_owned(), disk.zero(key)),
                _ => ("FlipInRecord".to_owned(), disk.damage_body(key, offset)),
            };
            if done {
                self.journal.note(format!("{how} {key} on {node}"));
            }
            done
        };
        let damaged = candidates.into_iter().filter(damage);
        damaged.take(KEYS_DAMAGED).for_each(drop);
    }

    /// Some of a node's files and segments, or with none, all of them.
    pub(super) fn choose_bad_sectors(&mut self, node: &str) -> Vec<PathBuf> {
        let disk = self.cluster.disk(node);
        let (mut files, mut segments) = (disk.paths(), disk.segments());
        files.truncate(KEYS_DAMAGED);
        self.random.shuffle(&mut segments);
        files.extend(segments.into_iter().take(2));
        self.pick(&[files, Vec::new()])
    }

    /// Removes a share of the files in the hashed folders.
    pub(super) fn remove_files(&mut self, node: &str) {
        let (disk, share) = (self.cluster.disk(node), self.pick(&[10, 50, 100]));
        let victims = keys().filter(|_| self.random.u8(..100) < share);
        let removed = victims.filter(|key| disk.remove(key)).count();
        self.journal
            .note(format!("{removed} files removed on {node}"));
    }

    /// Removes one segment, or cuts it short at any byte. The newest is as likely as all the others.
    pub(super) async fn spoil_segment(&mut self, node: &str, remove: bool) {
        let disk = self.cluster.disk(node);
        wait_until(&format!("{node} has a segment"), async || {
            let segments = disk.segments();
            let Some(newest) = segments.last().cloned() else {
                return false;
            };
            let any = self.pick(&segments);
            let path = self.pick(&[newest, any]);
            let done = match remove {
                true => fs::remove_file(&path).map(|()| "removed".to_owned()),
                false => fs::File::options().write(true).open(&path).and_then(|it| {
                    let length = it.metadata()?.len();
                    let left = self.random.u64(..length.max(1));
                    it.set_len(left)?;
                    Ok(format!("cut from {length} to {left} bytes"))
                }),
            };
            done.map(|what| self.journal.note(format!("{} {what}", path.display())))
                .is_ok()
        })
        .await;
    }

    /// A disk that was just wiped has none.
    pub(super) fn delete_index(&mut self, node: &str) {
        let index = self.cluster.disk(node).root().join("index");
        if !index.exists() {
            return;
        }
        // The node may add a file meanwhile, or clear the folder itself. `rm -r` would then fail too.
        if let Err(error) = fs::remove_dir_all(index) {
            let races = [ErrorKind::DirectoryNotEmpty, ErrorKind::NotFound];
            assert!(races.contains(&error.kind()), "{error}");
        }
        self.tally.indexes_deleted += 1;
        self.journal.note(format!("index deleted on {node}"));
    }

    /// Damages one file of the index, or all of them.
    pub(super) fn damage_index(&mut self, node: &str) {
        let mut files = files_under(&self.cluster.disk(node).root().join("index"));
        self.random.shuffle(&mut files);
        files.truncate(self.pick(&[1, usize::MAX]));
        for path in files {
            let anywhere = Damage::FlipAt(self.random.u64(..));
            let how = self.pick(&[Damage::Empty, Damage::CutShort, anywhere, anywhere]);
            if how.apply(&path).is_ok() {
                self.journal.note(format!("{how:?} {}", path.display()));
            }
        }
    }

    pub(super) fn kill_during_compaction(&mut self, node: &str) {
        let disk = self.cluster.disk(node);
        let wanted = self.pick(&[Stage::Copying, Stage::Replacing]);
        let stage = tokio::task::block_in_place(|| {
            let stage = wanted.catch(&disk, COMPACTION_LIMIT);
            // This is quicker than `kill`, which first looks for the node's children.
            self.cluster.process(node).signal(Signal::KILL);
            stage.unwrap_or_else(|| panic!("{node} did not compact for {COMPACTION_LIMIT:?}"))
        });
        self.cluster.kill(node);
        self.tally.ran.push(format!("Compaction killed: {stage:?}"));
    }
}

fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut paths: Vec<_> = entries.map(|entry| entry.path()).collect();
    paths.sort();
    let expand = |path: PathBuf| match path.is_dir() {
        true => files_under(&path),
        false => vec![path],
    };
    paths.into_iter().flat_map(expand).collect()
}
