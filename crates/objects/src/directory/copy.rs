//! This proxy's copy of the buckets' files, and the list of buckets that it makes from them.
//!
//! Whoever reads or writes a bucket's files holds that name's lock until the copy shows the result.
//! So a slow read cannot undo a change that this proxy made meanwhile.

use std::cmp::Reverse;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::{ArcSwap, Guard};
use bytes::Bytes;
use parking_lot::Mutex;
use quick_cache::sync::Cache;
use thumbring_cluster::{Cluster, Durability, Found, Unavailable, WaitFor, Write};
use thumbring_protocol::client::{Payload, Precondition};
use thumbring_protocol::key_locks::{KeyGuard, KeyLocks};
use thumbring_ring::{Key, Record, Stamp, Version};
use tokio::sync::{Notify, SetOnce};
use tokio::time::Instant;

use super::files::{self, Creation, File, Files};
use crate::Objects;
use crate::bucket_list::BucketList;
use crate::buckets::{Binding, BucketId, S3Settings};
use crate::error::Error;
use crate::object::Object;
use crate::spool::Spooled;

/// Past this many names, a write under a forgotten one looks for its bucket again.
const MAX_CHECKED_NAMES: usize = 4096;

pub(crate) struct Directory {
    list: ArcSwap<BucketList>,
    /// Whether this proxy has an `s3` section, or has seen a sign that another has. Until then the
    /// list is empty, and nothing here costs a request more than a look at this flag.
    is_in_use: AtomicBool,
    state: Mutex<State>,
    locks: KeyLocks<String>,
    pub(super) marker: Key,
    /// When each name's own file was last asked for.
    pub(super) checked: Cache<String, Check>,
    /// When a proxy that uses no buckets last asked for the marker.
    pub(super) marker_checked: Mutex<Option<Check>>,
    /// Whether the nodes have ever answered that question.
    pub(super) has_read_marker: AtomicBool,
    /// Whether the cluster is known to be in a format that has buckets.
    pub(super) has_format: AtomicBool,
    /// The marker's stamp before the last complete refresh. The lock allows one refresh at a time.
    pub(super) refreshed: tokio::sync::Mutex<Option<Stamp>>,
    /// Whether the copy has ever had every file, in this run or in the one that saved it.
    pub(super) was_whole: AtomicBool,
    /// Set once the copy from the disk has been compared with the nodes, or could not be.
    pub(super) has_started: SetOnce<()>,
    pub(super) must_refresh: Notify,
    pub(super) must_save: Notify,
}

#[derive(Default)]
struct State {
    files: Files,
    bindings: Vec<Binding>,
}

/// A question to the nodes.
#[derive(Clone, Copy)]
pub(super) struct Check {
    /// The answer is at least this recent.
    pub at: Instant,
    pub was_answered: bool,
}

/// How many owners a read of a file waits for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ask {
    OneOwner,
    AllOwners,
}

/// The right to read and write the files of the bucket with one name.
pub(super) struct Locked<'a> {
    objects: &'a Objects,
    cluster: &'a Arc<Cluster>,
    name: &'a str,
    _lock: KeyGuard<'a, String>,
}

impl Directory {
    pub fn new(s3: Option<&S3Settings>) -> Self {
        let directory = Self {
            list: ArcSwap::default(),
            is_in_use: AtomicBool::new(false),
            state: Mutex::default(),
            locks: KeyLocks::default(),
            marker: files::marker(),
            checked: Cache::new(MAX_CHECKED_NAMES),
            marker_checked: Mutex::default(),
            has_read_marker: AtomicBool::new(false),
            has_format: AtomicBool::new(false),
            refreshed: tokio::sync::Mutex::default(),
            was_whole: AtomicBool::new(false),
            has_started: SetOnce::new(),
            must_refresh: Notify::new(),
            must_save: Notify::new(),
        };
        directory.configure(s3);
        directory
    }

