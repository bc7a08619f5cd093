//! What each of a key's owners holds, for the operator.

use std::time::Duration;

use futures_util::future::join_all;
use thumbring_protocol::admin::{Copy, Location};
use thumbring_ring::{Key, Owner};

use crate::Cluster;
use crate::error::NoRing;
use crate::routes::Routes;

const ASK_TIMEOUT: Duration = Duration::from_secs(2);

impl Cluster {
    /// Asks each of a key's owners, in both rings, what it holds.
    pub async fn locate(&self, key: &Key) -> Result<Location, NoRing> {
        let routes = self.view.routes()?;
        let mut owners = routes.rings.owners(key.position()).to_vec();
        owners.sort_by_key(|owner| !owner.current);
        let copies = owners
            .into_iter()
            .map(|owner| self.copy_on(&routes, owner, key));
        Ok(Location {
            key: String::from_utf8_lossy(key.name()).into_owned(),
            position: format!("{:016x}", key.position()),
            owners: join_all(copies).await,
        })
    }

    async fn copy_on(&self, routes: &Routes, owner: Owner, key: &Key) -> Copy {
        let node = routes.node(&owner);
        let found = node.record(key, self.clock(), ASK_TIMEOUT).await;
        let record = found.as_ref().ok().and_then(Option::as_ref);
        let holds = match &found {
            Ok(Some(record)) if record.stamp.deleted => "tombstone",
            Ok(Some(_)) => "file",
            Ok(None) => "nothing",
            Err(_) => "unknown",
        };
        let ring = match (
            owner.current,
            owner.settled && routes.state().previous.is_some(),
        ) {
            (true, true) => "both",
            (true, false) => "current",
            (false, _) => "previous",
        };
        Copy {
            id: node.id().clone(),
            address: node.client.address().to_owned(),
            ring: ring.into(),
            state: node.state(),
            holds: holds.into(),
            version: record.map(|record| record.stamp.version),
            bytes: record
                .filter(|r| !r.stamp.deleted)
                .map(|record| record.length),
        }
    }
}
