//! Whether a local file should replace the one that the cluster has under its key.

use std::cmp::Ordering;

use thumbring_protocol::public::LATEST_SECOND;

use crate::catalog::Entry;
use crate::error::FileError;

/// File times come from a clock that can be a tick behind the proxy's.
const TICK_MICROS: u64 = 20_000;
/// How far a file server's clock may be ahead before its times are doubted.
const SKEW_SECONDS: u64 = 60;

#[derive(Debug, Clone)]
pub struct LocalFile {
    pub size: u64,
    pub checksum: u64,
    /// Seconds since 1970.
    pub modified: u64,
    /// Its `ctime`, which no program can set back. Microseconds since 1970.
    pub changed: u64,
    /// Whether it matches the checksum that an export recorded.
    pub matches_manifest: bool,
    /// Empty unless an export recorded it.
    pub content_type: String,
    pub expires: Option<u64>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// The cluster has these bytes already.
    Skip,
    /// The bytes are the same, but not the time, type or expiry.
    UpdateMetadata,
    Replace,
    /// The cluster's file is different, and newer.
    KeepNewer,
}

impl LocalFile {
    /// Takes the time, type and expiry from an export's entry. Returns whether the file has been
    /// edited since the export.
    pub fn apply_manifest(&mut self, exported: Option<&Entry>) -> Result<bool, FileError> {
        let Some(exported) = exported.filter(|entry| !entry.stamp.deleted) else {
            return Ok(false);
        };
        let is_intact = exported.has_contents(self.size, self.checksum);
        self.matches_manifest = is_intact;
        if is_intact {
            // The folder may have been copied by a tool that keeps no times.
            self.modified = exported.modified.min(LATEST_SECOND);
        } else if self.modified == exported.modified {
            let cause =
                "its bytes are not those that were exported; `touch` it to import it anyway";
            return Err(FileError::Permanent(cause.into()));
        }
        self.inherit(exported);
        Ok(!is_intact)
    }

    /// Takes the content type and expiry, which a plain file does not have, from `other`.
    pub fn inherit(&mut self, other: &Entry) {
        if self.content_type.is_empty() {
            self.content_type.clone_from(&other.content_type);
            self.expires = self.expires.or(other.expires);
        }
    }
}

pub fn decide(ours: &LocalFile, theirs: &Entry, overwrite: bool) -> Action {
    let keeps_theirs = !overwrite && is_newer(theirs, ours);
    if !theirs.has_contents(ours.size, ours.checksum) {
        return if keeps_theirs {
            Action::KeepNewer
        } else {
            Action::Replace
        };
    }
    let has_our_metadata = ours.content_type.is_empty()
        || (ours.content_type == theirs.content_type
            && ours.expires.is_some() == theirs.expires.is_some());
    match keeps_theirs || (ours.modified == theirs.modified && has_our_metadata) {
        true => Action::Skip,
        false => Action::UpdateMetadata,
    }
}

/// Whether a local file with other bytes has the size and time of the cluster's file, and has not
/// been written since the cluster stored its own. A bad disk can cause that, and an edit cannot.
pub fn may_be_corrupt(ours: &LocalFile, theirs: &Entry) -> bool {
    !ours.matches_manifest
        && (ours.size, ours.modified) == (theirs.size, theirs.modified)
        && was_stored_after_last_change(theirs, ours)
}

/// Whether the local file is newer only because it is dated in the future. `now` is in
/// milliseconds.
pub fn is_postdated(ours: &LocalFile, theirs: &Entry, now: u64) -> bool {
    let latest = now / 1000 + SKEW_SECONDS;
    ours.modified > latest && theirs.modified <= latest
}

fn was_stored_after_last_change(theirs: &Entry, ours: &LocalFile) -> bool {
    theirs.stamp.version.clock > ours.changed.saturating_add(TICK_MICROS)
}

/// Modification times decide. Within one second, a client's upload wins if it came after the last
/// change to the local file.
fn is_newer(theirs: &Entry, ours: &LocalFile) -> bool {
    let stored = theirs.stamp.version.clock;
    // An upload that sets no `Last-Modified` is dated as it is stored.
    let is_direct = (stored / 1_000_000).abs_diff(theirs.modified) <= 1;
    match theirs.modified.cmp(&ours.modified) {
        Ordering::Less => false,
        Ordering::Equal => is_direct && was_stored_after_last_change(theirs, ours),
        Ordering::Greater => true,
    }
}

#[cfg(test)]
mod tests {
    use thumbring_protocol::admin::Listed;
    use thumbring_ring::Key;

    use super::*;

    /// Times are in seconds.
    fn pair(same: bool, (modified, changed): (u64, u64), theirs: (u64, u64)) -> (LocalFile, Entry) {
        let ours = LocalFile {
            size: 1,
            checksum: same.into(),
            modified,
            changed: changed * 1_000_000,
            matches_manifest: false,
            content_type: String::new(),
            expires: None,
        };
        let theirs = Listed {
            key: Key::public(b"k"),
            size: 1,
            etag: format!("\"{:x}-1\"", theirs.1 * 1_000_000),
            modified: theirs.0,
            content_type: "a/b".into(),
            expires: None,
        };
        (ours, Entry::from_listed(theirs.into()).unwrap())
    }

    fn action(same: bool, ours: (u64, u64), theirs: (u64, u64)) -> Action {
        let (ours, theirs) = pair(same, ours, theirs);
        assert_ne!(decide(&ours, &theirs, true), Action::KeepNewer);
        decide(&ours, &theirs, false)
    }

    #[test]
    fn a_file_changed_since_its_import_goes_unless_it_is_older() {
        for modified in [10, 200] {
            assert_eq!(action(false, (modified, 200), (10, 100)), Action::Replace);
        }
        // Such as an older backup that has just been unpacked.
        assert_eq!(action(false, (5, 200), (10, 100)), Action::KeepNewer);
    }

    #[test]
    fn a_later_upload_is_kept_even_from_a_fresh_copy_of_the_old_tree() {
        assert_eq!(action(false, (10, 10), (100, 100)), Action::KeepNewer);
        assert_eq!(action(false, (10, 200), (100, 100)), Action::KeepNewer);
        assert_eq!(action(false, (10, 10), (50, 100)), Action::KeepNewer);
        assert_eq!(action(false, (200, 200), (100, 100)), Action::Replace);
    }

    #[test]
    fn other_bytes_with_no_write_since_the_import_are_taken_for_damage() {
        let (mut unwritten, theirs) = pair(false, (10, 50), (10, 100));
        let (edited, _) = pair(false, (10, 200), (10, 100));
        assert!(may_be_corrupt(&unwritten, &theirs) && !may_be_corrupt(&edited, &theirs));
        unwritten.matches_manifest = true;
        assert!(!may_be_corrupt(&unwritten, &theirs));
    }

    #[test]
    fn a_time_in_the_future_beats_only_another_such_time() {
        let is_postdated = |ours, theirs| {
            let (ours, theirs) = pair(false, (ours, 200), (theirs, 100));
            is_postdated(&ours, &theirs, 200_000)
        };
        assert!(is_postdated(900, 100));
        assert!(!is_postdated(230, 100) && !is_postdated(900, 800));
    }

    #[test]
    fn the_same_bytes_go_again_only_for_a_new_time() {
        assert_eq!(action(true, (10, 200), (10, 100)), Action::Skip);
        assert_eq!(action(true, (10, 10), (100, 100)), Action::Skip);
        assert_eq!(action(true, (200, 200), (10, 100)), Action::UpdateMetadata);
    }
}
