//! What a write does so that it lands in the right bucket, and in one that exists.
//!
//! **An upload and a DeleteBucket cannot both succeed.** The delete marks the bucket's file, waits
//! for [`UPLOAD_LEASE`], lists the bucket, and removes the file if the mark is still there. An upload
//! that has been stored looks at that file, unless this proxy has done so within the same time.
//!
//! | The upload finds | Because | So |
//! |---|---|---|
//! | No mark | It was stored before the delete's listing began | The delete fails |
//! | The mark | The listing may have missed it | It removes the mark, and the delete fails |
//! | No bucket | The delete has won | It deletes its object, and fails |
//!
//! **A plain upload into a bucket gets the bucket's id**, even on a proxy that has not heard of the
//! bucket. Such an upload looks for a bucket named after the first segment of its key. That is needed
//! only once in [`NO_BUCKET_LEASE`], since a prefix that has files cannot become a bucket.

use std::sync::atomic::Ordering;
use std::time::Duration;

use thumbring_cluster::{Found, Write, Written};
use thumbring_protocol::client::Payload;
use thumbring_ring::{Attributes, Key, Namespace, Record};
use thumbring_s3::check_bucket_name;
use tokio::time::{Instant, sleep, timeout};

use super::copy::{Ask, Check};
use crate::Objects;
use crate::bucket_list::first_segment;
use crate::buckets::BucketId;
use crate::error::{BucketError, Error};
use crate::properties::Properties;

/// For how long a write relies on having seen that its bucket exists.
pub(super) const UPLOAD_LEASE: Duration = Duration::from_millis(100);
/// For how long a write relies on having seen that there is no bucket.
const NO_BUCKET_LEASE: Duration = Duration::from_secs(1);
/// After this, a write goes by the buckets that the proxy knows.
const CHECK_PATIENCE: Duration = Duration::from_secs(2);
/// Shorter, since most clusters have no buckets, and must not wait for the owners of the marker.
const MARKER_PATIENCE: Duration = Duration::from_millis(100);

impl Objects {
    /// Call this before a write into a bucket. It fails if the bucket no longer governs the key.
    pub(crate) async fn confirm_bucket(&self, key: &Key, id: BucketId) -> Result<(), Error> {
        self.look_for_bucket(key).await;
        self.buckets.list().check_governs(id, key)
    }

    /// Call this before a delete. It fails if the bucket around the key turns out to have been
    /// deleted or replaced, since the caller's rights were for that one.
    pub(crate) async fn confirm_same_bucket(&self, key: &Key) -> Result<(), Error> {
        if !self.buckets.is_in_use() {
            return Ok(());
        }
        let id = || self.buckets.list().governing(key).map(|bucket| bucket.id);
        let Some(before) = id() else {
            return Ok(());
        };
        self.look_for_bucket(key).await;
        match id() {
            Some(now) if now == before => Ok(()),
            Some(_) => Err(BucketError::Changed.into()),
            None => Err(BucketError::NotFound.into()),
        }
    }

    /// Call this after an upload into a bucket, and before acknowledging it.
    pub(crate) async fn keep_bucket(
        &self,
        key: &Key,
        id: BucketId,
        written: &Written,
    ) -> Result<(), Error> {
        let Some(name) = first_segment(key).filter(|_| !id.is_bound()) else {
            return Ok(());
        };
        let was_answered = self.look_for_bucket(key).await;
        let bucket = self.buckets.list().around(key, id).cloned();
        let exists = match bucket {
            Some(bucket) if bucket.is_being_deleted => Box::pin(self.unmark(name, id)).await?,
            Some(_) => true,
            None if was_answered => Box::pin(self.unmark(name, id)).await?,
            None => true,
        };
        if exists {
            return Ok(());
        }
        // This version is above the upload's, and below that of any later write.
        let version = written.record.stamp.version;
        let version = version.revised(&Attributes::NONE).unwrap_or(version);
        let tombstone = Record::tombstone(version, self.clock.now_millis());
        let (no_bytes, durability) = (Payload::EMPTY, self.settings.load().durability);
        let (cluster, stamp) = (self.cluster()?, tombstone.stamp);
        let undo = cluster.write_as_stamped(Write::new(key, tombstone, &no_bytes), durability);
        if let Err(error) = Box::pin(undo).await {
            tracing::warn!("{key} stays behind, although its bucket was deleted: {error}");
        }
        self.purge_everywhere(key, Some(stamp));
        Err(BucketError::NotFound.into())
    }

