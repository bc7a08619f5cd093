//! Keeping this proxy's copy of the buckets' files current, and keeping it on disk.
//!
//! A proxy that changes a bucket writes the marker afterwards, and so publishes a purge of it. The
//! others then list the files, and read those whose stamps have changed. A proxy that may have missed
//! a purge polls the marker instead. A proxy that has seen no sign of buckets does none of this.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;
use std::pin::pin;
use std::sync::atomic::Ordering;
use std::time::Duration;

use futures_util::future::join_all;
use serde::{Deserialize, Serialize};
use thumbring_cluster::{Found, PageQuery, Unavailable};
use thumbring_ring::Stamp;
use thumbring_store::{OsDisk, state_file};
use tokio::time::{Instant, sleep, timeout};

use super::copy::Ask;
use super::files::{self, Files};
use crate::Objects;
use crate::error::Error;
use crate::properties::Properties;
use crate::spill::blocking;

/// The cluster format that stores an object's bucket with it.
const FORMAT: u32 = 2;
const SAVED_FORMAT: u32 = 1;
const POLL_EVERY: Duration = Duration::from_millis(250);
/// In case a proxy died between a change and the marker.
const REFRESH_EVERY: Duration = Duration::from_secs(60);
/// A listing that takes longer is probably waiting for dead nodes.
const LISTING_PATIENCE: Duration = Duration::from_secs(1);
/// How long a read waits for a proxy that has just started to learn of changes that it missed.
const START_PATIENCE: Duration = Duration::from_secs(3);
const SAVE_GAP: Duration = Duration::from_millis(200);
const PAGE_FILES: usize = 1000;
const READS_AT_ONCE: usize = 16;

#[derive(Serialize, Deserialize)]
struct Saved {
    format: u32,
    files: Files,
}

impl Objects {
    /// Never returns.
    pub(crate) async fn follow_buckets(&self) {
        let Some(path) = self.settings().bucket_file.clone() else {
            return self.keep_current().await;
        };
        self.restore(&path).await;
        tokio::join!(self.keep_current(), self.keep_saved(&path));
    }

    /// The copy on disk may say that a bucket is public, although it was closed while the proxy was
    /// off. So a read waits a moment for the first refresh.
    pub(crate) async fn wait_for_buckets(&self) {
        let directory = &self.buckets;
        if directory.is_in_use()
            && !directory.has_started.initialized()
            && directory.list().has_s3
            && self.require_format().is_ok()
        {
            let _ = Box::pin(timeout(START_PATIENCE, directory.has_started.wait())).await;
        }
    }

