//! `thumbring import`.
//!
//! `walk` finds the files and their keys, `source` reads one, and `verdict` says whether it goes.
//! An upload is conditional on what was listed, so it never replaces a write made meanwhile.

mod source;
mod verdict;
mod walk;

use std::cell::Cell;
use std::ffi::OsStr;
use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use futures_util::{StreamExt, TryStreamExt, stream};
use http::request::Builder;
use http::{Method, header};
use thumbring_protocol::time::now_millis;
use thumbring_ring::Key;
use tokio::sync::{Semaphore, mpsc};

use super::catalog::{Entry, read_etag};
use super::remote::{self, Access, Held, Remote};
use super::tally::{Outcome, Tally};
use super::{AT_ONCE, Setback, blocking};
use crate::failure::Failure;
use crate::list;
use crate::output::printable_path;
use crate::transfer::args::ImportOptions;
use source::Source;
use verdict::{Local, Verdict};
use walk::{Job, Walk};

/// A quarter of what a proxy takes by default, so that its other clients are not turned away.
const MIB_IN_FLIGHT: u64 = 256;
const SHORT_UPLOADS_NAMED: u64 = 20;

struct Import {
    remote: Remote,
    tally: Arc<Tally>,
    flatten: bool,
    overwrite: bool,
    keep_deleted: bool,
    room: Semaphore,
    short_uploads: Cell<u64>,
}

/// What the tries so far have shown about a key.
struct Known {
    theirs: Option<Entry>,
    is_outdated: bool,
    /// An upload failed, and may yet have reached some of the owners.
    in_doubt: bool,
    /// The proxy could not ask its origin, which it does before judging a condition.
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

    tally.start("importing", survey.files);
    let import = Import {
        // While the old server is the origin, its files include all that were deleted since.
        keep_deleted: options.keep_deleted || (remote.has_origin && !options.overwrite),
        flatten: options.flatten,
        overwrite: options.overwrite,
        remote,
        tally,
        room: Semaphore::new(MIB_IN_FLIGHT as usize),
        short_uploads: Cell::new(0),
    };
    let (sender, mut jobs) = mpsc::channel(4 * AT_ONCE);
    let walked = blocking(move || walk.send(&survey, &listing, &sender));
    let jobs = stream::poll_fn(move |context| jobs.poll_recv(context)).map(Ok);
    let ending = jobs.try_for_each_concurrent(AT_ONCE, |job| import.file(job));
    let ending = ending.await;
    let ending = ending.and(walked.await);

    if import.short_uploads.get() > 0 {
        import.tally.warn(format_args!(
            "Uploads acknowledged with fewer than {} copies: {}. The nodes make the rest when they \
             can; keep the originals until `thumbring verify` passes.",
            import.remote.copies,
            import.short_uploads.get()
        ));
    }
    import.tally.conclude("imported", ending)
}

/// `--prefix` as a folder: empty, or ending in a slash.
fn folder(given: Option<&OsStr>) -> Result<Key, Failure> {
    let path = format!("/{}/", list::prefix(given)?.encoded_name());
    Key::from_path(path.as_bytes()).map_err(|error| Failure::Usage(format!("the prefix: {error}")))
}