    /// The id that an upload with none must get, so that every proxy keeps it private.
    pub(crate) async fn bucket_for_plain_upload(&self, key: &Key) -> Option<BucketId> {
        // Until the owners of the marker have answered once, there may be buckets after all.
        let is_in_doubt = || {
            key.namespace() == Namespace::Public
                && !self.buckets.has_read_marker.load(Ordering::Relaxed)
        };
        if !(self.may_have_buckets(key).await || is_in_doubt()) || self.require_format().is_err() {
            return None;
        }
        let was_answered = self.look_for_bucket(key).await;
        let list = self.bucket_list();
        match list.governing(key) {
            // With no id, it stays as readable through other proxies as the files beside it.
            Some(bucket) if bucket.is_public => None,
            Some(bucket) => Some(bucket.id),
            None if list.has_s3 && was_answered => None,
            // Only other proxies may know the bucket. The object that is replaced shows it.
            None => {
                let id = Box::pin(self.stored_bucket_of(key)).await.ok()?;
                id.filter(|id| id.is_bound() || !was_answered)
            }
        }
    }

    /// Whether the key lies in a bucket, or has an object that does.
    pub(crate) async fn is_in_any_bucket(&self, key: &Key) -> Result<bool, Error> {
        let has_buckets = self.may_have_buckets(key).await;
        let last = *self.buckets.marker_checked.lock();
        // If the owners of the marker did not answer, there may be buckets after all.
        if !has_buckets && last.is_some_and(|it| it.was_answered) || self.require_format().is_err()
        {
            return Ok(self.buckets.list().governing(key).is_some());
        }
        self.look_for_bucket(key).await;
        if self.buckets.list().governing(key).is_some() {
            return Ok(true);
        }
        match Box::pin(self.stored_bucket_of(key)).await {
            Err(_) if !has_buckets => Ok(false),
            stored => Ok(stored?.is_some()),
        }
    }

    /// The id on the key's object, as the nodes have it.
    async fn stored_bucket_of(&self, key: &Key) -> Result<Option<BucketId>, Error> {
        Ok(match self.cluster()?.read(key, None).await? {
            Found::File(download) => Properties::decode(&download.attributes).bucket,
            _ => None,
        })
    }

    /// Reads the file of the bucket that could have been created around the key, unless that was
    /// done a moment ago. False if the nodes did not answer.
    pub(crate) async fn look_for_bucket(&self, key: &Key) -> bool {
        let Some(name) = first_segment(key).filter(|name| check_bucket_name(name).is_ok()) else {
            return true;
        };
        let (directory, asked) = (&self.buckets, Instant::now());
        let recent = || {
            let lease = match directory.list().created.contains_key(name) {
                true => UPLOAD_LEASE,
                false => NO_BUCKET_LEASE,
            };
            let check = directory.checked.get(name);
            check.filter(|check| asked < check.at + lease)
        };
        if let Some(check) = recent() {
            return check.was_answered;
        }
        let ask = async {
            let locked = self.lock_bucket(name).await.ok()?;
            if let Some(check) = recent() {
                return Some(check.was_answered);
            }
            let began = Instant::now();
            let was_answered = locked.load_bucket(Ask::OneOwner).await.is_ok();
            let at = if was_answered { began } else { Instant::now() };
            let check = Check { at, was_answered };
            directory.checked.insert(name.to_owned(), check);
            Some(was_answered)
        };
        let answer = Box::pin(timeout(CHECK_PATIENCE, ask)).await;
        answer.ok().flatten().unwrap_or(false)
    }

