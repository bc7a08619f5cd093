//! Keeping a copy of a data directory from acting as the node that it was copied from.
//!
//! A node that starts at another address than the ring has for it is either a disk that has moved
//! or a copy. It answers, so that the ring can be changed to its new address. Until then it leaves
//! Redis and the other nodes alone, and it stops if the original answers.

use std::sync::Arc;
use std::time::Duration;

use thumbring_protocol::api::{ANY_EPOCH, GetHealth};
use thumbring_protocol::client::NodeClient;

use crate::node::Node;
use crate::start::StartError;

const ASK_EVERY: Duration = Duration::from_secs(1);
const POLL: Duration = Duration::from_millis(20);

/// Waits until the ring's address for this node is known to lead here.
pub async fn confirm(node: &Arc<Node>, configured: &str) -> Result<(), StartError> {
    let mut has_said = false;
    while let Some(other) = elsewhere(node, configured) {
        let moved = async {
            // A proxy probes only the addresses in the ring.
            while node.proxies.lock().is_empty() && elsewhere(node, configured).is_some() {
                tokio::time::sleep(POLL).await;
            }
        };
        let ask = async {
            let answer = other.call(ANY_EPOCH, &GetHealth, ASK_EVERY).await;
            if answer.is_err() {
                if !std::mem::replace(&mut has_said, true) {
                    tracing::warn!(
                        "the ring has this node at {}, not at {configured}. If its disk has moved, \
                         run `thumbring ring apply`; it waits for that",
                        other.address()
                    );
                }
                tokio::time::sleep(ASK_EVERY).await;
            }
            answer
        };
        tokio::select! {
            biased;
            () = moved => break,
            answer = ask => match answer {
                Ok(health) if health.boot == node.boot => break,
                Ok(health) if health.disk == node.disk => return Err(twin(node, &other)),
                Ok(_) => tokio::time::sleep(ASK_EVERY).await,
                Err(_) => {}
            }
        }
    }
    Ok(())
}

/// A client for the ring's address for this node, if that is not the configured one.
fn elsewhere(node: &Node, configured: &str) -> Option<NodeClient> {
    let view = node.ring.view()?;
    let client = &view.peers[view.me?].client;
    (!client.address().eq_ignore_ascii_case(configured)).then(|| client.clone())
}

fn twin(node: &Node, original: &NodeClient) -> StartError {
    let (path, id, address) = (node.store.root().display(), &node.id, original.address());
    StartError::Io(std::io::Error::other(format!(
        "{path} is a copy of the disk of node {id}, which is running at {address}. To rehearse a \
         restore, make the copies a cluster of their own with `thumbring fork`. To move the node, \
         stop it at {address} first"
    )))
}
