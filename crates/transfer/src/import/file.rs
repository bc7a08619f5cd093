//! Importing one file: whether to upload it, and under which precondition.

use std::cell::Cell;
use std::sync::Arc;

use http::header;
use thumbring_config::Size;
use thumbring_protocol::public;
use tokio::sync::OnceCell;

use super::compare::{self, Action, LocalFile};
use super::options::ImportOptions;
use super::origin::{Admission, OTHER_BYTES, OriginState};
use super::preflight::Preflight;
use super::source::SourceFile;
use super::upload::{self, FailedUploads, Uploader};
use super::walk::{Job, Walk};
use crate::catalog::Entry;
use crate::client::{KeyState, ProxyClient};
use crate::disk::blocking;
use crate::error::{Error, FileError};
use crate::printable::printable_path;
use crate::progress::{Outcome, Progress};

/// How many files get a note that may apply to every file of a run.
const MAX_NOTES: u64 = 20;

/// What the files of one run share.
pub struct FileImporter<'a> {
    proxy: &'a ProxyClient,
    options: &'a ImportOptions,
    walk: &'a Arc<Walk>,
    progress: &'a Progress,
    /// Run when the first file needs it.
    preflight: OnceCell<Result<Preflight, String>>,
    uploader: Uploader,
    /// Uploads that were acknowledged with too few copies.
    under_replicated: Cell<u64>,
    /// Files that were left out because the origin does not serve them.
    withheld: Cell<u64>,
    /// Files that were imported though the origin answers 404 for them.
    unserved: Cell<u64>,
}

/// What the tries so far have shown about a key.
struct Known {
    /// The cluster's file.
    theirs: Option<Entry>,
    /// A precondition has failed, so `theirs` must be read again.
    is_outdated: bool,
    failures: FailedUploads,
}

impl<'a> FileImporter<'a> {
    pub fn new(
        proxy: &'a ProxyClient,
        options: &'a ImportOptions,
        walk: &'a Arc<Walk>,
        progress: &'a Progress,
    ) -> Self {
        Self {
            proxy,
            options,
            walk,
            progress,
            preflight: OnceCell::new(),
            uploader: Uploader::default(),
            under_replicated: Cell::new(0),
            withheld: Cell::new(0),
            unserved: Cell::new(0),
        }
    }

    /// Fails only if the run cannot go on.
    pub async fn import(&self, job: Job) -> Result<(), Error> {
        let mut known = Known {
            theirs: job.listed.clone(),
            is_outdated: false,
            failures: FailedUploads::default(),
        };
        let attempt = async || self.attempt(&job, &mut known).await;
        let result = self.proxy.public.retry(attempt).await;
        self.progress.record(|| printable_path(&job.path), result)
    }

    /// Sums up the notes and skips that may have been too many to read.
    pub fn report_totals(&self) {
        if let count @ 1.. = self.under_replicated.get() {
            self.progress.warn(format_args!(
                "Uploads acknowledged with fewer than {} copies: {count}. The nodes make the rest \
                 when they can; keep the originals until `thumbring verify` passes.",
                self.proxy.copies
            ));
        }
        if let count @ 1.. = self.unserved.get() {
            let line = format!("Files that the origin lacks and the cluster will serve: {count}.");
            self.progress.warn(line);
        }
        if let count @ 1.. = self.withheld.get() {
            self.progress.warn(format_args!(
                "Files left out because the origin does not serve them: {count}. To move them too, \
                 make their paths private, then import with --ignore-origin."
            ));
            let summary = self.progress.summary();
            if summary.moved + summary.unchanged == 0 {
                let cause = "the origin serves none of these files; check its URL and its host";
                self.progress.mark_incomplete(cause);
            }
        }
    }

    async fn preflight(&self) -> Result<&Preflight, FileError> {
        let run = || Preflight::run(&self.proxy.public, self.options, self.walk, self.progress);
        let preflight = self.preflight.get_or_init(run).await.as_ref();
        preflight.map_err(|cause| FileError::Fatal(cause.clone()))
    }

