//! Importing one file: whether it goes, and under which condition.

use std::cell::Cell;

use http::header;
use thumbring_protocol::config::Size;

use super::source::Source;
use super::terms::{OTHER_BYTES, Origin, Passage};
use super::verdict::{self, Local, Verdict};
use super::walk::Job;
use super::{Import, upload};
use crate::failure::Failure;
use crate::output::{printable_path, say};
use crate::transfer::catalog::Entry;
use crate::transfer::remote::Held;
use crate::transfer::tally::Outcome;
use crate::transfer::{Setback, blocking};

/// For notes that may apply to every file of a run.
const FILES_NAMED: u64 = 20;

/// What the tries so far have shown about a key.
pub struct Known {
    theirs: Option<Entry>,
    is_outdated: bool,
    /// An upload failed, and may yet have reached some of the owners.
    pub in_doubt: bool,
    /// The proxy could not fetch the origin's file, which it does before judging a condition.
    pub origin_failed: bool,
}

impl Import {
    pub(super) async fn file(&self, job: Job) -> Result<(), Failure> {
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
                        // First, so that nobody is advised to overwrite a script's output.
                        if theirs.stamp.version.is_of_origin() {
                            self.passage(job, &ours, Some(theirs)).await?;
                        }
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
            let mut is_unserved = false;
            match self.passage(job, &ours, known.theirs.as_ref()).await? {
                Passage::Withheld(cause) => {
                    self.withheld.set(self.withheld.get() + 1);
                    return skip(&cause);
                }
                Passage::Fetch { is_alike } if !(is_alike && known.origin_failed) => {
                    let differs = "the origin serves a file of another size for it";
                    remark = remark.or((!is_alike).then_some(differs));
                }
                passage => {
                    is_unserved = passage == Passage::Unserved;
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
            if is_unserved && (count(&self.unserved) || self.dry_run) {
                remark = remark.or(Some("the origin does not serve it, but the cluster will"));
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
        if !self.keep_deleted && (!has_origin || self.overwrite) {
            return Ok(false);
        }
        Ok(match self.remote.held(&job.key).await? {
            Held::Tombstone => true,
            // An expired file stays on its owners until they sweep it.
            Held::File => self.remote.head(&job.key).await?.is_none(),
            Held::Nothing => false,
        })
    }

    async fn passage(
        &self,
        job: &Job,
        ours: &Local,
        theirs: Option<&Entry>,
    ) -> Result<Passage, Setback> {
        let (terms, link, size) = (self.terms().await?, &self.remote.public, ours.size);
        // An export's files came from a cluster, so the origin has no say in them.
        let passage = match self.ignore_origin || job.exported.is_some() {
            true => Passage::Upload,
            false => terms.passage(link, &job.key, size, job.is_hidden).await?,
        };
        // Otherwise the cluster would keep a script's output for good, or publish its source.
        let has_left_origin = theirs.is_some_and(|theirs| {
            !theirs.stamp.version.is_of_origin() || theirs.describes(size, ours.checksum)
        });
        if matches!(passage, Passage::Fetch { is_alike: false }) && !has_left_origin {
            return Err(Setback::Lasting(OTHER_BYTES.into()));
        }
        if size > terms.max_size && !matches!(passage, Passage::Withheld(_)) {
            let limit = Size(terms.max_size);
            let cause = format!("it is larger than the limit of {limit}; raise uploads.max_size");
            return Err(Setback::Lasting(cause));
        }
        Ok(passage)
    }

    fn count_copies(&self, copies: usize, name: impl Fn() -> String) {
        let wanted = self.remote.copies;
        if copies < wanted && count(&self.short_uploads) {
            let line = format!("note: {}: {copies} of {wanted} copies so far", name());
            self.tally.warn(line);
        }
    }
}

/// Counts one more file, and returns whether it is among the few that are named.
fn count(files: &Cell<u64>) -> bool {
    files.replace(files.get() + 1) < FILES_NAMED
}
