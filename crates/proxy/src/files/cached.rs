//! Finding a file through the cache, and filling the cache with it.

use std::ops::Range;
use std::sync::Arc;
use std::time::Instant;

use thumbring_cluster::Found;
use thumbring_protocol::client::CHUNK_BYTES;
use thumbring_ring::Key;

use super::{File, Files, Lookup, Stream};
use crate::cache::{Cache, Entry, Flight, Lease, Outcome};
use crate::config::ProxyConfig;
use crate::http::refusal::Refusal;

impl Files {
    /// The entry for a key, if it can be served with no more ado.
    pub fn cached(&self, key: &Key, now: Instant) -> Option<Arc<Entry>> {
        let cache = self.cache.as_ref()?;
        cache
            .get(key)
            .filter(|entry| cache.is_fresh(entry, now) && !entry.details.has_expired(&self.clock))
    }

    /// Finds a file. `first` is the part that the caller is likely to want, if any.
    pub async fn find(
        &self,
        config: &ProxyConfig,
        key: &Key,
        first: Option<Range<u64>>,
    ) -> Result<Lookup, Refusal> {
        let miss = |file| Lookup { file, hit: false };
        let Some(cache) = &self.cache else {
            return Ok(miss(self.fetch(config, key, first).await?));
        };
        let flight = cache.join(key, Instant::now(), self.cluster.is_none());
        // Even for a HEAD, a small file is worth having whole.
        let (part, mut own) = (first.clone().unwrap_or(0..CHUNK_BYTES as u64), None);
        let fill = async {
            let outcome = self.fill(config, cache, key, part, &flight, &mut own).await;
            let outcome = outcome.unwrap_or_else(Outcome::Failed);
            cache.land(&flight, &outcome);
            outcome
        };
        Ok(match flight.outcome.get_or_init(|| fill).await.clone() {
            Outcome::Found(entry) | Outcome::Kept(entry)
                if entry.details.has_expired(&self.clock) =>
            {
                miss(None)
            }
            Outcome::Found(entry) => miss(Some(File::Cached(entry))),
            Outcome::Kept(entry) => Lookup {
                file: Some(File::Cached(entry)),
                hit: true,
            },
            Outcome::Absent => miss(None),
            Outcome::Unshared if own.is_some() => miss(own),
            Outcome::Unshared => miss(Box::pin(self.fetch(config, key, first)).await?),
            Outcome::Failed(refusal) => return Err(refusal),
        })
    }

    /// Fetches for everyone who waits on a flight. A file that is not to be shared goes to `own`.
    async fn fill(
        &self,
        config: &ProxyConfig,
        cache: &Cache,
        key: &Key,
        first: Range<u64>,
        flight: &Flight,
        own: &mut Option<File>,
    ) -> Result<Outcome, Refusal> {
        // Another flight may have landed since the caller looked.
        let old = cache
            .get(key)
            .filter(|entry| !entry.details.has_expired(&self.clock));
        if let Some(entry) = old
            .as_ref()
            .filter(|entry| cache.is_fresh(entry, flight.began))
        {
            return Ok(Outcome::Kept(Arc::clone(entry)));
        }
        let Some(cluster) = &self.cluster else {
            return Box::pin(self.relay(config, cache, key, old, own)).await;
        };
        let lease = |certain| match certain {
            true => Lease::followed(flight.began, cache.revalidate_after),
            false => Lease::brief(flight.began),
        };
        if let Some(old) = old {
            match Box::pin(cluster.read(key, None)).await {
                Ok(Found::File(now)) if Some(now.record.stamp) == old.details.stamp() => {
                    return Ok(Outcome::Kept(old.renewed(lease(now.certain))));
                }
                // A demoted owner's older copy is no reason to give up what was served before.
                Ok(Found::File(now))
                    if !now.certain && Some(now.record.stamp) < old.details.stamp() =>
                {
                    return Ok(Outcome::Kept(old.renewed(lease(false))));
                }
                Err(_) => return Ok(Outcome::Kept(old.renewed(Lease::brief(Instant::now())))),
                Ok(_) => {}
            }
        }
        let Some(mut file) = self.fetch(config, key, Some(first)).await? else {
            return Ok(Outcome::Absent);
        };
        let certain = match &file {
            File::Streamed(_, Stream::Nodes(download)) => Some(download.certain),
            _ => None,
        };
        let room = cache.admit(file.details().length.unwrap_or(u64::MAX)).await;
        let (Some(certain), Some(_room)) = (certain, room) else {
            *own = Some(file);
            return Ok(Outcome::Unshared);
        };
        let body = file.read_whole().await?;
        Ok(Outcome::Found(file.into_entry(key, body, lease(certain))))
    }
}

impl Entry {
    pub(super) fn renewed(&self, lease: Lease) -> Arc<Self> {
        Arc::new(Self {
            key: self.key.clone(),
            details: self.details.clone(),
            body: self.body.clone(),
            lease,
        })
    }
}
