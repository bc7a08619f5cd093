//! A proxy with an origin and no nodes: a cache that keeps files for as long as the origin allows.

use std::sync::Arc;
use std::time::Instant;

use thumbring_protocol::client::CHUNK_BYTES;
use thumbring_ring::Key;

use super::file::Provenance;
use super::origin::{Answer, OriginError};
use super::redirect::Target;
use super::{File, Files};
use crate::cache::{Cache, Entry, Lease, Outcome};
use crate::config::ProxyConfig;
use crate::http::refusal::Refusal;

impl Files {
    pub(super) async fn relay(
        &self,
        config: &ProxyConfig,
        cache: &Cache,
        key: &Key,
        old: Option<Arc<Entry>>,
        own: &mut Option<File>,
    ) -> Result<Outcome, Refusal> {
        let Some(origin) = &self.origin else {
            return Ok(Outcome::Absent);
        };
        let answer = origin.get(Target::of(key), old.as_ref().map(|old| &old.details));
        let answer = answer.await;
        let lease = |terms: &super::freshness::Freshness| {
            Lease::fixed(Instant::now(), terms.fresh_for(cache.revalidate_after))
        };
        let held = old
            .as_ref()
            .and_then(|old| Some((old, old.details.origin_terms()?)));
        let found = match (answer, held) {
            (Ok(Answer::Unchanged(headers)), Some((old, terms))) => {
                let terms = terms.confirmed_by(&headers);
                let (lease, mut details) = (lease(&terms), old.details.clone());
                details.provenance = Provenance::Origin(Box::new(terms));
                let (key, body) = (key.clone(), old.body.clone());
                let entry = Arc::new(Entry {
                    key,
                    details,
                    body,
                    lease,
                });
                if entry.details.is_storable() {
                    return Ok(Outcome::Kept(entry));
                }
                *own = Some(File::Cached(entry));
                return Ok(Outcome::Unshared);
            }
            (Ok(answer), _) => self.pass_on(config, key, answer, None).await,
            (Err(error), _) => Err(error.into()),
        };
        let mut file = match (found, held) {
            (Ok(Some(file)), _) => file,
            (Ok(None), _) => return Ok(Outcome::Absent),
            (Err(refusal), Some((old, terms)))
                if terms.may_go_stale && refusal.status.is_server_error() =>
            {
                return Ok(Outcome::Kept(old.renewed(Lease::brief(Instant::now()))));
            }
            (Err(refusal), _) => return Err(refusal),
        };
        let details = file.details();
        let lease = details
            .origin_terms()
            .filter(|terms| terms.storable)
            .map(lease);
        let (Some(lease), Some(_room)) = (lease, cache.admit(details.length.unwrap_or(0)).await)
        else {
            *own = Some(file);
            return Ok(Outcome::Unshared);
        };
        // A chunked reply gives no length, so leave to hold it is asked for again as it grows.
        let (mut body, mut _more_room) = (Vec::new(), None);
        loop {
            let chunk = file.read(body.len() as u64..u64::MAX).await;
            match chunk.map_err(|_| OriginError::faulty("broke off its reply"))? {
                chunk if chunk.is_empty() => break,
                chunk => body.extend_from_slice(&chunk),
            }
            if file.details().length.is_none() && body.len() > CHUNK_BYTES {
                _more_room = None;
                _more_room = cache.admit(body.len() as u64).await;
                if _more_room.is_none() {
                    return Ok(Outcome::Unshared);
                }
            }
        }
        body.shrink_to_fit();
        Ok(Outcome::Found(file.into_entry(key, body.into(), lease)))
    }
}
