//! Keeping this node's ring state and the copy in Redis in step: the later one replaces the other.

use std::sync::Arc;
use std::time::Duration;

use thumbring_protocol::bus::Bus;

use super::Membership;

const FOLLOW_EVERY: Duration = Duration::from_millis(500);

pub async fn run(membership: Arc<Membership>, bus: Arc<Bus>) {
    let mut logged = None;
    // The check has its own connection, since a command that fails closes the connection.
    let checker = bus.separate();
    loop {
        let view = membership.ring.view();
        let ours = view.as_ref().map(|view| view.state());
        let problem = match bus.exchange_ring(ours).await {
            Ok(Some(newer)) => membership.adopt(newer).await.err().map(|e| e.to_string()),
            Ok(None) => checker.check().await.err().map(|e| e.to_string()),
            Err(error) => Some(error.to_string()),
        };
        match (&logged, &problem) {
            (Some(_), None) => tracing::info!("Redis is back"),
            (_, Some(now)) if logged != problem => {
                tracing::warn!("{now}; carrying on without it");
            }
            _ => {}
        }
        logged = problem;
        tokio::time::sleep(FOLLOW_EVERY).await;
    }
}
