//! Uploading a folder's files.
//!
//! 1. `walk` finds the files and their keys. `found` sorts its entries, `exclude` leaves some out,
//!    and `restore` adds what the manifest knows if the folder is an export.
//! 2. `file` takes each file through the remaining steps. `source` reads and checksums it.
//! 3. `compare` decides whether it should replace the cluster's file.
//! 4. `preflight` asks the proxy's origin about it, and `origin` decides whether it may be public.
//! 5. `upload` sends it. The upload is conditional on the version that was listed, so it never
//!    replaces a write that was made during the run.

mod compare;
mod exclude;
mod file;
mod found;
mod options;
mod origin;
mod preflight;
mod restore;
mod source;
mod upload;
mod walk;

use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use thumbring_ring::Key;
use tokio::sync::mpsc;

use crate::FILES_IN_FLIGHT;
use crate::client::ProxyClient;
use crate::disk::blocking;
use crate::error::Error;
use crate::progress::{Progress, Reporter, Summary};
use file::FileImporter;
pub use options::ImportOptions;
use walk::Walk;

/// An import whose options and folder have been checked, and which has not called a proxy yet.
pub struct Import {
    options: ImportOptions,
    walk: Arc<Walk>,
    progress: Arc<Progress>,
}

impl Import {
    /// Checks the options and opens the folder. This blocks.
    pub fn open(mut options: ImportOptions, reporter: Arc<dyn Reporter>) -> Result<Self, Error> {
        options.prefix = as_folder(&options.prefix)?;
        let progress = Progress::new(reporter);
        let walk = Walk::new(&options, Arc::clone(&progress))?;
        Ok(Self {
            options,
            walk: Arc::new(walk),
            progress,
        })
    }

    /// Uploads the files that the cluster lacks, or has in an older version.
    pub async fn run(self, proxy: &ProxyClient) -> Result<Summary, Error> {
        let (options, progress) = (&self.options, &*self.progress);
        let walk = Arc::clone(&self.walk);
        let scan = blocking(move || walk.scan());
        // A gap in the listing needs no report. The upload of a key that no owner can read fails by
        // itself, and names the key.
        let (listing, _gap) = proxy.list(&options.prefix, &*progress.reporter).await?;
        let scan = scan.await;

        let activity = match options.dry_run {
            true => "checking",
            false => "importing",
        };
        progress.start(activity, scan.files);
        let importer = FileImporter::new(proxy, options, &self.walk, progress);
        let (sender, mut jobs) = mpsc::channel(4 * FILES_IN_FLIGHT);
        let walk = Arc::clone(&self.walk);
        let walked = blocking(move || walk.send_jobs(&scan, &listing, &sender));
        let jobs = stream::poll_fn(move |context| jobs.poll_recv(context)).map(Ok);
        let imported = jobs.try_for_each_concurrent(FILES_IN_FLIGHT, |job| importer.import(job));
        let imported = imported.await;
        let result = imported.and(walked.await);
        importer.report_totals();
        progress.finish(result)
    }
}

/// The prefix as a folder: empty, or ending in a slash.
fn as_folder(prefix: &Key) -> Result<Key, Error> {
    let path = format!("/{}/", prefix.encoded_name());
    let invalid = |error| Error::InvalidOption(format!("the prefix: {error}"));
    Key::from_path(path.as_bytes()).map_err(invalid)
}
