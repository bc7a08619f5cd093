//! `thumbring import`.
//!
//! `walk` finds the files and their keys, minding `exclude` and, for an export, `restore`. `file`
//! imports each: `source` reads it, `verdict`, `terms` and `probe` say whether it goes, and
//! `upload` sends it. An upload is conditional on what was listed, so it never replaces a write
//! made meanwhile.

mod exclude;
mod file;
mod probe;
mod restore;
mod source;
mod terms;
mod upload;
mod verdict;
mod walk;

use std::cell::Cell;
use std::ffi::OsStr;
use std::io::IsTerminal;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use thumbring_ring::Key;
use tokio::sync::{OnceCell, mpsc};

use super::remote::{Access, Remote};
use super::tally::Tally;
use super::{AT_ONCE, Setback, blocking};
use crate::failure::Failure;
use crate::list;
use crate::transfer::args::ImportOptions;
use terms::{Origin, Terms};
use upload::Uploader;
use walk::Walk;

const SECOND_THOUGHTS: Duration = Duration::from_secs(10);

struct Import {
    walk: Arc<Walk>,
    remote: Remote,
    tally: Arc<Tally>,
    prefix: Key,
    flatten: bool,
    overwrite: bool,
    keep_deleted: bool,
    ignore_origin: bool,
    dry_run: bool,
    /// Asked for when the first file needs them. The error stops the run.
    terms: OnceCell<Result<Terms, String>>,
    uploader: Uploader,
    short_uploads: Cell<u64>,
    /// Files that were left out for the origin's sake.
    withheld: Cell<u64>,
    /// Files that were imported though the origin answers 404 for them.
    unserved: Cell<u64>,
}

pub async fn run(options: ImportOptions) -> Result<(), Failure> {
    let prefix = folder(options.prefix.as_deref())?;
    let tally = Arc::new(Tally::default());
    let walk = Walk::new(&options, prefix.clone(), Arc::clone(&tally))?;
    let remote = Remote::find(options.target, Access::Write).await?;
    let survey = blocking(move || (walk.survey(), Arc::new(walk)));
    // The upload of a key that no owner can read fails by itself, and names the key.
    let (listing, _) = remote.list(&prefix, &tally.bar).await?;
    let (survey, walk) = survey.await;

    let work = if options.dry_run {
        "checking"
    } else {
        "importing"
    };
    tally.start(work, survey.files);
    let import = Import {
        walk: Arc::clone(&walk),
        remote,
        tally,
        prefix,
        flatten: options.flatten,
        overwrite: options.overwrite,
        keep_deleted: options.keep_deleted,
        ignore_origin: options.ignore_origin,
        dry_run: options.dry_run,
        terms: OnceCell::new(),
        uploader: Uploader::default(),
        short_uploads: Cell::new(0),
        withheld: Cell::new(0),
        unserved: Cell::new(0),
    };
    let (sender, mut jobs) = mpsc::channel(4 * AT_ONCE);
    let walked = blocking(move || walk.send(&survey, &listing, &sender));
    let jobs = stream::poll_fn(move |context| jobs.poll_recv(context)).map(Ok);
    let ending = jobs.try_for_each_concurrent(AT_ONCE, |job| import.file(job));
    let ending = ending.await;
    import.conclude(ending.and(walked.await))
}

/// `--prefix` as a folder: empty, or ending in a slash.
fn folder(given: Option<&OsStr>) -> Result<Key, Failure> {
    let path = format!("/{}/", list::prefix(given)?.encoded_name());
    Key::from_path(path.as_bytes()).map_err(|error| Failure::Usage(format!("the prefix: {error}")))
}

impl Import {
    fn conclude(&self, ending: Result<(), Failure>) -> Result<(), Failure> {
        if self.short_uploads.get() > 0 {
            self.tally.warn(format_args!(
                "Uploads acknowledged with fewer than {} copies: {}. The nodes make the rest when \
                 they can; keep the originals until `thumbring verify` passes.",
                self.remote.copies,
                self.short_uploads.get()
            ));
        }
        if self.unserved.get() > 0 {
            let count = self.unserved.get();
            let line = format!("Files that the origin lacks and the cluster will serve: {count}.");
            self.tally.warn(line);
        }
        if self.withheld.get() > 0 {
            self.tally.warn(format_args!(
                "Files left out because the origin does not serve them: {}. To move them too, make \
                 their paths private, then import with --ignore-origin.",
                self.withheld.get()
            ));
            if self.tally.sound() == 0 {
                let cause = "the origin serves none of these files; check its URL and its host";
                self.tally.doubt(cause);
            }
        }
        match self.dry_run {
            true => self.tally.conclude("fit to import", ending),
            false => self.tally.conclude("imported", ending),
        }
    }

    async fn terms(&self) -> Result<&Terms, Setback> {
        let learn = async || {
            let link = &self.remote.public;
            let terms = link.persist(async || Terms::learn(link, &self.prefix).await);
            let mut terms = terms.await.map_err(Setback::into_cause)?;
            if self.ignore_origin {
                return Ok(terms);
            }
            if terms.origin == Origin::On && self.walk.keeps_paths() {
                terms.origin = match probe::is_root_of_origin(link, Arc::clone(&self.walk)).await? {
                    true => Origin::HasFolder,
                    false => Origin::LacksFolder,
                };
            }
            self.warn_of(terms.origin).await;
            Ok(terms)
        };
        let terms = self.terms.get_or_init(learn).await.as_ref();
        terms.map_err(|cause| Setback::Fatal(Failure::Failed(cause.clone())))
    }

    /// Publishing a file cannot be undone, so a person at a terminal gets time to think again.
    async fn warn_of(&self, origin: Origin) {
        self.tally.warn(match origin {
            Origin::Off => {
                "warning: the origin cannot be reached, so files that it would refuse are \
                 imported too. Only hidden ones are left out"
            }
            Origin::LacksFolder => {
                "warning: the origin serves none of these files, so nothing shows which of them \
                 it would refuse. All but the hidden ones are imported.\n\
                 warning: if this folder is the old server's, stop, and check origin.host, \
                 origin.url and --prefix"
            }
            Origin::ServesAnything => {
                "warning: the origin answers 200 for a file that does not exist, and the proxy \
                 stores that reply. Make the origin answer 404"
            }
            Origin::None | Origin::On | Origin::HasFolder => return,
        });
        let is_blind = matches!(origin, Origin::Off | Origin::LacksFolder);
        if is_blind && !self.dry_run && std::io::stderr().is_terminal() {
            let seconds = SECOND_THOUGHTS.as_secs();
            let line = format!("The import begins in {seconds} s. Press Ctrl-C to stop.");
            self.tally.warn(line);
            tokio::time::sleep(SECOND_THOUGHTS).await;
        }
    }
}
