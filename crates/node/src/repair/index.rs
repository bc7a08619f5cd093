//! Reading the stored files at the start. Anti-entropy cannot begin until that is done.

use std::sync::Arc;

use thumbring_protocol::time::Backoff;
use thumbring_ring::Span;
use thumbring_store::Store;

use crate::state::recovery::{Incident, Recovery};
use crate::state::storage::Storage;

/// Builds the index, and finds out whether files went missing while the node was stopped. The disk
/// should have at least `expected_entries` files and tombstones.
pub async fn build(storage: Arc<Storage>, recovery: Arc<Recovery>, expected_entries: u64) {
    let read_files = move |store: &Store| {
        store.build_index()?;
        if !store.is_indexed() {
            return Ok(false);
        }
        let found = store.total().entries() + store.quarantined().len() as u64;
        if found < expected_entries {
            recovery.begin(Incident::FilesRemoved, Span::ALL);
        }
        Ok::<_, thumbring_store::Error>(true)
    };
    let mut backoff = Backoff::default();
    loop {
        match storage.blocking(read_files.clone()).await {
            Ok(true) => return,
            // The node was upgraded meanwhile, and its old files are being added to the new index.
            Ok(false) => {}
            Err(error) => tracing::error!("cannot read the stored files: {error}"),
        }
        backoff.wait().await;
    }
}
