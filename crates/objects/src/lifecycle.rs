//! Deleting what has grown too old: objects that a bucket's rules expire, and abandoned uploads.
//!
//! Every proxy with S3 does this, and none coordinates with another. These rules keep it safe:
//!
//! - Ages are measured by [`Cluster::agreed_millis`](thumbring_cluster::Cluster::agreed_millis), so one
//!   clock that runs ahead deletes nothing.
//! - A bucket's rules are read from all their owners after each page is listed, and before any of
//!   that page is deleted.
//! - A delete's version is just above that of the object that was listed. It loses to any later
//!   upload, and every proxy makes the very same one.
//! - Parts are deleted only once their upload's own file says that the upload has ended.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use futures_util::future::join_all;
use thumbring_cluster::{PageQuery, Write};
use thumbring_protocol::client::{Payload, Precondition};
use thumbring_ring::{Attributes, Key, Record};
use thumbring_s3::{Lifecycle, LifecycleRule};
use tokio::time::sleep;

use crate::Objects;
use crate::buckets::{Bucket, BucketId};
use crate::error::Error;
use crate::list::{ListQuery, Listed};
use crate::metadata::time_at;
use crate::multipart::{Pending, Upload, UploadLookup, all_pending};

const DAY_MILLIS: u64 = 86_400_000;
/// The mean time between sweeps. Each wait is random, so that proxies seldom do the same work.
const SWEEP_EVERY: Duration = Duration::from_secs(600);
const PAGE_KEYS: usize = 1000;
/// A sweep lists a page, or deletes a batch, and then pauses. So it lists at most 20,000 keys a
/// second, and deletes at most 500.
const BATCH_KEYS: usize = 25;
const PAUSE: Duration = Duration::from_millis(50);

/// For each bucket, the day and the rules of its last full sweep. Objects expire only at midnight, so
/// one sweep a day is enough.
type Swept = HashMap<BucketId, (u64, String)>;

impl Objects {
    /// Never returns.
    pub(crate) async fn sweep_for_ever(&self) {
        let mut swept = Swept::new();
        loop {
            sleep(SWEEP_EVERY.mul_f64(0.5 + fastrand::f64())).await;
            if self.settings.load().s3.is_some() {
                self.sweep_since(&mut swept).await;
            }
        }
    }

    /// Expires objects and aborts uploads now, as [`Objects::run`] does from time to time. What cannot
    /// be done is logged.
    pub async fn sweep(&self) {
        self.sweep_since(&mut Swept::new()).await;
    }

    async fn sweep_since(&self, swept: &mut Swept) {
        let Some(now) = self.cluster.as_ref().and_then(|it| it.agreed_millis()) else {
            return;
        };
        if let Err(error) = self.sweep_uploads(now).await {
            tracing::warn!("cannot look for abandoned uploads now: {error}");
        }
        let buckets: Vec<Arc<Bucket>> = self.bucket_list().iter().cloned().collect();
        let before = std::mem::take(swept);
        for bucket in buckets {
            let Some(document) = &bucket.lifecycle else {
                continue;
            };
            let (sweep, name) = ((now / DAY_MILLIS, document.text.clone()), &bucket.name);
            let mut deleted = 0;
            let result = match before.get(&bucket.id) == Some(&sweep) {
                true => Ok(()),
                false => self.expire_objects(&bucket, now, &mut deleted).await,
            };
            if deleted > 0 {
                tracing::info!("the lifecycle rules of bucket {name} deleted {deleted} objects");
            }
            match result {
                Ok(()) => _ = swept.insert(bucket.id, sweep),
                Err(error) => tracing::warn!("cannot expire objects in bucket {name} now: {error}"),
            }
        }
    }

    async fn expire_objects(
        &self,
        bucket: &Bucket,
        now: u64,
        deleted: &mut u64,
    ) -> Result<(), Error> {
        let expiring = rules(bucket).filter(|rule| rule.expire_days.is_some());
        let mut prefixes: Vec<&[u8]> = expiring.map(|rule| rule.prefix.as_bytes()).collect();
        prefixes.sort_unstable();
        prefixes.dedup_by(|longer, shorter| longer.starts_with(shorter));
        for prefix in prefixes {
            let mut next = Some(Vec::new());
            while let Some(after) = next {
                let query =
                    ListQuery::new(prefix, b"", &after, PAGE_KEYS).allowing_empty_pages(true);
                let mut page = self.list_page(bucket, query).await?;
                page.objects
                    .retain(|object| has_expired(bucket, object, now));
                if !page.objects.is_empty() {
                    let Some(bucket) = self.reload_bucket(bucket).await? else {
                        return Ok(());
                    };
                    page.objects
                        .retain(|object| has_expired(&bucket, object, now));
                }
                for batch in page.objects.chunks(BATCH_KEYS) {
                    for result in join_all(batch.iter().map(|it| self.expire(it))).await {
                        *deleted += u64::from(result?);
                    }
                    sleep(PAUSE).await;
                }
                next = page.next;
                sleep(PAUSE).await;
            }
        }
        Ok(())
    }