    /// Applies the config's bindings.
    pub fn configure(&self, s3: Option<&S3Settings>) {
        let mut state = self.state.lock();
        state.bindings = s3.map_or(Vec::new(), |s3| s3.bindings.clone());
        state.bindings.sort_by_key(|it| Reverse(it.prefix.len()));
        let mut list = BucketList::clone(&self.list.load());
        list.has_s3 = s3.is_some();
        self.install(&state, list);
        if s3.is_some() {
            self.note_use();
            // A new binding may be the cluster's first bucket.
            self.must_refresh.notify_one();
        }
    }

    pub fn list(&self) -> Guard<Arc<BucketList>> {
        self.list.load()
    }

    pub fn is_in_use(&self) -> bool {
        self.is_in_use.load(Ordering::Acquire)
    }

    /// Starts to follow the buckets, because there is a sign that the cluster has some.
    pub fn note_use(&self) {
        if !self.is_in_use() {
            self.is_in_use.store(true, Ordering::Release);
            self.must_refresh.notify_one();
        }
    }

    /// Takes a purge that another proxy has published.
    pub fn note_purge(&self, position: u64) {
        if position == self.marker.position() {
            self.note_use();
            self.must_refresh.notify_one();
        }
    }

    pub(super) fn files<T>(&self, read: impl FnOnce(&Files) -> T) -> T {
        read(&self.state.lock().files)
    }

    /// Takes the copy from the disk, for the files of which nothing newer is known.
    pub(super) fn restore(&self, mut saved: Files) {
        let mut state = self.state.lock();
        saved.0.append(&mut state.files.0);
        let created = |name: &String| Some((name.clone(), saved.created(name)?));
        let names = saved.0.keys().filter(|path| files::name_in(path) == *path);
        let mut list = BucketList::clone(&self.list.load());
        list.created = names.filter_map(created).collect();
        state.files = saved;
        self.install(&state, list);
    }

    /// Replaces or removes one file, unless the copy has a later version of it.
    pub(super) fn set(&self, path: &str, file: Option<File>) {
        let mut state = self.state.lock();
        let held = state.files.stamp(path);
        match file {
            Some(file) if Some(file.stamp) > held => state.files.0.insert(path.to_owned(), file),
            None if held.is_some() => state.files.0.remove(path),
            _ => return,
        };
        let (name, mut list) = (files::name_in(path), BucketList::clone(&self.list.load()));
        match state.files.created(name) {
            Some(bucket) => list.created.insert(name.to_owned(), bucket),
            None => list.created.remove(name),
        };
        self.install(&state, list);
        self.must_save.notify_one();
        self.note_use();
    }

    fn install(&self, state: &State, mut list: BucketList) {
        let bound = state.bindings.iter().map(|it| state.files.bound(it));
        list.bound = bound.collect();
        self.list.store(Arc::new(list));
    }
}

impl Objects {
    /// `name` must be valid as a bucket's, or come from a file's key.
    pub(super) async fn lock_bucket<'a>(&'a self, name: &'a str) -> Result<Locked<'a>, Error> {
        Ok(Locked {
            objects: self,
            cluster: self.cluster()?,
            name,
            _lock: self.buckets.locks.lock(&name.to_owned()).await,
        })
    }

    /// Tells every proxy to read the buckets' files again. Call it after writing such files with
    /// [`Objects::put`], as an import does. A proxy that misses it finds the change within a minute.
    pub async fn announce_buckets(&self) {
        let (marker, empty) = (&self.buckets.marker, Spooled::from(Bytes::new()));
        let record = empty.record(String::new(), self.clock.now_millis());
        // This publishes a purge of the marker even if the nodes do not store it.
        if let Err(error) = self.write(Write::new(marker, record, &empty.payload)).await {
            tracing::debug!("cannot note a change to the buckets: {error}");
        }
    }
}

