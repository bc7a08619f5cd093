//! Which file a key has now, without its bytes. Variants hang on this.
//!
//! The cache keeps it as it keeps a file, on the same terms and dropped by the same purge. So a
//! variant is exactly as fresh as its original would be, and the original need not be in memory.

use std::sync::Arc;
use std::time::Instant;

use bytes::Bytes;
use thumbring_ring::Key;

use super::{Details, File, Files, Stream};
use crate::cache::{Cache, Entry, Lease, Outcome};
use crate::config::ProxyConfig;
use crate::http::refusal::Refusal;

/// An entry whose body is a random mark, which lasts until the file changes or is purged.
pub struct Edition(Arc<Entry>);

impl Edition {
    /// Where the cache keeps the edition of the key at this position.
    pub(super) fn slot(position: u64) -> u64 {
        !position
    }

    pub fn details(&self) -> &Details {
        &self.0.details
    }

    pub fn mark(&self) -> &[u8] {
        &self.0.body
    }

    /// An entry for something that was made from this file.
    pub fn derive(&self, details: Details, body: Bytes) -> Arc<Entry> {
        Arc::new(Entry {
            key: self.0.key.clone(),
            details,
            body,
            lease: self.0.lease,
        })
    }
}

impl Files {
    pub fn cached_edition(&self, key: &Key, now: Instant) -> Option<Edition> {
        let cache = self.cache.as_ref()?;
        let entry = cache.get_at(Edition::slot(key.position()), key)?;
        (cache.is_fresh(&entry, now) && !entry.details.has_expired(&self.clock))
            .then_some(Edition(entry))
    }

    pub async fn edition(
        &self,
        config: &ProxyConfig,
        key: &Key,
    ) -> Result<Option<Edition>, Refusal> {
        if let Some(edition) = self.cached_edition(key, Instant::now()) {
            return Ok(Some(edition));
        }
        let Some(cache) = &self.cache else {
            let file = self.fetch(config, key, None).await?;
            let lease = Lease::brief(Instant::now());
            return Ok(file.map(|file| Edition(marked(key, &file, lease, None))));
        };
        let slot = Edition::slot(key.position());
        let flight = cache.join_at(slot, key, Instant::now(), self.cluster.is_none());
        let look = async {
            let outcome = self.look(config, cache, key, flight.began).await;
            cache.land(&flight, &outcome);
            outcome
        };
        match flight.outcome.get_or_init(|| look).await.clone() {
            Outcome::Found(entry) | Outcome::Kept(entry)
                if !entry.details.has_expired(&self.clock) =>
            {
                Ok(Some(Edition(entry)))
            }
            Outcome::Failed(refusal) => Err(refusal),
            _ => Ok(None),
        }
    }

    async fn look(
        &self,
        config: &ProxyConfig,
        cache: &Cache,
        key: &Key,
        began: Instant,
    ) -> Outcome {
        let old = cache.get_at(Edition::slot(key.position()), key);
        let found = match self.cluster {
            Some(_) if self.cached(key, began).is_none() => self.fetch(config, key, None).await,
            // An origin sends the bytes anyway, and the cache knows how long it lets them be kept.
            _ => self.find(config, key, None).await.map(|lookup| lookup.file),
        };
        let file = match (found, &old) {
            (Ok(Some(file)), _) => file,
            (Ok(None), _) => return Outcome::Absent,
            (Err(refusal), Some(old))
                if refusal.status.is_server_error()
                    && old.details.origin_terms().is_none_or(|it| it.may_go_stale) =>
            {
                return Outcome::Kept(old.renewed(Lease::brief(Instant::now())));
            }
            (Err(refusal), _) => return Outcome::Failed(refusal),
        };
        let lease = match (&file, file.details().origin_terms()) {
            (File::Cached(entry), _) => entry.lease,
            (File::Streamed(_, Stream::Nodes(download)), _) if download.certain => {
                Lease::followed(began, cache.revalidate_after)
            }
            (_, Some(terms)) if self.cluster.is_none() => {
                let time = terms
                    .storable
                    .then(|| terms.fresh_for(cache.revalidate_after));
                Lease::fixed(began, time.unwrap_or_default())
            }
            _ => Lease::brief(began),
        };
        let is_uncertain = matches!(&file, File::Streamed(_, Stream::Nodes(it)) if !it.certain);
        match old {
            // A demoted owner's older copy is no reason to give up what was served before.
            Some(old) if is_uncertain && file.details().stamp() < old.details.stamp() => {
                Outcome::Kept(old.renewed(lease))
            }
            old => Outcome::Found(marked(key, &file, lease, old.as_deref())),
        }
    }
}

fn marked(key: &Key, file: &File, lease: Lease, old: Option<&Entry>) -> Arc<Entry> {
    let details = file.details().clone();
    let identity = details.identity();
    let same = old.filter(|old| identity.is_some() && old.details.identity() == identity);
    let new_mark = || Bytes::copy_from_slice(&fastrand::u64(..).to_le_bytes());
    Arc::new(Entry {
        key: key.clone(),
        details,
        body: same.map_or_else(new_mark, |old| old.body.clone()),
        lease,
    })
}
