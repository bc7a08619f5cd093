//! Fetching a render's files into memory, within their limits and on the tenant's account.

use bytes::Bytes;
use futures_util::future::{join, join_all, try_join_all};
use thumbring_objects::{Caller, Generation, Metadata, Object, Objects};
use thumbring_render::{Asset, Error as RenderError, Kind};
use thumbring_ring::Key;
use tokio::time::Instant;

use crate::error::Error;
use crate::pool::{RenderPool, Reservation};
use crate::request::{Inputs, Request};
use crate::tenants::{Stage, Tenant, Tenants};

/// A whole file in memory.
pub type Source = (Bytes, Metadata);

/// Fetches the files of one request.
#[derive(Clone, Copy)]
pub struct Fetcher<'a> {
    pub objects: &'a Objects,
    pub tenants: &'a Tenants,
    pub request: &'a Request<'a>,
    pub tenant: &'a Tenant,
}

/// A file whose declared length is within the limit, and the bytes that have been read so far.
struct Opened {
    object: Object,
    bytes: Vec<u8>,
}

impl<'a> Fetcher<'a> {
    /// `None` if there is no original. It fails if the caller may not read one of the files.
    pub async fn generations(self) -> Result<Option<Inputs<Generation>>, Error> {
        let generation = |key, _| async move {
            if let Some(generation) = self.objects.cached_generation(key, Instant::now()) {
                return Ok(Some(generation));
            }
            // With an origin, this may fetch the whole file.
            let policy = &self.request.config.patience;
            (self.tenants).admit(self.tenant, Stage::Fetch, policy, Instant::now())?;
            let generation = self.objects.generation(&self.request.caller, key);
            Ok(self.charged(generation).await?)
        };
        self.each_file(generation).await
    }

    /// Reads every file whole. `None` if there is no original.
    pub async fn sources(
        self,
        pool: &RenderPool,
    ) -> Result<Option<(Inputs<Source>, Reservation)>, Error> {
        let open = |key, asset| self.charged(self.open(key, asset));
        let Some(opened) = self.each_file(open).await? else {
            return Ok(None);
        };
        let limit = self.request.config.max_source.0;
        let length = |it: &Opened| it.object.metadata().length.unwrap_or(limit);
        // One reservation for all files, since two renders that each held a part could deadlock.
        let total = opened.iter().map(length).sum();
        let reservation = pool.reserve_for_sources(self.tenant, total).await?;

        let read = |opened: Opened| self.charged(self.read(opened));
        let assets = opened.assets.into_iter().zip(self.request.assets());
        let assets = assets.map(|(opened, asset)| async move {
            let source = read(opened).await;
            source.map_err(|error| error.in_asset(asset))
        });
        let (original, assets) = join(read(opened.original), try_join_all(assets)).await;
        let (original, assets) = (original?, assets?);
        Ok(Some((Inputs { original, assets }, reservation)))
    }

    /// Looks for all files concurrently. A missing original takes precedence over an asset's error.
    async fn each_file<T, F: Future<Output = Result<Option<T>, Error>>>(
        self,
        find: impl Fn(&'a Key, Option<&'a Asset>) -> F,
    ) -> Result<Option<Inputs<T>>, Error> {
        let request = self.request;
        let assets: Vec<_> = (request.assets().iter().map(|it| find(it.key(), Some(it)))).collect();
        let (original, assets) = join(find(request.key, None), join_all(assets)).await;
        let Some(original) = original? else {
            return Ok(None);
        };
        let required = |(found, asset): (Result<Option<T>, Error>, &Asset)| {
            let found = found.map_err(|error| error.in_asset(asset))?;
            found.ok_or_else(|| Error::MissingAsset(asset.clone()))
        };
        let assets = assets.into_iter().zip(request.assets()).map(required);
        let assets = assets.collect::<Result<_, _>>()?;
        Ok(Some(Inputs { original, assets }))
    }

    async fn open(self, key: &Key, asset: Option<&Asset>) -> Result<Option<Opened>, Error> {
        // Several callers share a render, so the cache checks each one's rights to what it shows.
        let get = self
            .objects
            .get_as(&Caller::Operator, key, Some(0..u64::MAX));
        let Some(object) = get.await?.object else {
            return Ok(None);
        };
        let bytes = Vec::new();
        let mut opened = Opened { object, bytes };
        // Before the length, so that a large file that is no picture is refused as no picture.
        if !matches!(asset, Some(Asset::Font(_))) {
            opened.read_until(Kind::SIGNATURE_BYTES as u64).await?;
            Kind::of(&opened.bytes).ok_or(RenderError::Unsupported)?;
        }
        self.check_length(opened.object.metadata().length.unwrap_or(0))?;
        Ok(Some(opened))
    }

    async fn read(self, mut opened: Opened) -> Result<Source, Error> {
        let metadata = opened.object.metadata().clone();
        if let Some(bytes) = opened.object.bytes() {
            return Ok((bytes.clone(), metadata));
        }
        let unread = (metadata.length.unwrap_or(0) as usize).saturating_sub(opened.bytes.len());
        opened.bytes.reserve_exact(unread);
        let over_the_limit = self.request.config.max_source.0 + 1;
        opened.read_until(over_the_limit).await?;
        self.check_length(opened.bytes.len() as u64)?;
        Ok((opened.bytes.into(), metadata))
    }

    fn check_length(self, length: u64) -> Result<(), RenderError> {
        let limit = self.request.config.max_source;
        match length > limit.0 {
            true => Err(RenderError::TooLarge(format!("an original may be {limit}"))),
            false => Ok(()),
        }
    }

    /// Charges the time that `fetch` takes to the tenant.
    async fn charged<T>(self, fetch: impl Future<Output = T>) -> T {
        let (began, result) = (Instant::now(), fetch.await);
        let (took, policy) = (began.elapsed(), &self.request.config.patience);
        (self.tenants).charge(self.tenant, Stage::Fetch, took, policy, Instant::now());
        result
    }
}

impl Opened {
    /// Reads on until there are `enough` bytes, or the file ends.
    async fn read_until(&mut self, enough: u64) -> Result<(), Error> {
        let Self { object, bytes } = self;
        if let Some(whole) = object.bytes() {
            bytes.extend(whole.iter().take(enough as usize));
            return Ok(());
        }
        let end = object.metadata().length.unwrap_or(u64::MAX);
        while (bytes.len() as u64) < enough.min(end) {
            match object.read(bytes.len() as u64..end).await? {
                chunk if chunk.is_empty() && end == u64::MAX => break,
                chunk if chunk.is_empty() => return Err(Error::Truncated),
                chunk => bytes.extend_from_slice(&chunk),
            }
        }
        Ok(())
    }
}
