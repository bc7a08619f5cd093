//! Sending one file, and reading the proxy's reply.

use std::cell::Cell;
use std::time::{Duration, UNIX_EPOCH};

use http::request::Builder;
use http::{Method, StatusCode, header};
use thumbring_protocol::public;
use thumbring_ring::Key;
use tokio::sync::Semaphore;

use super::compare::LocalFile;
use super::source::SourceFile;
use crate::catalog::{Entry, parse_etag};
use crate::client::{PooledClient, Reply, exact_target, request_for};
use crate::error::FileError;

/// A quarter of what a proxy takes by default, so that its other clients are not turned away.
const MIB_IN_FLIGHT: u64 = 256;
const WOULD_BE_PUBLIC: &str = "it was a private object, and here anyone could read it; create its \
                               bucket first, or make its path private, or give --publish-private";

/// What the failed uploads of one file have shown.
#[derive(Default)]
pub struct FailedUploads {
    /// The file may have reached some of its owners.
    pub may_have_stored: bool,
    /// The proxy could not fetch the origin's file, which it does before it checks a precondition.
    pub origin_failed: bool,
}

pub struct Uploader {
    /// A permit for each MiB that may be in flight.
    budget: Semaphore,
    /// After a proxy has stored one file, a reply that is not a proxy's fails only its own file.
    has_stored: Cell<bool>,
}

impl Default for Uploader {
    fn default() -> Self {
        Self {
            budget: Semaphore::new(MIB_IN_FLIGHT as usize),
            has_stored: Cell::new(false),
        }
    }
}

impl Uploader {
    /// How many copies were synced, or `None` if the precondition failed.
    pub async fn send(
        &self,
        client: &PooledClient,
        request: Builder,
        source: &SourceFile,
        failures: &mut FailedUploads,
    ) -> Result<Option<usize>, FileError> {
        let share = (source.size >> 20).min(MIB_IN_FLIGHT);
        let _permits = self.budget.acquire_many(share as u32).await;
        let may_have_stored = std::mem::replace(&mut failures.may_have_stored, true);
        let reply = client.send(request, source.body()).await;
        let reply = reply.map_err(|error| source.take_body_error().unwrap_or(error))?;
        match reply.status.as_u16() {
            201 | 204 => {}
            412 => {
                failures.may_have_stored = may_have_stored;
                return reply.text().await.map(|_| None);
            }
            409 if reply.header(public::header::PRIVATE).is_some() => {
                reply.text().await?;
                return Err(FileError::Permanent(WOULD_BE_PUBLIC.into()));
            }
            status => {
                failures.origin_failed |= matches!(status, 502 | 504);
                return Err(reply_error(reply).await);
            }
        }
        let stored = reply.header("etag").and_then(parse_etag);
        let copies = reply.header(public::header::COPIES);
        let copies = copies.and_then(|copies| copies.parse().ok());
        reply.text().await?;
        match stored.zip(copies) {
            Some(((_, checksum), copies)) if checksum == source.checksum => {
                self.has_stored.set(true);
                Ok(Some(copies))
            }
            Some(_) => {
                let cause = "it was damaged on the way; import it again with --overwrite";
                Err(FileError::Permanent(cause.into()))
            }
            None if self.has_stored.get() => {
                let cause = "a server in front of the proxy took it, and did not pass it on";
                Err(FileError::Permanent(cause.into()))
            }
            None => Err(not_a_proxy()),
        }
    }
}

pub fn request(key: &Key, file: &LocalFile, now: u64) -> Builder {
    let modified = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(file.modified));
    let mut request = request_for(Method::PUT, key)
        .header(header::CONTENT_LENGTH, file.size)
        .header(header::LAST_MODIFIED, modified);
    if !file.content_type.is_empty() {
        request = request.header(header::CONTENT_TYPE, &file.content_type);
    }
    if let Some(expires) = file.expires {
        let left = expires.saturating_sub(now).max(1);
        let left = format!("{}s {}ms", left / 1000, left % 1000);
        request = request.header(public::header::EXPIRES_IN, left);
    }
    request
}

/// Adds to a request what an export recorded of an S3 object.
///
/// The exact target makes the proxy keep the content type as it is. A proxy too old to know about
/// private objects also refuses that target, so it cannot publish one.
pub fn as_object(request: Builder, key: &Key, exported: &Entry, may_publish: bool) -> Builder {
    match exported.private && !may_publish {
        true => request
            .uri(exact_target(key))
            .header(public::header::PRIVATE, 1),
        false if exported.s3_etag.is_some() => request.uri(exact_target(key)),
        false => request,
    }
}

/// Only the proxy's own challenge stops the run. A server in front of it may guard a single path.
pub async fn reply_error(reply: Reply<'_>) -> FileError {
    let is_ours = reply.header("www-authenticate") == Some("Bearer");
    if reply.status == StatusCode::UNAUTHORIZED && is_ours {
        let cause = "the proxy wants its upload token; give --upload-token or --config";
        return FileError::Fatal(cause.into());
    }
    reply.into_error().await
}

pub fn not_a_proxy() -> FileError {
    let cause = "what answers at the public address is not a Thumbring proxy";
    FileError::Fatal(cause.into())
}
