//! The `cleaning` phase: remove [orphans](crate::repair::orphans) until none is left.

use std::sync::Arc;

use thumbring_protocol::time::Pacer;
use thumbring_ring::{Digest, Span};
use thumbring_store::Store;

use crate::error::Error;
use crate::repair::orphans::OrphanRemover;
use crate::state::progress::ChangeProgress;
use crate::state::ring::View;
use crate::state::storage::Storage;

pub struct Cleaning {
    pub storage: Arc<Storage>,
    pub change_progress: Arc<ChangeProgress>,
    pub orphans: Arc<OrphanRemover>,
}

impl Cleaning {
    pub async fn run(&self, view: &View) -> Result<(), Error> {
        let mut pacer = Pacer::default();
        loop {
            let digests = self.storage.digests(view.unowned(Span::ALL)).await?;
            let left: Digest = digests.into_iter().sum();
            self.change_progress.update(|work| {
                work.files_total = work.files_done + left.entries();
                work.bytes_total = work.bytes_done + left.bytes;
            });
            // Always at least once, since a listing also finds files that the index does not know.
            if self.orphans.pass(view, Span::ALL, &mut pacer).await? == 0 {
                return self.storage.blocking(Store::sync_removals).await;
            }
        }
    }
}
