//! A proxy with an origin and no nodes is a plain HTTP cache. It keeps an object for as long as the
//! origin allows, and then revalidates it.

use std::sync::Arc;

use thumbring_protocol::client::CHUNK_BYTES;
use thumbring_ring::Key;
use tokio::time::Instant;

use crate::Objects;
use crate::cache::{Cache, Entry, Lease, Outcome};
use crate::error::{Error, OriginError};
use crate::metadata::{Freshness, Provenance};
use crate::object::Object;
use crate::origin::{Answer, Target};

impl Objects {
    /// As [`Objects::fill`]. `old` is the key's entry, if the cache has a stale one.
    pub(super) async fn cache_origin(
        &self,
        cache: &Cache,
        key: &Key,
        old: Option<Arc<Entry>>,
        uncacheable: &mut Option<Object>,
    ) -> Result<Outcome, Error> {
        let Some(origin) = self.origin_of(key) else {
            return Ok(Outcome::Absent);
        };
        let answer = origin.get(Target::of(key), old.as_ref().map(|old| &old.metadata));
        let answer = answer.await;
        let lease = |freshness: &Freshness| {
            Lease::fixed(Instant::now(), freshness.fresh_for(cache.revalidate_after))
        };
        let held = old
            .as_ref()
            .and_then(|old| Some((old, old.metadata.freshness()?)));
        let found = match (answer, held) {
            (Ok(Answer::NotModified(headers)), Some((old, freshness))) => {
                let freshness = freshness.confirmed_by(&headers, self.clock.now_millis());
                let (lease, mut metadata) = (lease(&freshness), old.metadata.clone());
                metadata.provenance = Provenance::Origin(Box::new(freshness));
                let entry = Entry::new(key, metadata, old.body.clone(), lease);
                if entry.metadata.is_storable() {
                    return Ok(Outcome::Kept(entry));
                }
                *uncacheable = Some(Object::in_memory(entry));
                return Ok(Outcome::Uncacheable);
            }
            (Ok(answer), _) => self.follow_answer(key, answer, None).await,
            (Err(error), _) => Err(error.into()),
        };
        let mut object = match (found, held) {
            (Ok(Some(object)), _) => object,
            (Ok(None), _) => return Ok(Outcome::Absent),
            (Err(error), Some((old, freshness)))
                if freshness.may_go_stale && error.is_server_fault() =>
            {
                return Ok(Outcome::stale(old));
            }
            (Err(error), _) => return Err(error),
        };
        let (length, freshness) = (object.metadata().length, object.metadata().freshness());
        let lease = freshness.filter(|freshness| freshness.storable).map(lease);
        let (Some(lease), Some(_permit)) = (lease, cache.admit(length.unwrap_or(0)).await) else {
            *uncacheable = Some(object);
            return Ok(Outcome::Uncacheable);
        };
        // A chunked reply gives no length, so it needs a new permit each time that it grows.
        let (mut body, mut _larger_permit) = (Vec::new(), None);
        loop {
            let chunk = object.read(body.len() as u64..u64::MAX).await;
            match chunk.map_err(|_| OriginError::broke_off())? {
                chunk if chunk.is_empty() => break,
                chunk => body.extend_from_slice(&chunk),
            }
            if length.is_none() && body.len() > CHUNK_BYTES {
                _larger_permit = None;
                _larger_permit = cache.admit(body.len() as u64).await;
                if _larger_permit.is_none() {
                    return Ok(Outcome::Uncacheable);
                }
            }
        }
        body.shrink_to_fit();
        Ok(Outcome::Fetched(object.into_entry(key, body.into(), lease)))
    }
}
