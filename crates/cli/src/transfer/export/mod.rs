//! `thumbring export`.
//!
//! `cluster` and `node` fetch what a `folder` lacks into `draft` files. `tree` gives those their
//! names, minding the filesystem's `spelling`.

mod cluster;
mod draft;
mod folder;
mod node;
mod spelling;
mod tree;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::mpsc::{self, Sender};
use tokio::time::{Instant, timeout_at};

use super::blocking;
use super::remote::{Access, Remote};
use super::tally::Tally;
use crate::failure::Failure;
use crate::list;
use crate::output::printable_path;
use crate::transfer::args::ExportOptions;
use folder::{Folder, Step};
use tree::Tree;

/// A batch shares one sync. It is also the most work that an interruption loses.
const BATCH_FILES: usize = 2048;
const BATCH_TIME: Duration = Duration::from_secs(1);

pub async fn run(options: ExportOptions) -> Result<(), Failure> {
    let (dir, prefix) = (&options.dir, list::prefix(options.prefix.as_deref())?);
    let tally = Arc::new(Tally::default());
    let (tree, ending);
    if options.from_data.is_empty() {
        let token = options.read_token;
        let remote = Remote::find(options.target, Access::Read { token }).await?;
        tree = open(dir)?;
        let folder = Folder::open(dir, &tree, &tally)?;
        let listing = remote.list(&prefix, &tally.bar).await?;
        let fetch =
            async |folder, steps| cluster::export(&remote, &listing, &prefix, folder, steps).await;
        ending = fill(folder, fetch).await;
    } else {
        let sources = options.from_data.iter().map(|data| node::files(data, dir));
        let sources = sources.collect::<Result<Vec<_>, _>>()?;
        if let Some(absent) = node::left_out(&options.from_data) {
            tally.warn(format_args!(
                "Nodes not given in this run, whose files may be missing: {absent}."
            ));
        }
        tree = open(dir)?;
        let each = async {
            for files in sources {
                let copy = async |folder, steps| node::export(files, &prefix, folder, steps).await;
                fill(Folder::open(dir, &tree, &tally)?, copy).await?;
            }
            Ok(())
        };
        ending = each.await;
    }
    tally.conclude("exported", ending.and(tree.sync().map_err(Failure::from)))?;
    Ok(tree.finish()?)
}

fn open(dir: &Path) -> Result<Arc<Tree>, Failure> {
    let unusable = |e| Failure::Failed(format!("cannot export to {}: {e}", printable_path(dir)));
    Tree::open(dir).map(Arc::new).map_err(unusable)
}

/// Commits what `fetch` sends, also if it then fails.
async fn fill(
    folder: Folder,
    fetch: impl AsyncFnOnce(Arc<Folder>, Sender<Step>) -> Result<(), Failure>,
) -> Result<(), Failure> {
    let folder = Arc::new(folder);
    let (sender, mut steps) = mpsc::channel(BATCH_FILES);
    let fetch = fetch(Arc::clone(&folder), sender);
    let commit = async move {
        while let Some(first) = steps.recv().await {
            let (mut batch, deadline) = (vec![first], Instant::now() + BATCH_TIME);
            while batch.len() < BATCH_FILES
                && let Ok(Some(step)) = timeout_at(deadline, steps.recv()).await
            {
                batch.push(step);
            }
            let folder = Arc::clone(&folder);
            blocking(move || folder.commit(batch)).await?;
        }
        Ok(())
    };
    let (committed, fetched): (Result<(), Failure>, _) = tokio::join!(commit, fetch);
    committed.and(fetched)
}

/// Hands a step to [`fill`], which is gone only when it has a failure of its own to report.
async fn submit(steps: &Sender<Step>, step: Step) -> Result<(), Failure> {
    let gone = |_| Failure::Failed("the folder cannot be written".into());
    steps.send(step).await.map_err(gone)
}
