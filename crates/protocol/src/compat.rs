//! Released items that have a newer form. They run on this machine's own disk, network and Redis.

use thumbring_ring::{Key, NodeId};

use crate::bus::{self, Bus};
use crate::client::{self, Fetched, NodeClient};
use crate::config::RedisConfig;
use crate::{Fields, Host};

impl Bus {
    /// See [`Host::bus`].
    #[doc(hidden)]
    pub fn new(cluster: &str, config: &RedisConfig) -> Self {
        Host::system().bus(cluster, config)
    }

    #[doc(hidden)]
    pub async fn bury(
        &self,
        node: &NodeId,
        reason: &str,
        event: &Fields,
    ) -> Result<(), bus::Error> {
        self.add_dead_letter(node, reason, event).await
    }
}

impl NodeClient {
    #[doc(hidden)]
    pub async fn get_with_others(&self, epoch: u64, key: &Key) -> Result<Fetched, client::Error> {
        self.get_batched(epoch, key).await
    }

    /// As [`NodeClient::get`] of a whole file, which now shares a link with other reads.
    #[doc(hidden)]
    pub async fn get_batched(&self, epoch: u64, key: &Key) -> Result<Fetched, client::Error> {
        self.get(epoch, key, Some(0..u64::MAX)).await
    }
}

/// See [`thumbring_store::state_file`].
pub mod saved {
    use std::io;
    use std::path::Path;

    use serde::Serialize;
    use serde::de::DeserializeOwned;
    use thumbring_ring::RingState;
    pub use thumbring_store::state_file::RING_FILE;
    use thumbring_store::{OsDisk, state_file};

    pub fn load<T: DeserializeOwned>(path: &Path) -> io::Result<Option<T>> {
        state_file::load(&OsDisk, path)
    }

    pub fn save(path: &Path, value: &impl Serialize) -> io::Result<()> {
        state_file::save(&OsDisk, path, value)
    }

    pub fn load_ring(folder: &Path, cluster: &str) -> io::Result<Option<RingState>> {
        state_file::load_ring(&OsDisk, folder, cluster)
    }
}
