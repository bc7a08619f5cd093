//! Getting a render's files into memory, within their limits and on its tenant's account.

use std::time::Instant;

use bytes::Bytes;
use futures_util::future::{join, join_all, try_join_all};
use http::StatusCode;
use thumbring_render::{Asset, Error, Kind};
use thumbring_ring::Key;

use super::Variants;
use super::order::{Inputs, Order};
use super::pool::Room;
use super::tenants::{Stage, Tenant};
use crate::http::refusal::Refusal;
use thumbring_objects::{Generation, Metadata, Object};

pub struct Source {
    pub bytes: Bytes,
    pub details: Metadata,
}

/// A file that is within its limit as far as can be told yet, and its first bytes.
struct Opened(Object, Vec<u8>);

impl Variants {
    /// `None` if there is no original.
    pub(super) async fn editions(
        &self,
        order: &Order<'_>,
        tenant: &Tenant,
    ) -> Result<Option<Inputs<Generation>>, Refusal> {
        let edition = |key, _| async move {
            if let Some(edition) = self.objects.cached_generation(key, Instant::now().into()) {
                return Ok(Some(edition));
            }
            // With an origin, this may fetch the whole file.
            let (stage, patience) = (Stage::Fetch, &order.render.patience);
            (self.tenants).admit(tenant, stage, patience, Instant::now())?;
            let edition = self.objects.generation(key);
            Ok(self.timed(order, tenant, edition).await?)
        };
        each(order, edition).await
    }

    /// Room for all is taken at once, since two renders that each had some could wait for ever.
    pub(super) async fn sources(
        &self,
        order: &Order<'_>,
        tenant: &Tenant,
    ) -> Result<Option<(Inputs<Source>, Room)>, Refusal> {
        let open = |key, asset| self.timed(order, tenant, self.open(order, key, asset));
        let Some(opened) = each(order, open).await? else {
            return Ok(None);
        };
        let length = |it: &Opened| it.0.metadata().length.unwrap_or(order.render.max_source.0);
        let room = self
            .pool
            .room_for_sources(tenant, opened.iter().map(length).sum());
        let room = room.await?;
        let read = |opened: Opened| self.timed(order, tenant, opened.read(order));
        let assets = opened.assets.into_iter().zip(order.assets());
        let assets = assets.map(|(opened, asset)| async move {
            let source = read(opened).await;
            source.map_err(|refusal| about(asset, refusal))
        });
        let (original, assets) = join(read(opened.original), try_join_all(assets)).await;
        let (original, assets) = (original?, assets?);
        Ok(Some((Inputs { original, assets }, room)))
    }

    async fn open(
        &self,
        order: &Order<'_>,
        key: &Key,
        asset: Option<&Asset>,
    ) -> Result<Option<Opened>, Refusal> {
        let whole = Some(0..u64::MAX);
        let Some(mut file) = self.objects.get(key, whole).await?.object else {
            return Ok(None);
        };
        let mut start = Vec::new();
        // A large file that is no picture is told so, and is not read to its end.
        if !matches!(asset, Some(Asset::Font(_))) {
            read_until(&mut file, &mut start, Kind::SIGNATURE_BYTES as u64).await?;
            Kind::of(&start).ok_or(Error::Unsupported)?;
        }
        check_length(file.metadata().length.unwrap_or(0), order)?;
        Ok(Some(Opened(file, start)))
    }

    async fn timed<T>(
        &self,
        order: &Order<'_>,
        tenant: &Tenant,
        fetch: impl Future<Output = T>,
    ) -> T {
        let (began, result) = (Instant::now(), fetch.await);
        let (stage, patience) = (Stage::Fetch, &order.render.patience);
        (self.tenants).charge(tenant, stage, began.elapsed(), patience, Instant::now());
        result
    }
}

/// Looks for all of an order's files side by side. A missing original comes before other faults.
async fn each<'a, T, F: Future<Output = Result<Option<T>, Refusal>>>(
    order: &'a Order<'_>,
    find: impl Fn(&'a Key, Option<&'a Asset>) -> F,
) -> Result<Option<Inputs<T>>, Refusal> {
    let assets: Vec<_> = (order.assets().iter().map(|it| find(it.key(), Some(it)))).collect();
    let (original, assets) = join(find(order.key, None), join_all(assets)).await;
    let Some(original) = original? else {
        return Ok(None);
    };
    let present = |(found, asset): (Result<Option<T>, Refusal>, &Asset)| {
        let found = found.and_then(|found| found.ok_or_else(Refusal::not_found));
        found.map_err(|refusal| about(asset, refusal))
    };
    let assets = assets.into_iter().zip(order.assets()).map(present);
    let assets = assets.collect::<Result<_, _>>()?;
    Ok(Some(Inputs { original, assets }))
}

/// A 404 or the like would be taken to be about the requested key.
fn about(asset: &Asset, refusal: Refusal) -> Refusal {
    let cause = format!("{asset}: {}", refusal.cause);
    match refusal.status {
        StatusCode::TOO_MANY_REQUESTS => refusal,
        status if status.is_server_error() => Refusal { cause, ..refusal },
        _ => Refusal::new(StatusCode::UNPROCESSABLE_ENTITY, cause),
    }
}

impl Opened {
    async fn read(self, order: &Order<'_>) -> Result<Source, Refusal> {
        let Self(mut file, mut bytes) = self;
        let details = file.metadata().clone();
        if let Some(bytes) = file.bytes().cloned() {
            return Ok(Source { bytes, details });
        }
        bytes.reserve_exact((details.length.unwrap_or(0) as usize).saturating_sub(bytes.len()));
        read_until(&mut file, &mut bytes, order.render.max_source.0 + 1).await?;
        check_length(bytes.len() as u64, order)?;
        let bytes = bytes.into();
        Ok(Source { bytes, details })
    }
}

fn check_length(length: u64, order: &Order<'_>) -> Result<(), Error> {
    let most = order.render.max_source;
    match length > most.0 {
        true => Err(Error::TooLarge(format!("an original may be {most}"))),
        false => Ok(()),
    }
}

/// Reads on until there are `enough` bytes, or the file ends.
async fn read_until(file: &mut Object, bytes: &mut Vec<u8>, enough: u64) -> Result<(), Refusal> {
    if let Some(body) = file.bytes() {
        bytes.extend(body.iter().take(enough as usize));
        return Ok(());
    }
    let end = file.metadata().length.unwrap_or(u64::MAX);
    while (bytes.len() as u64) < enough.min(end) {
        match file.read(bytes.len() as u64..end).await? {
            chunk if chunk.is_empty() && end == u64::MAX => break,
            chunk if chunk.is_empty() => {
                return Err(Refusal::unavailable("the original broke off"));
            }
            chunk => bytes.extend_from_slice(&chunk),
        }
    }
    Ok(())
}
