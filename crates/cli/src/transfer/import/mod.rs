//! `thumbring import`.
//!
//! `walk` finds the files and their keys, minding `exclude` and, for an export, `restore`. `source`
//! reads one, `verdict` and `terms` say whether it goes, and `upload` sends it. An upload is
//! conditional on what was listed, so it never replaces a write made meanwhile.

mod exclude;
mod restore;
mod source;
mod terms;
mod upload;
mod verdict;
mod walk;

use std::cell::Cell;
use std::ffi::OsStr;
use std::sync::Arc;

use futures_util::{StreamExt, TryStreamExt, stream};
use http::header;
use thumbring_protocol::config::Size;
use thumbring_ring::Key;
use tokio::sync::{OnceCell, mpsc};

use super::catalog::Entry;
use super::remote::{Access, Held, Remote};
use super::tally::{Outcome, Tally};
use super::{AT_ONCE, Setback, blocking};
use crate::failure::Failure;
use crate::list;
use crate::output::{printable_path, say};
use crate::transfer::args::ImportOptions;
use source::Source;
use terms::{Origin, Passage, Terms};
use upload::Uploader;
use verdict::{Local, Verdict};
use walk::{Job, Walk};

const SHORT_UPLOADS_NAMED: u64 = 20;

struct Import {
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
}

/// What the tries so far have shown about a key.
struct Known {
    theirs: Option<Entry>,
    is_outdated: bool,
    /// An upload failed, and may yet have reached some of the owners.
    in_doubt: bool,
    /// The proxy could not fetch the origin's file, which it does before judging a condition.
    origin_failed: bool,
}

