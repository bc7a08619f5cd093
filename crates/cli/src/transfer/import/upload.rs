//! Sending one file, and reading the proxy's reply.

use std::cell::Cell;
use std::time::{Duration, UNIX_EPOCH};

use http::request::Builder;
use http::{Method, StatusCode, header};
use thumbring_ring::Key;
use tokio::sync::Semaphore;

use super::file::Known;
use super::source::Source;
use super::verdict::Local;
use crate::failure::Failure;
use crate::transfer::Setback;
use crate::transfer::catalog::read_etag;
use crate::transfer::link::{Link, Reply};
use crate::transfer::remote;

/// The header with which an import asks about a key, or stores it with no regard to the origin.
pub const PURPOSE: &str = "thumbring-import";
/// A quarter of what a proxy takes by default, so that its other clients are not turned away.
const MIB_IN_FLIGHT: u64 = 256;

pub struct Uploader {
    room: Semaphore,
    /// Once a proxy has taken a file, an odd reply says something about one path only.
    has_stored: Cell<bool>,
}

impl Default for Uploader {
    fn default() -> Self {
        Self {
            room: Semaphore::new(MIB_IN_FLIGHT as usize),
            has_stored: Cell::new(false),
        }
    }
}

impl Uploader {
    /// How many copies were synced, or `None` if the condition failed.
    pub async fn send(
        &self,
        link: &Link,
        request: Builder,
        source: &Source,
        known: &mut Known,
    ) -> Result<Option<usize>, Setback> {
        let share = (source.size >> 20).min(MIB_IN_FLIGHT);
        let _room = self.room.acquire_many(share as u32).await;
        let was_in_doubt = std::mem::replace(&mut known.in_doubt, true);
        let reply = link.send(request, source.body()).await;
        let reply = reply.map_err(|setback| source.fault().unwrap_or(setback))?;
        match reply.status.as_u16() {
            201 | 204 => {}
            412 => {
                known.in_doubt = was_in_doubt;
                return reply.text().await.map(|_| None);
            }
            status => {
                known.origin_failed |= matches!(status, 502 | 504);
                return Err(refusal(reply).await);
            }
        }
        let stored = reply.header("etag").and_then(read_etag);
        let copies = reply.header("thumbring-copies");
        let copies = copies.and_then(|copies| copies.parse().ok());
        reply.text().await?;
        match stored.zip(copies) {
            Some(((_, checksum), copies)) if checksum == source.checksum => {
                self.has_stored.set(true);
                Ok(Some(copies))
            }
            Some(_) => {
                let cause = "it was damaged on the way; import it again with --overwrite";
                Err(Setback::Lasting(cause.into()))
            }
            None if self.has_stored.get() => {
                let cause = "a server in front of the proxy took it, and did not pass it on";
                Err(Setback::Lasting(cause.into()))
            }
            None => Err(not_a_proxy()),
        }
    }
}

pub fn request(key: &Key, file: &Local, now: u64) -> Builder {
    let modified = httpdate::fmt_http_date(UNIX_EPOCH + Duration::from_secs(file.modified));
    let mut request = remote::request(Method::PUT, key)
        .header(header::CONTENT_LENGTH, file.size)
        .header(header::LAST_MODIFIED, modified);
    if !file.content_type.is_empty() {
        request = request.header(header::CONTENT_TYPE, &file.content_type);
    }
    if let Some(expires) = file.expires {
        let left = expires.saturating_sub(now).max(1);
        let left = format!("{}s {}ms", left / 1000, left % 1000);
        request = request.header("thumbring-expires-in", left);
    }
    request
}

/// Only the proxy's own challenge stops the run. A server in front of it may guard a single path.
pub async fn refusal(reply: Reply<'_>) -> Setback {
    let is_ours = reply.header("www-authenticate") == Some("Bearer");
    if reply.status == StatusCode::UNAUTHORIZED && is_ours {
        let cause = "the proxy wants its upload token; give --upload-token or --config";
        return Setback::Fatal(Failure::Failed(cause.into()));
    }
    reply.refusal().await
}

pub fn not_a_proxy() -> Setback {
    let cause = "what answers at the public address is not a Thumbring proxy";
    Setback::Fatal(Failure::Failed(cause.into()))
}
