//! Writing a cluster's files to a folder.
//!
//! 1. `cluster` or `data_dir` asks the `destination` what it lacks, and fetches that into `temp`
//!    files. `gaps` says why data directories may not hold every file.
//! 2. `commit` gathers those files into batches. The `destination` records and syncs each batch.
//! 3. `tree` gives each file its name. It opens folders through `dir`, and `folding` covers the
//!    filesystems that take two names for one.
//! 4. `unfinished` keeps the folder marked until a run has exported all its keys.

mod cluster;
mod commit;
mod data_dir;
mod destination;
mod dir;
mod folding;
mod gaps;
mod temp;
mod tree;
mod unfinished;

use std::path::PathBuf;
use std::sync::Arc;

use thumbring_ring::Key;

use crate::client::ProxyClient;
use crate::error::Error;
use crate::printable::{printable_bytes, printable_path};
use crate::progress::{Progress, Reporter, Summary};
use commit::commit_from;
use destination::Destination;
use tree::Tree;

/// The settings of one export.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct ExportOptions {
    /// A file's whole key becomes its path inside this folder.
    pub dir: PathBuf,
    /// Only keys that begin with these bytes are exported. It may be empty.
    pub prefix: Key,
}

impl ExportOptions {
    pub fn new(dir: PathBuf, prefix: Key) -> Self {
        Self { dir, prefix }
    }
}

/// Exports a running cluster's files, through one of its proxies.
pub async fn from_cluster(
    proxy: &ProxyClient,
    options: &ExportOptions,
    reporter: Arc<dyn Reporter>,
) -> Result<Summary, Error> {
    let (progress, prefix) = (Progress::new(reporter), &options.prefix);
    let tree = open_tree(options)?;
    let destination = Destination::open(&options.dir, &tree, &progress)?;
    let mut losses = Vec::new();
    cluster::report_losses(proxy, &mut losses, &progress).await;
    let (listing, gap) = proxy.list(prefix, &*progress.reporter).await?;
    if let Some(gap) = gap {
        progress.mark_incomplete(gap);
    }
    let fetch = async |queue| cluster::fetch(proxy, &listing, prefix, queue).await;
    let result = commit_from(destination, fetch).await;
    if result.is_ok() {
        cluster::report_losses(proxy, &mut losses, &progress).await;
        if let Some(warning) = proxy.admin.safety_warning().await {
            progress.warn(warning);
        }
    }
    finish(&tree, &progress, result)
}

/// Exports the files in nodes' data directories, which are only read. No cluster need be running.
pub async fn from_data_dirs(
    data_dirs: &[PathBuf],
    options: &ExportOptions,
    reporter: Arc<dyn Reporter>,
) -> Result<Summary, Error> {
    let (progress, dir) = (Progress::new(reporter), &options.dir);
    for data in data_dirs {
        data_dir::check(data, dir)?;
    }
    for gap in gaps::find(data_dirs) {
        progress.mark_incomplete(gap);
    }
    for data in data_dirs.iter().filter(|data| gaps::may_be_outdated(data)) {
        let remark = "the node has not caught up since it lost records or was restored, so deleted \
                      files may be among those exported";
        progress.note(&printable_path(data), remark);
    }
    let tree = open_tree(options)?;
    let export_each = async {
        for data in data_dirs {
            let fetch = async |queue| data_dir::fetch(data, &options.prefix, queue).await;
            commit_from(Destination::open(dir, &tree, &progress)?, fetch).await?;
        }
        Ok(())
    };
    finish(&tree, &progress, export_each.await)
}

fn open_tree(options: &ExportOptions) -> Result<Arc<Tree>, Error> {
    let name = printable_path(&options.dir);
    let unusable = |error| Error::Failed(format!("cannot export to {name}: {error}"));
    let tree = Tree::open(&options.dir, &options.prefix);
    tree.map(Arc::new).map_err(unusable)
}

/// Syncs the folder. If the run left nothing undone, marks its prefix as finished.
fn finish(tree: &Tree, progress: &Progress, result: Result<(), Error>) -> Result<Summary, Error> {
    let summary = progress.finish(result.and(tree.sync().map_err(Error::from)))?;
    for prefix in tree.finish()? {
        progress.warn(format_args!(
            "note: an earlier export of /{} to this folder is still unfinished; run it again",
            printable_bytes(prefix.name())
        ));
    }
    Ok(summary)
}