pub async fn run(options: ImportOptions) -> Result<(), Failure> {
    let prefix = folder(options.prefix.as_deref())?;
    let tally = Arc::new(Tally::default());
    let walk = Walk::new(&options, prefix.clone(), Arc::clone(&tally))?;
    let remote = Remote::find(options.target, Access::Write).await?;
    let survey = blocking(move || (walk.survey(), walk));
    let listing = remote.list(&prefix, &tally.bar).await?;
    let (survey, walk) = survey.await;

    let work = if options.dry_run {
        "checking"
    } else {
        "importing"
    };
    tally.start(work, survey.files);
    let import = Import {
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
            let terms = terms.await.map_err(Setback::into_cause)?;
            match terms.origin {
                _ if self.ignore_origin => {}
                Origin::Off => self.tally.warn(
                    "warning: the origin cannot be reached, so files that it would refuse are \
                     imported too. Only hidden ones are left out",
                ),
                Origin::ServesAnything => self.tally.warn(
                    "warning: the origin answers 200 for a file that does not exist, and the proxy \
                     stores that reply. Make the origin answer 404",
                ),
                Origin::None | Origin::On => {}
            }
            Ok(terms)
        };
        let terms = self.terms.get_or_init(learn).await.as_ref();
        terms.map_err(|cause| Setback::Fatal(Failure::Failed(cause.clone())))
    }

    async fn file(&self, job: Job) -> Result<(), Failure> {
        let mut known = Known {
            theirs: job.listed.clone(),
            is_outdated: false,
            in_doubt: false,
            origin_failed: false,
        };
        let attempt = async || self.attempt(&job, &mut known).await;
        let result = self.remote.public.persist(attempt).await;
        self.tally.settle(|| printable_path(&job.path), result)
    }

    async fn attempt(&self, job: &Job, known: &mut Known) -> Result<Outcome, Setback> {
        let name = || printable_path(&job.path);
        let skip = |cause: &str| {
            self.tally
                .warn(format_args!("skipped: {}: {cause}", name()));
            Ok(Outcome::Skipped)
        };
        let (path, follow_links) = (job.path.clone(), job.follow_links);
        let source = blocking(move || Source::open(&path, follow_links)).await?;
        let mut ours = source.describe();
        let is_edited = ours.recall(job.exported.as_ref())?;
        let mut remark = is_edited.then_some("it was changed after the export");
        if let Some(expires) = ours.expires
            && expires <= self.terms().await?.now()
        {
            return skip("it has expired");
        }
        // The second round follows a failed condition.
        for _ in 0..2 {
            if known.is_outdated {
                known.theirs = self.remote.head(&job.key).await?;
            }
            let is_fresh = std::mem::take(&mut known.is_outdated);
            match &known.theirs {
                Some(theirs) => match verdict::judge(&ours, theirs, self.overwrite) {
                    Verdict::Same if known.in_doubt => {}
                    // The condition made the proxy fetch it from the origin.
                    Verdict::Same if is_fresh && theirs.stamp.version.is_of_origin() => {
                        return Ok(Outcome::Moved { bytes: ours.size });
                    }
                    Verdict::Same => return Ok(Outcome::Unchanged),
                    Verdict::Relabel => ours.inherit(theirs),
                    verdict => {
                        self.expect_replaceable(job, &ours, theirs, verdict).await?;
                        // An edit cannot be told from a clash with a tree that was imported before.
                        if self.flatten {
                            remark = Some("it replaced a different file of that name");
                        }
                    }
                },
                None if job.listed.is_some() => return skip("it was deleted during the import"),
                None if self.stays_deleted(job).await? => {
                    return skip("it was deleted in the cluster");
                }
                None => {}
            }
            let mut request = upload::request(&job.key, &ours, self.terms().await?.now());
            match self.passage(job, ours.size).await? {
                Passage::Withheld(cause) => {
                    self.withheld.set(self.withheld.get() + 1);
                    return skip(&cause);
                }
                Passage::Fetch { is_alike } if !(is_alike && known.origin_failed) => {
                    let differs = "the origin serves a file of another size for it";
                    remark = remark.or((!is_alike).then_some(differs));
                }
                passage => {
                    let unserved = "the origin does not serve it, but the cluster will";
                    remark = remark.or((passage == Passage::Unserved).then_some(unserved));
                    request = request.header(upload::PURPOSE, "store");
                }
            }
            let request = match &known.theirs {
                _ if self.overwrite && !job.has_rivals => request,
                Some(theirs) => request.header(header::IF_MATCH, theirs.etag()),
                None => request.header(header::IF_NONE_MATCH, "*"),
            };
            let link = &self.remote.public;
            if self.dry_run {
                let deed = known.theirs.as_ref().map_or("add", |_| "replace");
                let line = format!("would {deed} /{} from {}", job.key.encoded_name(), name());
                self.tally.bar.suspend(|| say(line));
            } else if let Some(copies) = self.uploader.send(link, request, &source, known).await? {
                self.count_copies(copies, name);
            } else {
                known.is_outdated = true;
                continue;
            }
            if let Some(remark) = remark {
                self.tally.warn(format_args!("note: {}: {remark}", name()));
            }
            return Ok(Outcome::Moved { bytes: ours.size });
        }
        Err(Setback::Passing("the cluster's file keeps changing".into()))
    }

    /// For a file whose bytes differ from the cluster's, which may be the last good copy.
    async fn expect_replaceable(
        &self,
        job: &Job,
        ours: &Local,
        theirs: &Entry,
        verdict: Verdict,
    ) -> Result<(), Setback> {
        let cause = match verdict {
            _ if job.has_rivals => "name clash: the cluster has another file under its key",
            _ if self.overwrite => return Ok(()),
            Verdict::Keep => "the cluster's file is newer; --overwrite replaces it",
            _ if verdict::may_have_rotted(ours, theirs) => {
                "its bytes differ from the cluster's though it has not been written since, so it \
                 may be damaged; --overwrite imports it"
            }
            _ if verdict::is_postdated(ours, theirs, self.terms().await?.now()) => {
                "it is dated in the future, so the cluster's file may be the newer; --overwrite \
                 replaces it"
            }
            _ => return Ok(()),
        };
        Err(Setback::Lasting(cause.into()))
    }

    async fn stays_deleted(&self, job: &Job) -> Result<bool, Setback> {
        // While the old server is the origin, its files include all that were deleted since.
        let has_origin = self.remote.has_origin || self.terms().await?.origin != Origin::None;
        let keeps = self.keep_deleted || (has_origin && !self.overwrite);
        Ok(keeps && self.remote.held(&job.key).await? == Held::Tombstone)
    }

    async fn passage(&self, job: &Job, size: u64) -> Result<Passage, Setback> {
        let (terms, link) = (self.terms().await?, &self.remote.public);
        // An export's files came from a cluster, so the origin has no say in them.
        let passage = match self.ignore_origin || job.exported.is_some() {
            true => Passage::Upload,
            false => terms.passage(link, &job.key, size, job.is_hidden).await?,
        };
        if size > terms.max_size && !matches!(passage, Passage::Withheld(_)) {
            let limit = Size(terms.max_size);
            let cause = format!("it is larger than the limit of {limit}; raise uploads.max_size");
            return Err(Setback::Lasting(cause));
        }
        Ok(passage)
    }

    fn count_copies(&self, copies: usize, name: impl Fn() -> String) {
        let wanted = self.remote.copies;
        if copies < wanted {
            let earlier = self.short_uploads.replace(self.short_uploads.get() + 1);
            if earlier < SHORT_UPLOADS_NAMED {
                let line = format!("note: {}: {copies} of {wanted} copies so far", name());
                self.tally.warn(line);
            }
        }
    }
}
