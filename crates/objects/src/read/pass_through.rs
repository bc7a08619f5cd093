//! Serving what the origin sends without storing it, and following its redirects to other keys.

use std::ops::Range;

use thumbring_cluster::Found;
use thumbring_ring::Key;

use crate::Objects;
use crate::error::{Error, OriginError};
use crate::metadata::{Freshness, Provenance};
use crate::object::{Object, Source};
use crate::origin::{Answer, MAX_REDIRECTS, Redirect, Target, Usability};
use crate::properties::Properties;

impl Objects {
    pub(super) async fn ask_origin(&self, target: Target) -> Result<Answer, OriginError> {
        match self.origin_of(&target.key) {
            Some(origin) => origin.get(target, None).await,
            None => Ok(Answer::Absent { is_certain: true }),
        }
    }

    pub(super) async fn pass_through(
        &self,
        key: &Key,
        first: Option<Range<u64>>,
    ) -> Result<Option<Object>, Error> {
        let answer = self.ask_origin(Target::of(key)).await?;
        self.follow_answer(key, answer, first).await
    }

    /// Turns the origin's answer into what a reader of `key` gets. A redirect reaches no more than
    /// a request for its target would, so a target that is private, replaced or deleted stays so.
    pub(super) async fn follow_answer(
        &self,
        key: &Key,
        mut answer: Answer,
        first: Option<Range<u64>>,
    ) -> Result<Option<Object>, Error> {
        // With no nodes nothing is kept for good, so the rules of any HTTP cache are enough.
        let is_strict = self.has_nodes();
        let (mut redirects, mut is_placeholder) = (0, false);
        loop {
            let target = match answer {
                Answer::Object(object, usability) => {
                    is_placeholder |= is_strict && usability == Usability::Placeholder;
                    let object = Object::from_origin(object);
                    return Ok(Some(match is_placeholder {
                        true => as_placeholder(object),
                        false => object,
                    }));
                }
                Answer::Absent { .. } | Answer::NotModified(_) => return Ok(None),
                Answer::Refused(_) => return Err(Error::Forbidden("the origin refuses this file")),
                Answer::Moved { to, is_permanent } => {
                    is_placeholder |= is_strict || !is_permanent;
                    match to {
                        Redirect::Within(target) => target,
                        Redirect::Elsewhere { .. } => {
                            return Err(OriginError::redirects_elsewhere().into());
                        }
                    }
                }
            };
            redirects += 1;
            if redirects > MAX_REDIRECTS {
                return Err(OriginError::too_many_redirects().into());
            }
            self.settings().access.check_redirect(key, &target.key)?;
            if let Some(cluster) = &self.cluster {
                match cluster.read(&target.key, first.clone()).await? {
                    Found::File(mut download) => {
                        // A purge of the target would not find the object cached under `key`.
                        download.certain = false;
                        let object = Object::from_nodes(&target.key, download);
                        self.check_target(&target.key, object.metadata().properties.as_deref())?;
                        return Ok(Some(as_placeholder(object)));
                    }
                    Found::Nothing => {}
                    _ => return Ok(None),
                }
            }
            self.check_target(&target.key, None)?;
            let Some(origin) = self.origin_of_target(&target.key) else {
                return Ok(None);
            };
            answer = origin.get(target, None).await?;
        }
    }

    /// The readers of one key share what a redirect leads to, so it must be public in its bucket.
    fn check_target(&self, target: &Key, properties: Option<&Properties>) -> Result<(), Error> {
        match self.buckets.list().is_public(target, properties) {
            true => Ok(()),
            false => Err(Error::Forbidden(
                "the origin redirects this file to a private one in a bucket",
            )),
        }
    }
}

/// Marks bytes that are not the key's own, so that no cache downstream keeps them under it.
fn as_placeholder(mut object: Object) -> Object {
    if let Source::Streamed(metadata, _) = &mut object.0 {
        let freshness = Freshness::of_placeholder(metadata.freshness());
        metadata.provenance = Provenance::Origin(Box::new(freshness));
        // The bucket and the ACL are those of another key. The encoding belongs to the bytes.
        metadata.properties = metadata.properties.take().map(|own| {
            let mut kept = Properties::default();
            kept.headers.clone_from(&own.headers);
            kept.into()
        });
    }
    object
}