    /// False if the object has changed since it was listed.
    async fn expire(&self, object: &Listed) -> Result<bool, Error> {
        let listed = object.record.stamp;
        let Some(version) = listed.version.revised(&Attributes::NONE) else {
            return Ok(false);
        };
        let tombstone = Record::tombstone(version, self.clock.now_millis());
        let (no_bytes, unchanged) = (Payload::EMPTY, Some(Precondition(Some(listed))));
        let write = Write::new(&object.key, tombstone, &no_bytes).with_precondition(unchanged);
        match self.write(write).await {
            Ok(written) => Ok(written.before == Some(listed)),
            Err(Error::PreconditionFailed(_)) => Ok(false),
            Err(error) => Err(error),
        }
    }

    async fn sweep_uploads(&self, now: u64) -> Result<(), Error> {
        let mut query = PageQuery::new(all_pending(), PAGE_KEYS);
        query.may_be_empty = true;
        loop {
            let page = self.cluster()?.list_page(&query).await?;
            for (key, _) in &page.files {
                if let Err(error) = self.sweep_upload(key, now).await {
                    tracing::debug!("cannot sweep {key} now: {error}");
                }
                sleep(PAUSE / 10).await;
            }
            if page.next.is_none() {
                return Ok(());
            }
            query.after = page.next;
        }
    }

    async fn sweep_upload(&self, key: &Key, now: u64) -> Result<(), Error> {
        let Some(Pending { name, id }) = Pending::parse(key.name()) else {
            return Ok(());
        };
        match self.look_up_upload(id).await? {
            UploadLookup::Upload(upload) if !upload.has_ended() => {
                let why = match self.is_abandoned(&upload, now).await? {
                    true => "it was idle for s3.abandon_uploads_after",
                    false if self.is_overdue(&upload, name, now).await? => {
                        "a lifecycle rule says so"
                    }
                    false => return Ok(()),
                };
                self.abort_upload(&upload).await?;
                tracing::info!("aborted upload {id} of {}, because {why}", upload.key());
                Ok(())
            }
            UploadLookup::Unknown => Ok(()),
            _ => self.clean_up_upload(id, key.clone()).await,
        }
    }

    async fn is_abandoned(&self, upload: &Upload, now: u64) -> Result<bool, Error> {
        let idle = self.s3_settings(|it| it.abandon_uploads_after).as_millis() as u64;
        let is_old = |time: u64| time.saturating_add(idle) <= now;
        if !is_old(upload.changed) {
            return Ok(false);
        }
        let parts = self.all_parts(upload.id()).await?;
        Ok(parts.iter().all(|part| is_old(part.record.modified)))
    }

    /// Whether a rule of its bucket aborts an upload. `name` is the object's.
    async fn is_overdue(&self, upload: &Upload, name: &[u8], now: u64) -> Result<bool, Error> {
        let began = upload.initiated();
        let aborts = |bucket: &Bucket| is_due(bucket, |rule| rule.aborts_at(name, began), now);
        let buckets = self.bucket_list();
        let bucket = buckets.iter().find(|it| it.id == upload.bucket()).cloned();
        match bucket.filter(|it| aborts(it)) {
            Some(bucket) => Ok(self
                .reload_bucket(&bucket)
                .await?
                .is_some_and(|it| aborts(&it))),
            None => Ok(false),
        }
    }
}

/// The rules in force. A document that this release cannot read has none.
fn rules(bucket: &Bucket) -> impl Iterator<Item = &LifecycleRule> + Send {
    let parse = |text: &str| Lifecycle::from_xml(text.as_bytes()).ok();
    let lifecycle = bucket.lifecycle.as_ref().and_then(|it| it.parsed(parse));
    let rules = lifecycle.map_or(&[][..], |it| &it.rules[..]);
    rules.iter().filter(|rule| rule.enabled)
}

/// An import gives a file an old time, and must not see it deleted that night. So an age counts from
/// the write, unless the file's own time is later. A copy from the origin has no time of writing.
fn has_expired(bucket: &Bucket, object: &Listed, now: u64) -> bool {
    let written = object.record.stamp.version.clock / 1000;
    let (name, stored) = (object.name(), time_at(written.max(object.record.modified)));
    !object.record.stamp.version.is_of_origin()
        && is_due(bucket, |rule| rule.expires_at(name, stored), now)
}

fn is_due(
    bucket: &Bucket,
    deadline: impl Fn(&LifecycleRule) -> Option<SystemTime>,
    now: u64,
) -> bool {
    rules(bucket)
        .filter_map(deadline)
        .any(|time| time <= time_at(now))
}
