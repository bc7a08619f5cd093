//! The store, as async code uses it: each call runs where it may block, and its errors are counted.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::Serialize;
use serde::de::DeserializeOwned;
use thumbring_protocol::api::PAGE_ENTRIES;
use thumbring_ring::{Digest, FullRecord, Key, Record, Span};
use thumbring_store::{Check, Store, Wait, state_file};

use super::disk_watch::DiskWatch;
use super::pool::{Pool, Pools};
use crate::error::Error;

pub struct Storage {
    pub store: Store,
    pub watch: DiskWatch,
    pub pools: Pools,
    /// Refreshed each second, so that a health check never waits for the disk.
    pub free_bytes: AtomicU64,
}

/// A listing of a span that is read one page at a time.
pub struct Pages<'a> {
    storage: &'a Arc<Storage>,
    pool: Pool,
    rest: Option<Span>,
}

impl Storage {
    /// Runs work that may wait for the disk. It runs to its end even if the caller is dropped.
    pub async fn blocking<T, E>(
        self: &Arc<Self>,
        work: impl FnOnce(&Store) -> Result<T, E> + Send + 'static,
    ) -> Result<T, Error>
    where
        T: Send + 'static,
        Error: From<E>,
    {
        self.on(Pool::Foreground, work).await
    }

    /// As [`Storage::blocking`], on the given threads.
    pub async fn on<T, E>(
        self: &Arc<Self>,
        pool: Pool,
        work: impl FnOnce(&Store) -> Result<T, E> + Send + 'static,
    ) -> Result<T, Error>
    where
        T: Send + 'static,
        Error: From<E>,
    {
        let this = Arc::clone(self);
        let work = move || work(&this.store).map_err(|error| this.counted(error.into()));
        let result = self.pools.run(pool, work).await;
        result.unwrap_or_else(|crash| Err(Error::Disk(io::Error::other(crash).into())))
    }

    /// Runs a read on this thread if the page cache can answer it, and on the blocking pool if not.
    pub async fn cached<T: Send + 'static>(
        self: &Arc<Self>,
        read: impl Fn(&Store, Wait) -> Result<T, thumbring_store::Error> + Send + 'static,
    ) -> Result<T, Error> {
        match read(&self.store, Wait::Never) {
            Err(thumbring_store::Error::WouldBlock) => {}
            result => return result.map_err(|error| self.counted(Error::Disk(error))),
        }
        self.blocking(move |store| read(store, Wait::ForDisk)).await
    }

    pub fn free_bytes(&self) -> u64 {
        self.free_bytes.load(Ordering::Relaxed)
    }

    /// Passes an error on, after recording it if the disk caused it.
    pub fn counted(&self, error: Error) -> Error {
        self.watch.count(&error);
        error
    }

    /// A key's record as it is stored, which may not be synced yet.
    pub async fn peek(self: &Arc<Self>, key: Key) -> Result<Option<FullRecord>, Error> {
        self.cached(move |store, wait| store.peek_full(&key, wait))
            .await
    }

    pub async fn digests(self: &Arc<Self>, spans: Vec<Span>) -> Result<Vec<Digest>, Error> {
        self.blocking(move |store| digests(store, spans)).await
    }

    pub fn pages(self: &Arc<Self>, pool: Pool, span: Span) -> Pages<'_> {
        Pages {
            storage: self,
            pool,
            rest: Some(span),
        }
    }

    /// How far a long walk had got, from a file in the data directory. Blocks.
    pub fn load_checkpoint<T: DeserializeOwned>(&self, name: &str) -> io::Result<Option<T>> {
        state_file::load(&**self.store.disk(), &self.store.root().join(name))
    }

    /// Ignores a failure, since a lost checkpoint costs only some repeated work.
    pub async fn save_checkpoint(
        self: &Arc<Self>,
        name: &str,
        checkpoint: impl Serialize + Send + 'static,
    ) {
        let path = self.store.root().join(name);
        let save = move |store: &Store| state_file::save(&**store.disk(), &path, &checkpoint);
        let _ = self.blocking(save).await;
    }
}

impl Pages<'_> {
    /// `None` after the last page.
    pub async fn next(&mut self) -> Result<Option<Vec<(Key, Record)>>, Error> {
        let Some(span) = self.rest else {
            return Ok(None);
        };
        let list = move |store: &Store| store.list(span, Check::Trailers, PAGE_ENTRIES);
        let listing;
        (listing, self.rest) = self.storage.on(self.pool, list).await?;
        Ok(Some(listing.entries))
    }
}

/// Blocks. The digests of an incomplete index would differ from every partner's, so they are refused.
pub fn digests(store: &Store, spans: Vec<Span>) -> Result<Vec<Digest>, Error> {
    let expect_index = || store.is_indexed().then_some(()).ok_or(Error::Indexing);
    expect_index()?;
    let digests = spans.into_iter().map(|span| Ok(store.digest(span)?));
    let digests = digests.collect::<Result<_, Error>>()?;
    expect_index().map(|()| digests)
}
