//! The queue between fetching files and committing them in batches.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc::{self, Sender};
use tokio::time::{Instant, timeout_at};

use super::destination::{Destination, Update};
use crate::disk::blocking;
use crate::error::{Error, FileError};
use crate::progress::Outcome;

/// A batch shares one sync. It is also the most work that an interruption loses.
const BATCH_FILES: usize = 2048;
const BATCH_TIME: Duration = Duration::from_secs(1);

/// A file after its source has dealt with it.
pub enum Prepared {
    Commit(Update),
    /// The folder needs no change.
    Done(Outcome),
}

pub struct CommitQueue {
    pub destination: Arc<Destination>,
    updates: Sender<Update>,
}

impl CommitQueue {
    /// Queues a file's update, or else counts its result. Fails only if the run cannot go on.
    pub async fn submit(
        &self,
        name: impl FnOnce() -> String,
        prepared: Result<Prepared, FileError>,
    ) -> Result<(), Error> {
        let progress = &self.destination.progress;
        match prepared {
            Ok(Prepared::Commit(update)) => {
                // The receiver goes only after a failed commit, whose error is the one reported.
                let gone = |_| Error::Failed("the folder cannot be written".into());
                self.updates.send(update).await.map_err(gone)
            }
            Ok(Prepared::Done(outcome)) => progress.record(name, Ok(outcome)),
            Err(error) => progress.record(name, Err(error)),
        }
    }
}

/// Runs `fetch`, and commits all that it submits, even if it then fails.
pub async fn commit_from(
    destination: Destination,
    fetch: impl AsyncFnOnce(CommitQueue) -> Result<(), Error>,
) -> Result<(), Error> {
    let destination = Arc::new(destination);
    let (sender, mut updates) = mpsc::channel(BATCH_FILES);
    let fetch = fetch(CommitQueue {
        destination: Arc::clone(&destination),
        updates: sender,
    });
    let commit = async move {
        while let Some(first) = updates.recv().await {
            let (mut batch, deadline) = (vec![first], Instant::now() + BATCH_TIME);
            while batch.len() < BATCH_FILES
                && let Ok(Some(update)) = timeout_at(deadline, updates.recv()).await
            {
                batch.push(update);
            }
            let destination = Arc::clone(&destination);
            blocking(move || destination.commit(batch)).await?;
        }
        Ok(())
    };
    let (committed, fetched): (Result<(), Error>, _) = tokio::join!(commit, fetch);
    committed.and(fetched)
}
