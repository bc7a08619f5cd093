//! Whether the folder is the origin's root, which decides what the origin's 404 means.
//!
//! NGINX answers 404 for `internal` and `return 404` as it does for a file that it never had. But
//! if it knows any file of the folder, it has them all, and a 404 hides one.

use std::sync::Arc;

use futures_util::{StreamExt, stream};
use tokio::sync::mpsc;

use super::terms::{self, Finding};
use super::walk::Walk;
use crate::transfer::link::Link;
use crate::transfer::{AT_ONCE, blocking};

/// Asks about files until the origin serves or refuses one. Files that the cluster has already
/// count too, so that every run comes to the same answer.
pub async fn is_root_of_origin(link: &Link, walk: Arc<Walk>) -> Result<bool, String> {
    let (sender, mut keys) = mpsc::channel(AT_ONCE);
    let _walked = blocking(move || walk.keys().all(|key| sender.blocking_send(key).is_ok()));
    let is_known = async |key| {
        link.persist(async || match terms::finding(link, &key).await? {
            Finding::None | Finding::Lacks { .. } => Ok(false),
            Finding::Serves { .. } | Finding::Refuses { .. } | Finding::Redirects => Ok(true),
            Finding::Unreachable => Err(terms::gone()),
            Finding::Fails { cause } => Err(terms::failed(&cause)),
        })
        .await
    };
    let keys = stream::poll_fn(move |context| keys.poll_recv(context));
    let mut answers = std::pin::pin!(keys.map(is_known).buffer_unordered(AT_ONCE));
    let mut causes = Vec::new();
    while causes.len() < AT_ONCE
        && let Some(answer) = answers.next().await
    {
        match answer {
            Ok(true) => return Ok(true),
            Ok(false) => {}
            Err(setback) => causes.push(setback.into_cause()),
        }
    }
    causes.pop().map_or(Ok(false), Err)
}
