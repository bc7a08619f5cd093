//! `thumbring export`.
//!
//! `cluster` and `node` fetch what a `folder` lacks into `draft` files. `tree` gives those their
//! names, minding the filesystem's `spelling`. `unfinished` marks an export that may lack files.

mod cluster;
mod draft;
mod folder;
mod node;
mod spelling;
mod tree;
mod unfinished;

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use thumbring_ring::Key;
use tokio::sync::mpsc::{self, Sender};
use tokio::time::{Instant, timeout_at};

use super::blocking;
use super::remote::{Access, Remote};
use super::tally::Tally;
use crate::failure::Failure;
use crate::list;
use crate::output::{printable, printable_bytes, printable_path};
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
        tree = open(dir, &prefix)?;
        let folder = Folder::open(dir, &tree, &tally)?;
        let mut losses = Vec::new();
        report_losses(&remote, &mut losses, &tally).await;
        let (listing, gap) = remote.list(&prefix, &tally.bar).await?;
        gap.into_iter().for_each(|gap| tally.doubt(gap));
        let fetch =
            async |folder, steps| cluster::export(&remote, &listing, &prefix, folder, steps).await;
        ending = fill(folder, fetch).await;
        if ending.is_ok() {
            report_losses(&remote, &mut losses, &tally).await;
            remote.warn_unless_safe().await;
        }
    } else {
        let sources = options.from_data.iter().map(|data| node::files(data, dir));
        let sources = sources.collect::<Result<Vec<_>, _>>()?;
        for doubt in node::doubts(&options.from_data) {
            tally.doubt(doubt);
        }
        tree = open(dir, &prefix)?;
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
    for prefix in tree.finish()? {
        tally.warn(format_args!(
            "note: an earlier export of /{} to this folder is still unfinished; run it again",
            printable_bytes(prefix.name())
        ));
    }
    Ok(())
}

/// Says what the cluster has lost, apart from what has been `reported`.
async fn report_losses(remote: &Remote, reported: &mut Vec<String>, tally: &Tally) {
    let unknown = |cause| vec![format!("cannot learn whether files are lost: {cause}")];
    for loss in remote.losses().await.unwrap_or_else(unknown) {
        if !reported.contains(&loss) {
            tally.doubt(printable(&loss));
            reported.push(loss);
        }
    }
}

fn open(dir: &Path, prefix: &Key) -> Result<Arc<Tree>, Failure> {
    let unusable = |e| Failure::Failed(format!("cannot export to {}: {e}", printable_path(dir)));
    Tree::open(dir, prefix).map(Arc::new).map_err(unusable)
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
