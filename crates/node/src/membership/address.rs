//! Keeping a copy of a data directory from acting as the node that it was copied from.
//!
//! A node may start at another address than the ring has for it. Its directory is then either a
//! disk that has moved, or a copy. The node answers requests, so that the ring can be changed to
//! its new address. Until then it leaves Redis and the other nodes alone, and it stops if the
//! original answers.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use thumbring_protocol::api::{ANY_EPOCH, GetHealth};
use thumbring_protocol::client::NodeClient;

use crate::error::StartError;
use crate::state::identity::Identity;
use crate::state::proxies::RecentProxies;
use crate::state::ring::CurrentRing;

const ASK_EVERY: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(20);

pub struct AddressCheck {
    pub identity: Arc<Identity>,
    pub ring: Arc<CurrentRing>,
    pub proxies: Arc<RecentProxies>,
    pub data: PathBuf,
    /// This node's address in the config file.
    pub configured: String,
}

impl AddressCheck {
    /// Waits until the ring's address for this node is known to lead here.
    pub async fn confirm(&self) -> Result<(), StartError> {
        let (mut has_warned, configured) = (false, &self.configured);
        while let Some(other) = self.other_address() {
            let moved = async {
                // A proxy probes only the addresses in the ring.
                while self.proxies.is_empty() && self.other_address().is_some() {
                    tokio::time::sleep(POLL).await;
                }
            };
            let ask = async {
                let answer = other.call(ANY_EPOCH, &GetHealth, ASK_EVERY).await;
                if answer.is_err() {
                    if !std::mem::replace(&mut has_warned, true) {
                        tracing::warn!(
                            "the ring has this node at {}, not at {configured}. If its disk has \
                             moved, run `thumbring ring apply`; it waits for that",
                            other.address()
                        );
                    }
                    tokio::time::sleep(ASK_EVERY).await;
                }
                answer
            };
            let Identity { boot, disk, .. } = &*self.identity;
            tokio::select! {
                biased;
                () = moved => break,
                answer = ask => match answer {
                    Ok(health) if health.boot == *boot => break,
                    Ok(health) if health.disk == *disk => return Err(self.copy_of(&other)),
                    Ok(_) => tokio::time::sleep(ASK_EVERY).await,
                    Err(_) => {}
                }
            }
        }
        Ok(())
    }

    /// A client for the ring's address for this node, if that is not the configured address.
    fn other_address(&self) -> Option<NodeClient> {
        let view = self.ring.view()?;
        let client = &view.peers[view.me?].client;
        (!client.address().eq_ignore_ascii_case(&self.configured)).then(|| client.clone())
    }

    fn copy_of(&self, original: &NodeClient) -> StartError {
        let (path, id, address) = (self.data.display(), &self.identity.id, original.address());
        StartError::Io(std::io::Error::other(format!(
            "{path} is a copy of the disk of node {id}, which is running at {address}. To rehearse \
             a restore, make the copies a cluster of their own with `thumbring fork`. To move the \
             node, stop it at {address} first"
        )))
    }
}
