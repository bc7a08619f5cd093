//! Keeping this node's ring state and the copy in Redis in step: the later one replaces the other.

use std::sync::Arc;

use thumbring_protocol::bus::{Bus, RingSync};

use super::Membership;

pub async fn run(membership: Arc<Membership>, bus: Arc<Bus>) {
    let mut sync = RingSync::new(&bus);
    loop {
        let view = membership.ring.view();
        let ours = view.as_ref().map(|view| view.state());
        let problem = match sync.exchange(ours).await {
            Ok(Some(newer)) => membership.adopt(newer).await.err().map(|e| e.to_string()),
            Ok(None) => None,
            Err(error) => Some(error.to_string()),
        };
        sync.log_and_wait(problem).await;
    }
}
