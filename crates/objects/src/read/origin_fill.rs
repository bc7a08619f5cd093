//! Filling the cluster from the origin. A key that the nodes never had is fetched, stored on them,
//! and then served from them.

use std::ops::Range;
use std::time::UNIX_EPOCH;

use serde::Serialize;
use thumbring_cluster::{Found, Write};
use thumbring_ring::{Key, Record, Version};

use crate::Objects;
use crate::error::{Error, OriginError};
use crate::object::Object;
use crate::origin::{Answer, OriginObject, Redirect, Target, Usability};

/// What the origin says of a key. It serializes with the variant's name under `origin`.
#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
#[serde(tag = "origin", rename_all = "lowercase")]
#[non_exhaustive]
pub enum OriginStatus {
    /// There is no origin for this key.
    None,
    /// The origin has an object.
    Serves {
        /// In bytes, if the origin says.
        size: Option<u64>,
        /// Whether a read would store the object on the nodes.
        storable: bool,
    },
    /// The origin says that it has no object.
    Lacks {
        /// Whether the origin also says that it is not hiding one.
        certain: bool,
    },
    /// The origin denies access.
    Refuses {
        /// The status of the origin's reply.
        status: u16,
    },
    /// The origin points to another key, or to another server.
    Redirects,
    /// The origin refuses connections.
    Unreachable,
    /// The origin gave no usable reply.
    Fails {
        /// One line for an operator.
        cause: String,
    },
}

impl Objects {
    /// Asks the origin about a key, without fetching or storing the object.
    pub async fn origin_status(&self, key: &Key) -> OriginStatus {
        let Some(origin) = self.origin_of(key) else {
            return OriginStatus::None;
        };
        match origin.head(key).await {
            Ok(Answer::Object(object, usability)) => OriginStatus::Serves {
                size: object.metadata.length,
                storable: usability == Usability::Storable && self.is_small_enough(&object),
            },
            Ok(Answer::Absent { is_certain }) => OriginStatus::Lacks {
                certain: is_certain,
            },
            Ok(Answer::NotModified(_)) => OriginStatus::Lacks { certain: false },
            Ok(Answer::Refused(status)) => OriginStatus::Refuses {
                status: status.as_u16(),
            },
            Ok(Answer::Moved { .. }) => OriginStatus::Redirects,
            Err(OriginError::Unreachable) => OriginStatus::Unreachable,
            Err(error) => OriginStatus::Fails {
                cause: error.to_string(),
            },
        }
    }

    /// Whatever the origin sends in place of the key's own object is passed through.
    pub(super) async fn fill_for_read(
        &self,
        key: &Key,
        first: Option<Range<u64>>,
    ) -> Result<Option<Object>, Error> {
        match self.ask_origin(Target::of(key)).await? {
            Answer::Object(object, Usability::Storable) => self.store(key, object, first).await,
            answer => self.follow_answer(key, answer, first).await,
        }
    }

    /// To a conditional write, a refusal, a placeholder and most redirects all mean no object.
    pub(crate) async fn fill_for_write(&self, key: &Key) -> Result<Option<Object>, Error> {
        match self.ask_origin(Target::of(key)).await? {
            Answer::Object(object, Usability::Storable) => self.store(key, object, None).await,
            Answer::Object(object, Usability::PassThrough) => Ok(Some(Object::from_origin(object))),
            // The object may well be at the new place, so nobody can say that the key is free.
            Answer::Moved {
                to: Redirect::Elsewhere { same_name: true },
                ..
            } => Err(OriginError::redirects_elsewhere().into()),
            _ => Ok(None),
        }
    }

    /// An object that is too large, or for which there is no room, is passed through instead.
    async fn store(
        &self,
        key: &Key,
        mut object: OriginObject,
        first: Option<Range<u64>>,
    ) -> Result<Option<Object>, Error> {
        let cluster = self.cluster()?;
        if !self.is_small_enough(&object) {
            return Ok(Some(Object::from_origin(object)));
        }
        let mut spool = self.spool();
        loop {
            let chunk = object.body.read(spool.length()..u64::MAX).await;
            let chunk = chunk.map_err(|_| OriginError::broke_off())?;
            if chunk.is_empty() {
                break;
            }
            if spool.push(chunk).await.is_err() {
                return self.pass_through(key, first).await;
            }
        }
        let body = spool.finish().await?;
        let content_type = object.metadata.content_type.to_str().ok();
        let content_type = content_type.filter(|it| Record::is_specific_type(it));
        let modified = object.metadata.modified.as_ref();
        let modified = modified.and_then(|(time, _)| time.duration_since(UNIX_EPOCH).ok());
        let modified = modified.map_or_else(|| self.clock.now_millis(), |it| it.as_millis() as u64);
        let mut record = body.record(content_type.unwrap_or_default().to_owned(), modified);
        record.stamp.version = Version::of_origin(body.checksum);
        let write = Write::new(key, record, &body.payload);
        let durability = self.settings.load().durability;
        if let Err(error) = cluster.write_as_stamped(write, durability).await {
            tracing::warn!("{key} is served from the origin but not stored: {error}");
        }
        // Read back, because an upload or a delete may have come meanwhile, and either wins.
        match cluster.read(key, first.clone()).await? {
            Found::File(download) => Ok(Some(Object::from_nodes(key, download))),
            Found::Nothing => self.pass_through(key, first).await,
            _ => Ok(None),
        }
    }

    /// An object of unknown length passes, and the spool then bounds it.
    fn is_small_enough(&self, object: &OriginObject) -> bool {
        object.metadata.length <= Some(self.settings.load().max_size.0)
    }
}