impl Import {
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
        let skip = |cause| {
            self.tally
                .warn(format_args!("skipped: {}: {cause}", name()));
            Ok(Outcome::Skipped)
        };
        let (path, follow_links) = (job.path.clone(), job.follow_links);
        let source = blocking(move || Source::open(&path, follow_links)).await?;
        let mut ours = source.describe();
        let is_edited = ours.recall(job.exported.as_ref())?;
        let mut remark = is_edited.then_some("it was changed after the export");
        if ours.expires.is_some_and(|at| at <= now_millis()) {
            return skip("it has expired");
        }
        // The second round follows a failed condition.
        for _ in 0..2 {
            if known.is_outdated {
                known.theirs = self.remote.head(&job.key).await?;
            }
            let is_fresh = std::mem::take(&mut known.is_outdated);
            let mut is_conditional = !self.overwrite || job.has_rivals;
            match &known.theirs {
                Some(theirs) => match verdict::judge(&ours, theirs, self.overwrite) {
                    Verdict::Same if known.in_doubt => {}
                    // The condition made the proxy fetch it from the origin.
                    Verdict::Same if is_fresh && theirs.stamp.version.is_of_origin() => {
                        return Ok(Outcome::Moved { bytes: ours.size });
                    }
                    Verdict::Same => return Ok(Outcome::Unchanged),
                    Verdict::Relabel => ours.inherit(theirs),
                    _ if job.has_rivals => {
                        let cause = "name clash: the cluster has another file under its key";
                        return Err(Setback::Lasting(cause.into()));
                    }
                    // An edit cannot be told from a clash with a tree that was imported before.
                    Verdict::Replace if self.flatten => {
                        remark = Some("it replaced a different file of that name");
                    }
                    Verdict::Replace => {}
                    Verdict::Keep => {
                        let cause = "the cluster's file is newer; --overwrite replaces it";
                        return Err(Setback::Lasting(cause.into()));
                    }
                },
                None if job.listed.is_some() => return skip("it was deleted during the import"),
                None if self.keep_deleted || known.origin_failed => {
                    match self.remote.held(&job.key).await? {
                        Held::Tombstone if self.keep_deleted => {
                            return skip("it was deleted in the cluster");
                        }
                        Held::Nothing if known.origin_failed => is_conditional = false,
                        _ => {}
                    }
                }
                None => {}
            }
            let request = upload_request(&job.key, &ours);
            let request = match &known.theirs {
                _ if !is_conditional => request,
                Some(theirs) => request.header(header::IF_MATCH, theirs.etag()),
                None => request.header(header::IF_NONE_MATCH, "*"),
            };
            if let Some(copies) = self.upload(request, &source, known).await? {
                if let Some(remark) = remark {
                    self.tally.warn(format_args!("note: {}: {remark}", name()));
                }
                self.count_copies(copies, name);
                return Ok(Outcome::Moved { bytes: ours.size });
            }
            known.is_outdated = true;
        }
        Err(Setback::Passing("the cluster's file keeps changing".into()))
    }

    /// How many copies were synced, or `None` if the condition failed.
    async fn upload(
        &self,
        request: Builder,
        source: &Source,
        known: &mut Known,
    ) -> Result<Option<usize>, Setback> {
        let share = (source.size >> 20).min(MIB_IN_FLIGHT);
        let _room = self.room.acquire_many(share as u32).await;
        let was_in_doubt = std::mem::replace(&mut known.in_doubt, true);
        let reply = self.remote.public.send(request, source.body()).await;
        let reply = reply.map_err(|setback| source.fault().unwrap_or(setback))?;
        match reply.status.as_u16() {
            201 | 204 => {}
            412 => {
                known.in_doubt = was_in_doubt;
                return reply.text().await.map(|_| None);
            }
            401 | 403 => {
                let cause = "the proxy wants its upload token; give --upload-token or --config";
                return Err(Setback::Fatal(Failure::Failed(cause.into())));
            }
            status => {
                known.origin_failed |= matches!(status, 502 | 504);
                return Err(reply.refusal().await);
            }
        }
        let stored = reply.header("etag").and_then(read_etag);
        let copies = reply.header("thumbring-copies");
        let copies = copies.and_then(|copies| copies.parse().ok());
        reply.text().await?;
        match stored.zip(copies) {
            Some(((_, checksum), copies)) if checksum == source.checksum => Ok(Some(copies)),
            Some(_) => {
                let cause = "it was damaged on the way; import it again with --overwrite";
                Err(Setback::Lasting(cause.into()))
            }
            None => Err(Setback::Fatal(Failure::Failed(
                "what answers at the public address is not a Thumbring proxy".into(),
            ))),
        }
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

fn upload_request(key: &Key, file: &Local) -> Builder {
    let modified = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(file.modified));
    let mut request = remote::request(Method::PUT, key)
        .header(header::CONTENT_LENGTH, file.size)
        .header(header::LAST_MODIFIED, modified);
    if !file.content_type.is_empty() {
        request = request.header(header::CONTENT_TYPE, &file.content_type);
    }
    if let Some(expires) = file.expires {
        let left = expires.saturating_sub(now_millis()).max(1);
        let left = format!("{}s {}ms", left / 1000, left % 1000);
        request = request.header("thumbring-expires-in", left);
    }
    request
}
