//! Serving what the origin sends without storing it, and following it from one key to another.

use std::ops::Range;

use http::StatusCode;
use thumbring_cluster::Found;
use thumbring_ring::Key;

use super::freshness::Freshness;
use super::origin::{Answer, MAX_REDIRECTS, OriginError};
use super::redirect::{Redirect, Target};
use super::vetting::Fitness;
use super::{File, Files, Provenance};
use crate::config::ProxyConfig;
use crate::http::refusal::Refusal;

impl Files {
    pub(super) async fn fetch_from_origin(&self, target: Target) -> Result<Answer, OriginError> {
        match self.origin_of(&target.key) {
            Some(origin) => origin.get(target, None).await,
            None => Ok(Answer::Absent { is_certain: true }),
        }
    }

    pub(super) async fn pass_through(
        &self,
        config: &ProxyConfig,
        key: &Key,
        first: Option<Range<u64>>,
    ) -> Result<Option<File>, Refusal> {
        let answer = self.fetch_from_origin(Target::of(key)).await?;
        self.pass_on(config, key, answer, first).await
    }

    /// What a reader of `key` gets for the origin's answer. A redirect reaches no more than a
    /// request for its target would, so a file that is private, replaced or deleted stays so.
    pub(super) async fn pass_on(
        &self,
        config: &ProxyConfig,
        key: &Key,
        mut answer: Answer,
        first: Option<Range<u64>>,
    ) -> Result<Option<File>, Refusal> {
        // With no cluster nothing is kept for good, so the rules of any cache are enough.
        let is_strict = self.cluster.is_some();
        let (mut redirects, mut is_placeholder) = (0, false);
        loop {
            let target = match answer {
                Answer::File(file, fitness) => {
                    is_placeholder |= is_strict && fitness == Fitness::Placeholder;
                    return Ok(Some(match is_placeholder {
                        true => as_placeholder(*file),
                        false => *file,
                    }));
                }
                Answer::Absent { .. } | Answer::Unchanged(_) => return Ok(None),
                Answer::Refused(_) => return Err(Refusal::by_origin()),
                Answer::Moved { to, is_permanent } => {
                    is_placeholder |= is_strict || !is_permanent;
                    match to {
                        Redirect::Within(target) => target,
                        Redirect::Elsewhere { .. } => return Err(Redirect::unfollowed()),
                    }
                }
            };
            redirects += 1;
            if redirects > MAX_REDIRECTS {
                return Err(OriginError::faulty("redirects too many times").into());
            }
            if config.paths.rule(&target.key).private && !config.paths.rule(key).private {
                let cause = "the origin redirects this public file to a private one";
                return Err(Refusal::new(StatusCode::FORBIDDEN, cause));
            }
            if let Some(cluster) = &self.cluster {
                match cluster.read(&target.key, first.clone()).await? {
                    Found::File(mut download) => {
                        // No purge of the target would find it in the cache under this key.
                        download.certain = false;
                        let file = File::from_nodes(&target.key, download);
                        return Ok(Some(as_placeholder(file)));
                    }
                    Found::Tombstone => return Ok(None),
                    Found::Nothing => {}
                }
            }
            answer = self.fetch_from_origin(target).await?;
        }
    }
}

fn as_placeholder(mut file: File) -> File {
    if let File::Streamed(details, _) = &mut file {
        let terms = Freshness::of_placeholder(details.origin_terms());
        details.provenance = Provenance::Origin(Box::new(terms));
    }
    file
}