    /// False if nothing suggests that the cluster has buckets. A proxy that has seen no sign of any
    /// reads the marker again whenever it may have missed a purge of it.
    pub(crate) async fn may_have_buckets(&self, key: &Key) -> bool {
        let directory = &self.buckets;
        if key.namespace() != Namespace::Public {
            return false;
        } else if directory.is_in_use() {
            return true;
        }
        let is_recent = |check: Check| {
            check.at.elapsed() < NO_BUCKET_LEASE
                || check.was_answered && self.hears_purges(check.at)
        };
        let last = *directory.marker_checked.lock();
        if last.is_some_and(is_recent) {
            return false;
        }
        // One write asks again for all. Only the first writes of all must each wait for an answer.
        let unanswered = Check {
            at: Instant::now(),
            was_answered: false,
        };
        if last.is_some() {
            *directory.marker_checked.lock() = Some(unanswered);
        }
        let check = Box::pin(timeout(MARKER_PATIENCE, self.check_marker())).await;
        if !check.unwrap_or(false) {
            *directory.marker_checked.lock() = Some(unanswered);
        }
        directory.is_in_use()
    }

    /// Reads the marker as soon as the nodes are there. Otherwise a node that hung at the first upload
    /// would leave that upload in doubt, even in a cluster that has never had a bucket.
    pub(crate) async fn check_marker_at_start(&self) {
        let (Ok(cluster), directory) = (self.cluster(), &self.buckets) else {
            return;
        };
        while !directory.is_in_use() && !directory.has_read_marker.load(Ordering::Relaxed) {
            if !(cluster.has_node_up() && self.check_marker().await) {
                sleep(MARKER_PATIENCE).await;
            }
        }
    }

    /// Returns whether the owners of the marker answered.
    async fn check_marker(&self) -> bool {
        let (directory, at) = (&self.buckets, Instant::now());
        if self.require_format().is_err() {
            return false;
        }
        let Ok(marker) = self.read_marker().await else {
            return false;
        };
        directory.has_read_marker.store(true, Ordering::Relaxed);
        if marker.is_some() {
            directory.note_use();
        }
        let was_answered = true;
        *directory.marker_checked.lock() = Some(Check { at, was_answered });
        true
    }

    /// Call this before creating a bucket. If it is the cluster's first, other proxies rely for a
    /// moment longer on having seen no marker, and would take a write into it for a plain file.
    pub(super) async fn prepare_for_first_bucket(&self) -> Result<(), Error> {
        let cluster = self.cluster()?;
        let has_others = cluster
            .live_proxies()
            .iter()
            .any(|&id| id != cluster.proxy_id());
        if has_others && matches!(self.read_marker().await, Ok(None)) {
            self.announce_buckets().await;
            sleep(NO_BUCKET_LEASE).await;
        }
        Ok(())
    }

    /// Calls off the bucket's deletion. False if all the owners of its file say that it is too late.
    async fn unmark(&self, name: &str, id: BucketId) -> Result<bool, Error> {
        let locked = self.lock_bucket(name).await?;
        // A second try follows a race with another upload, or with the end of the delete.
        for _ in 0..3 {
            locked.load_bucket(Ask::AllOwners).await?;
            let Some(mut creation) = locked.creation().filter(|it| it.id == id) else {
                return Ok(false);
            };
            if !std::mem::take(&mut creation.deleting) {
                return Ok(true);
            }
            match locked.replace(Some(&creation)).await {
                Err(Error::PreconditionFailed(_)) => {}
                result => return result.map(|()| true),
            }
        }
        Err(BucketError::Changed.into())
    }
}