    async fn attempt(&self, job: &Job, known: &mut Known) -> Result<Outcome, FileError> {
        let name = || printable_path(&job.path);
        let skip = |cause: &str| Ok(self.progress.explain_skip(&name(), cause));
        let (path, follow_links) = (job.path.clone(), job.follow_links);
        let source = blocking(move || SourceFile::open(&path, follow_links)).await?;
        let mut ours = source.describe();
        let is_edited = ours.apply_manifest(job.exported.as_ref())?;
        let mut remark = is_edited.then_some("it was changed after the export");
        if let Some(expires) = ours.expires
            && expires <= self.preflight().await?.now()
        {
            return skip("it has expired");
        }
        // The second round follows a failed precondition.
        for _ in 0..2 {
            if known.is_outdated {
                known.theirs = self.proxy.head(&job.key).await?;
            }
            let is_fresh = std::mem::take(&mut known.is_outdated);
            match &known.theirs {
                Some(theirs) => match compare::decide(&ours, theirs, self.options.overwrite) {
                    Action::Skip if known.failures.may_have_stored => {}
                    // The precondition made the proxy fetch it from the origin.
                    Action::Skip if is_fresh && theirs.stamp.version.is_of_origin() => {
                        return Ok(Outcome::Moved { bytes: ours.size });
                    }
                    Action::Skip => return Ok(Outcome::Unchanged),
                    Action::UpdateMetadata => ours.inherit(theirs),
                    action => {
                        // The origin is asked first, so that nobody is advised to overwrite a
                        // script's output.
                        if theirs.stamp.version.is_of_origin() {
                            self.admit(job, &ours, Some(theirs)).await?;
                        }
                        self.expect_replaceable(job, &ours, theirs, action).await?;
                        // An edit cannot be told from a clash with a tree that was imported before.
                        if self.options.flatten {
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
            let mut request = upload::request(&job.key, &ours, self.preflight().await?.now());
            if let Some(exported) = &job.exported {
                let may_publish = self.options.publish_private;
                request = upload::as_object(request, &job.key, exported, may_publish);
            }
            let mut is_unserved = false;
            match self.admit(job, &ours, known.theirs.as_ref()).await? {
                Admission::Withheld(cause) => {
                    self.withheld.set(self.withheld.get() + 1);
                    return skip(&cause);
                }
                Admission::Fetch { is_same_size }
                    if !(is_same_size && known.failures.origin_failed) =>
                {
                    let differs = "the origin serves a file of another size for it";
                    remark = remark.or((!is_same_size).then_some(differs));
                }
                admission => {
                    is_unserved = admission == Admission::Unserved;
                    request = request.header(public::header::IMPORT, "store");
                }
            }
            let request = match &known.theirs {
                _ if self.options.overwrite && !job.has_name_clash => request,
                Some(theirs) => request.header(header::IF_MATCH, theirs.etag()),
                None => request.header(header::IF_NONE_MATCH, "*"),
            };
            let (client, failures) = (&self.proxy.public, &mut known.failures);
            if self.options.dry_run {
                let verb = known.theirs.as_ref().map_or("add", |_| "replace");
                let line = format!("would {verb} /{} from {}", job.key.encoded_name(), name());
                self.progress.reporter.would_change(&line);
            } else if let Some(copies) = self
                .uploader
                .send(client, request, &source, failures)
                .await?
            {
                self.count_copies(copies, name);
            } else {
                known.is_outdated = true;
                continue;
            }
            if is_unserved && (count_note(&self.unserved) || self.options.dry_run) {
                remark = remark.or(Some("the origin does not serve it, but the cluster will"));
            }
            if let Some(remark) = remark {
                self.progress.note(&name(), remark);
            }
            return Ok(Outcome::Moved { bytes: ours.size });
        }
        Err(FileError::Transient(
            "the cluster's file keeps changing".into(),
        ))
    }

    /// Fails unless these other bytes may replace the cluster's, which may be the last good copy.
    async fn expect_replaceable(
        &self,
        job: &Job,
        ours: &LocalFile,
        theirs: &Entry,
        action: Action,
    ) -> Result<(), FileError> {
        let cause = match action {
            _ if job.has_name_clash => "name clash: the cluster has another file under its key",
            _ if self.options.overwrite => return Ok(()),
            Action::KeepNewer => "the cluster's file is newer; --overwrite replaces it",
            _ if compare::may_be_corrupt(ours, theirs) => {
                "its bytes differ from the cluster's though it has not been written since, so it \
                 may be damaged; --overwrite imports it"
            }
            _ if compare::is_postdated(ours, theirs, self.preflight().await?.now()) => {
                "it is dated in the future, so the cluster's file may be the newer; --overwrite \
                 replaces it"
            }
            _ => return Ok(()),
        };
        Err(FileError::Permanent(cause.into()))
    }

    /// Whether the key was deleted in the cluster, and this run must not bring it back.
    async fn stays_deleted(&self, job: &Job) -> Result<bool, FileError> {
        // While the old server is the origin, its folder still has every file that was deleted in
        // the cluster. So an origin implies `keep_deleted`.
        let has_origin =
            self.proxy.has_origin || self.preflight().await?.origin != OriginState::None;
        if !self.options.keep_deleted && (!has_origin || self.options.overwrite) {
            return Ok(false);
        }
        Ok(match self.proxy.locate(&job.key).await? {
            KeyState::Tombstone => true,
            // An expired file stays on its owners until they remove it.
            KeyState::File => self.proxy.head(&job.key).await?.is_none(),
            KeyState::Absent => false,
        })
    }

    /// Asks the origin about a file, and checks its size.
    async fn admit(
        &self,
        job: &Job,
        ours: &LocalFile,
        theirs: Option<&Entry>,
    ) -> Result<Admission, FileError> {
        let (preflight, client, size) = (self.preflight().await?, &self.proxy.public, ours.size);
        // An export's files came from a cluster, so the origin has no say in them.
        let admission = match self.options.ignore_origin || job.exported.is_some() {
            true => Admission::Upload,
            false => {
                preflight
                    .admit(client, &job.key, size, job.is_hidden)
                    .await?
            }
        };
        // If the origin serves other bytes, the file fails. Otherwise the cluster would keep a
        // script's output for good, or publish its source. The origin has no say once the cluster
        // has an upload under this key, or has these very bytes.
        let differs = matches!(admission, Admission::Fetch { is_same_size } if !is_same_size);
        let overrules_origin = theirs.is_some_and(|theirs| {
            !theirs.stamp.version.is_of_origin() || theirs.has_contents(size, ours.checksum)
        });
        if differs && !overrules_origin {
            return Err(FileError::Permanent(OTHER_BYTES.into()));
        }
        if size > preflight.max_size && !matches!(admission, Admission::Withheld(_)) {
            let limit = Size(preflight.max_size);
            let cause = format!("it is larger than the limit of {limit}; raise uploads.max_size");
            return Err(FileError::Permanent(cause));
        }
        Ok(admission)
    }

    fn count_copies(&self, copies: usize, name: impl Fn() -> String) {
        let wanted = self.proxy.copies;
        if copies < wanted && count_note(&self.under_replicated) {
            let remark = format!("{copies} of {wanted} copies so far");
            self.progress.note(&name(), remark);
        }
    }
}

/// Counts one more file, and returns whether it is among the few that get a note.
fn count_note(files: &Cell<u64>) -> bool {
    files.replace(files.get() + 1) < MAX_NOTES
}