impl Locked<'_> {
    pub fn creation(&self) -> Option<Creation> {
        self.objects
            .buckets
            .files(|files| files.creation(self.name))
    }

    pub fn stamp(&self) -> Option<Stamp> {
        self.objects.buckets.files(|files| files.stamp(self.name))
    }

    /// Reads the bucket's own file, and also its settings if the bucket is new to this proxy.
    pub async fn load_bucket(&self, ask: Ask) -> Result<(), Unavailable> {
        let id = || self.creation().map(|creation| creation.id);
        let before = id();
        self.load(self.name, ask).await?;
        if let Some(new) = id().filter(|&id| Some(id) != before)
            && self.load_settings(new, ask).await.is_err()
        {
            self.objects.buckets.must_refresh.notify_one();
        }
        Ok(())
    }

    /// Reads every setting that can be read, and fails if one cannot.
    pub async fn load_settings(&self, id: BucketId, ask: Ask) -> Result<(), Unavailable> {
        let mut result = Ok(());
        for path in files::setting_paths(self.name, id) {
            result = result.and(self.load(&path, ask).await.map(drop));
        }
        result
    }

    /// Brings the copy of one file up to date. False if the nodes have no record of the file at all.
    ///
    /// A bucket's own file then stays in the copy, since the nodes may have lost it.
    pub async fn load(&self, path: &str, ask: Ask) -> Result<bool, Unavailable> {
        let (directory, key) = (&self.objects.buckets, files::key(path));
        let held = directory.files(|files| files.stamp(path));
        let mut found = match ask {
            Ask::OneOwner => self.cluster.read(&key, None).await?,
            Ask::AllOwners => self.cluster.read_highest(&key).await?,
        };
        // One owner's word does not take a file away.
        if ask == Ask::OneOwner && held.is_some() && !matches!(found, Found::File(_)) {
            found = self.cluster.read_highest(&key).await?;
        }
        let has_record = !matches!(found, Found::Nothing);
        match found {
            Found::File(download) if Some(download.record.stamp) > held => {
                let (stamp, length) = (download.record.stamp, download.record.length);
                let mut bytes = Bytes::new();
                if length <= files::MAX_SIZE.0 {
                    let mut object = Object::from_nodes(&key, download);
                    bytes = object.read_whole().await.map_err(|_| Unavailable)?;
                }
                let text = str::from_utf8(&bytes).unwrap_or_default().into();
                directory.set(path, Some(File { stamp, text }));
            }
            Found::File(_) => {}
            Found::Nothing if path == self.name => {}
            _ => directory.set(path, None),
        }
        Ok(has_record)
    }

    /// Writes the bucket's own file, or deletes it, unless another proxy has changed it since it was
    /// last read.
    pub async fn replace(&self, creation: Option<&Creation>) -> Result<(), Error> {
        let (text, unchanged) = (creation.map(Creation::text), Precondition(self.stamp()));
        self.store(self.name, text, Some(unchanged)).await
    }

    /// Writes one file or, with no text, deletes it. It waits for every owner that is within reach.
    pub async fn store(
        &self,
        path: &str,
        text: Option<String>,
        precondition: Option<Precondition>,
    ) -> Result<(), Error> {
        let (key, now) = (files::key(path), self.objects.clock.now_millis());
        let body = text.clone().map(|text| Spooled::from(Bytes::from(text)));
        let no_bytes = Payload::EMPTY;
        let write = match &body {
            Some(body) => Write::new(&key, body.record(String::new(), now), &body.payload),
            None => Write::new(&key, Record::tombstone(Version::default(), now), &no_bytes),
        };
        let write = write.with_precondition(precondition);
        let copies = self.objects.settings.load().durability.min_copies;
        let durability = Durability::new(WaitFor::All, copies);
        let directory = &self.objects.buckets;
        let written = self.cluster.write(write, durability).await;
        // A write that failed may still have reached an owner.
        let written = written.inspect_err(|_| directory.must_refresh.notify_one())?;
        let stamp = written.record.stamp;
        let file = text.map(|text| File {
            stamp,
            text: text.into(),
        });
        directory.set(path, file);
        Ok(())
    }
}
