//! What an import asks the proxy before it uploads: the proxy's clock, its size limit, and what its
//! origin does with each key.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use http::{Method, StatusCode};
use serde::Deserialize;
use thumbring_protocol::public;
use thumbring_protocol::time::now_millis;
use thumbring_ring::{Key, MAX_FILE_BYTES, Namespace};
use tokio::sync::mpsc;

use super::options::ImportOptions;
use super::origin::{self, Admission, OriginAnswer, OriginState};
use super::upload::{not_a_proxy, reply_error};
use super::walk::Walk;
use crate::FILES_IN_FLIGHT;
use crate::client::{PooledClient, Reply, request_for};
use crate::disk::blocking;
use crate::error::FileError;
use crate::progress::Progress;

/// Not the MD5 of an empty body. A proxy that is too old to know the question takes it for an
/// upload, and this makes it refuse that upload.
const WRONG_MD5: &str = "AAAAAAAAAAAAAAAAAAAAAA==";
/// An origin that refuses connections in this many tries, a second apart, has been switched off.
const CONNECTION_TRIES: u32 = 4;

pub struct Preflight {
    pub origin: OriginState,
    pub max_size: u64,
    /// How far the proxy's clock is behind this machine's, in milliseconds.
    clock_lag: u64,
}

/// The proxy's reply to a question about a key.
#[derive(Deserialize)]
struct Report {
    now: u64,
    max_size: u64,
    #[serde(flatten)]
    origin: OriginAnswer,
}

impl Preflight {
    /// Learns about the proxy and its origin, and warns if the origin cannot vet the files. An
    /// error stops the run.
    pub async fn run(
        client: &PooledClient,
        options: &ImportOptions,
        walk: &Arc<Walk>,
        progress: &Progress,
    ) -> Result<Self, String> {
        let preflight = client.retry(async || Self::probe(client, &options.prefix).await);
        let mut preflight = preflight.await.map_err(FileError::into_cause)?;
        if options.ignore_origin {
            return Ok(preflight);
        }
        if preflight.origin == OriginState::Reachable && walk.keeps_paths() {
            preflight.origin = match is_root_of_origin(client, Arc::clone(walk)).await? {
                true => OriginState::HasFolder,
                false => OriginState::LacksFolder,
            };
        }
        if let Some(warning) = preflight.origin.warning() {
            progress.warn(warning);
        }
        if preflight.origin.cannot_vet_files() && !options.dry_run {
            tokio::time::sleep(progress.reporter.grace_period()).await;
        }
        Ok(preflight)
    }

    /// Asks about a key that no server has.
    async fn probe(client: &PooledClient, prefix: &Key) -> Result<Self, FileError> {
        let name = format!("thumbring-check-{:016x}.jpg", fastrand::u64(..));
        let prefixed = [prefix.name(), name.as_bytes()].concat();
        let key = Key::new(Namespace::Public, &prefixed);
        let key = key.unwrap_or_else(|_| Key::public(name.as_bytes()));
        let mut tries = 1;
        loop {
            let reply = ask(client, &key).await?;
            if matches!(reply.status.as_u16(), 400 | 403 | 404) {
                return Ok(Self {
                    origin: OriginState::None,
                    max_size: MAX_FILE_BYTES,
                    clock_lag: 0,
                });
            }
            let report = read_report(reply).await?;
            let origin = match report.origin {
                OriginAnswer::None => OriginState::None,
                OriginAnswer::Unreachable if tries < CONNECTION_TRIES => {
                    tries += 1;
                    tokio::time::sleep(Duration::from_secs(1)).await;
                    continue;
                }
                OriginAnswer::Unreachable => OriginState::Unreachable,
                OriginAnswer::Serves { storable: true, .. } => OriginState::ServesAnything,
                _ => OriginState::Reachable,
            };
            return Ok(Self {
                origin,
                max_size: report.max_size,
                clock_lag: now_millis().saturating_sub(report.now),
            });
        }
    }

    /// The earlier of the proxy's clock and this machine's, so that neither alone expires a file.
    pub fn now(&self) -> u64 {
        now_millis().saturating_sub(self.clock_lag)
    }

    /// Asks the origin about one file, if there is an origin to ask.
    pub async fn admit(
        &self,
        client: &PooledClient,
        key: &Key,
        size: u64,
        is_hidden: bool,
    ) -> Result<Admission, FileError> {
        let answer = match self.origin {
            OriginState::None => OriginAnswer::None,
            OriginState::Unreachable => OriginAnswer::Unreachable,
            _ => ask_origin(client, key).await?,
        };
        origin::admit(self.origin, answer, size, is_hidden)
    }
}

/// Whether the folder is the origin's root, which decides what the origin's 404 means.
///
/// NGINX answers 404 for `internal` and `return 404` as it does for a file that it never had. But
/// if it knows any file of the folder, it has them all, and a 404 hides one.
///
/// So this asks about files until the origin serves or refuses one. Files that the cluster has
/// already count too, so that every run comes to the same answer.
async fn is_root_of_origin(client: &PooledClient, walk: Arc<Walk>) -> Result<bool, String> {
    let (sender, mut keys) = mpsc::channel(FILES_IN_FLIGHT);
    let _walked = blocking(move || walk.keys().all(|key| sender.blocking_send(key).is_ok()));
    let is_known = async |key| {
        let attempt = async || match ask_origin(client, &key).await? {
            OriginAnswer::None | OriginAnswer::Lacks { .. } => Ok(false),
            OriginAnswer::Serves { .. }
            | OriginAnswer::Refuses { .. }
            | OriginAnswer::Redirects => Ok(true),
            OriginAnswer::Unreachable => Err(origin::unreachable_error()),
            OriginAnswer::Fails { cause } => Err(origin::failure_error(&cause)),
        };
        client.retry(attempt).await
    };
    let keys = stream::poll_fn(move |context| keys.poll_recv(context));
    let mut answers = std::pin::pin!(keys.map(is_known).buffer_unordered(FILES_IN_FLIGHT));
    let mut causes = Vec::new();
    while causes.len() < FILES_IN_FLIGHT
        && let Some(answer) = answers.next().await
    {
        match answer {
            Ok(true) => return Ok(true),
            Ok(false) => {}
            Err(error) => causes.push(error.into_cause()),
        }
    }
    causes.pop().map_or(Ok(false), Err)
}

async fn ask_origin(client: &PooledClient, key: &Key) -> Result<OriginAnswer, FileError> {
    Ok(read_report(ask(client, key).await?).await?.origin)
}

async fn ask<'a>(client: &'a PooledClient, key: &Key) -> Result<Reply<'a>, FileError> {
    let request = request_for(Method::PUT, key)
        .header(public::header::IMPORT, "ask")
        .header("content-length", 0)
        .header("content-md5", WRONG_MD5);
    client.send_empty(request).await
}

async fn read_report(reply: Reply<'_>) -> Result<Report, FileError> {
    match reply.status {
        StatusCode::OK => serde_json::from_slice(&reply.text().await?).map_err(|_| not_a_proxy()),
        status if status.is_success() => Err(not_a_proxy()),
        _ => Err(reply_error(reply).await),
    }
}