    /// Fails unless the cluster can store buckets.
    pub(super) fn require_format(&self) -> Result<(), Error> {
        if !self.buckets.has_format.load(Ordering::Relaxed) {
            let ring = self.cluster()?.ring().map_err(Unavailable::from)?;
            ring.require_format(FORMAT, "S3")?;
            self.buckets.has_format.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Whether this proxy would have heard of any change to the marker since then.
    pub(super) fn hears_purges(&self, since: Instant) -> bool {
        let cache = self.cache.as_ref();
        cache.is_some_and(|cache| cache.coverage.is_unbroken(since, Instant::now()))
    }

    async fn keep_current(&self) {
        let directory = &self.buckets;
        directory.must_refresh.notified().await;
        // When the last complete refresh began, and when the marker last matched it.
        let (mut refreshed, mut checked) = (None::<Instant>, Instant::now());
        loop {
            let began = Instant::now();
            let is_due = refreshed.is_none_or(|at| at.elapsed() > REFRESH_EVERY);
            if directory.is_in_use()
                && (is_due || !self.hears_purges(checked))
                && self.require_format().is_ok()
            {
                match self.catch_up(is_due).await {
                    Ok(()) if is_due => (refreshed, checked) = (Some(began), began),
                    Ok(()) => checked = began,
                    Err(error) => tracing::debug!("cannot read all the buckets: {error}"),
                }
                // However often buckets change, this takes at most half of the time.
                sleep(began.elapsed().min(LISTING_PATIENCE)).await;
            }
            let asked = timeout(POLL_EVERY, directory.must_refresh.notified());
            if asked.await.is_ok() {
                refreshed = None;
            }
        }
    }

    /// Refreshes the copy if the marker has changed, or if that `is_due` anyway.
    pub(super) async fn catch_up(&self, is_due: bool) -> Result<(), Error> {
        let directory = &self.buckets;
        let mut refreshed = directory.refreshed.lock().await;
        let marker = self.read_marker().await;
        // This makes proxies with no `s3` section look out for buckets, so it waits until there is one.
        if matches!(marker, Ok(None)) && directory.list().iter().next().is_some() {
            self.announce_buckets().await;
        }
        let is_same = marker.as_ref().is_ok_and(|stamp| *stamp == *refreshed);
        if is_due || !is_same || !directory.was_whole.load(Ordering::Relaxed) {
            let result = self.refresh().await;
            let _ = directory.has_started.set(());
            result?;
            *refreshed = marker.ok().flatten();
            directory.was_whole.store(true, Ordering::Relaxed);
        }
        Ok(())
    }

    pub(super) async fn read_marker(&self) -> Result<Option<Stamp>, Error> {
        match self.cluster()?.read(&self.buckets.marker, None).await? {
            Found::File(download) => Ok(Some(download.record.stamp)),
            _ => Ok(None),
        }
    }

    async fn refresh(&self) -> Result<(), Error> {
        let mut listing = pin!(self.list_files());
        let listed = match timeout(LISTING_PATIENCE, &mut listing).await {
            Ok(Ok(listed)) => listed,
            early => {
                // Dead nodes stop a listing, but most of the files that it would name can be read.
                let _ = self.load_files(self.known_paths()).await;
                let _ = self.buckets.has_started.set(());
                match early {
                    Ok(failed) => failed?,
                    Err(_) => listing.await?,
                }
            }
        };
        let changed = self.buckets.files(|files| {
            let all = listed.keys().chain(files.0.keys());
            let changed = all.filter(|path| listed.get(*path).copied() != files.stamp(path));
            changed.cloned().collect()
        });
        self.load_files(changed).await
    }

    /// This fails rather than walk the ring, which would read every key of a large cluster.
    async fn list_files(&self) -> Result<BTreeMap<String, Stamp>, Error> {
        let (mut query, mut listed) = (PageQuery::new(files::key(""), PAGE_FILES), BTreeMap::new());
        loop {
            let page = self.cluster()?.list_page(&query).await?;
            for (key, record) in &page.files {
                listed.extend(files::path_of(key).map(|path| (path.to_owned(), record.stamp)));
            }
            query.after = page.next;
            if query.after.is_none() {
                return Ok(listed);
            }
        }
    }

    /// Every file that a known bucket has or could have.
    fn known_paths(&self) -> BTreeSet<String> {
        let mut paths = BTreeSet::new();
        for bucket in self.buckets.list().iter() {
            paths.extend(files::setting_paths(&bucket.name, bucket.id));
            paths.extend(bucket.owner.is_some().then(|| bucket.name.clone()));
        }
        paths
    }

    /// Reads every file that can be read, and fails if one cannot.
    async fn load_files(&self, paths: BTreeSet<String>) -> Result<(), Error> {
        let (paths, mut result) = (Vec::from_iter(paths), Ok(()));
        for some in paths.chunks(READS_AT_ONCE) {
            let loads: Vec<_> = some.iter().map(|path| self.load_file(path)).collect();
            result = join_all(loads).await.into_iter().fold(result, Result::and);
        }
        result
    }

    /// If the nodes have no record of a bucket that this proxy knows, they have either lost its file
    /// or collected its tombstone. Only in the first case does the bucket still have objects.
    async fn load_file(&self, path: &str) -> Result<(), Error> {
        let locked = self.lock_bucket(files::name_in(path)).await?;
        if locked.load(path, Ask::OneOwner).await? || path != files::name_in(path) {
            return Ok(());
        }
        let Some(creation) = locked.creation() else {
            return Ok(());
        };
        let first = self.first_file_under(path).await?;
        let id = first.and_then(|file| Properties::decode(&file.attributes).bucket);
        if id == Some(creation.id) {
            tracing::warn!("the nodes have lost bucket {path}, so this proxy stores its copy");
            return locked.store(path, Some(creation.text()), None).await;
        }
        self.buckets.set(path, None);
        Ok(())
    }

    async fn restore(&self, path: &Path) {
        let file = path.to_owned();
        match blocking(move || state_file::load::<Saved>(&OsDisk, &file)).await {
            Ok(Some(saved)) if saved.format == SAVED_FORMAT && !saved.files.0.is_empty() => {
                self.buckets.restore(saved.files);
                self.buckets.was_whole.store(true, Ordering::Relaxed);
                self.buckets.note_use();
            }
            Ok(_) => {}
            Err(error) => tracing::warn!("the buckets will come from the nodes alone: {error}"),
        }
    }

    async fn keep_saved(&self, path: &Path) {
        loop {
            self.buckets.must_save.notified().await;
            let saved = Saved {
                format: SAVED_FORMAT,
                files: self.buckets.files(Files::clone),
            };
            let file = path.to_owned();
            if let Err(error) = blocking(move || state_file::save(&OsDisk, &file, &saved)).await {
                tracing::warn!("cannot keep a copy of the buckets: {error}");
            }
            sleep(SAVE_GAP).await;
        }
    }
}
