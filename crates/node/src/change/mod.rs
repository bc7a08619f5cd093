//! This node's part in a ring change. Proxies read its progress, and move the ring on once every
//! node is done. Any step may be repeated, so a crash or a new phase simply starts it again.

pub mod clean;
mod migrate;

use std::sync::Arc;
use std::time::Duration;

use thumbring_protocol::api::Work;
use thumbring_protocol::time::Backoff;
use thumbring_ring::Phase;

use crate::node::Node;
use crate::ring::View;

const POLL: Duration = Duration::from_millis(100);

pub async fn run(node: Arc<Node>, started_in: Option<Phase>) {
    let mut phases = node.ring.phases();
    let mut owes_cleaning = started_in == Some(Phase::Cleaning);
    loop {
        phases.mark_unchanged();
        *node.work.lock() = None;
        let view = node.ring.view().filter(|view| view.me.is_some());
        let work = async {
            // A disk that was copied during a clean-up comes back with orphans, after that has ended.
            if let Some(view) =
                view.filter(|view| view.state().phase != Phase::Stable || owes_cleaning)
            {
                owes_cleaning = view.state().phase != Phase::Migrating;
                do_phase(&node, &view).await;
                owes_cleaning = false;
            }
            std::future::pending::<()>().await;
        };
        tokio::select! {
            _ = phases.changed() => {}
            () = work => {}
        }
    }
}

async fn do_phase(node: &Arc<Node>, view: &Arc<View>) {
    *node.work.lock() = Some(Work {
        since: view.state().since,
        ..Work::default()
    });
    while !node.rounds.is_vetted() {
        tokio::time::sleep(POLL).await;
    }
    let (mut backoff, mut complaint) = (Backoff::default(), String::new());
    loop {
        let result = match view.state().phase {
            Phase::Migrating => migrate::run(node, view).await,
            _ => clean::run(node, view).await,
        };
        match result.map_err(|error| error.to_string()) {
            Ok(()) => return report(node, |work| work.done = true),
            Err(error) if error == complaint => {}
            Err(error) => {
                tracing::warn!("the ring change is held up: {error}");
                complaint = error;
            }
        }
        backoff.wait().await;
    }
}

fn report(node: &Node, change: impl FnOnce(&mut Work)) {
    if let Some(work) = &mut *node.work.lock() {
        change(work);
    }
}
