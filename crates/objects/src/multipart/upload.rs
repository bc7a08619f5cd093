//! An upload's own file, and what creates, finds, lists and ends uploads.
//!
//! The file holds the upload's state. A change of state is a conditional write, so of two that race
//! only one takes effect. The file stays for a day after the upload has ended, so that a repeated
//! completion gets the first one's reply.

use std::time::{Duration, SystemTime};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use serde::{Deserialize, Serialize};
use thumbring_cluster::{Durability, Found, Unavailable, WaitFor, Write, WriteError, Written};
use thumbring_protocol::client::{Payload, Precondition};
use thumbring_ring::{Key, Record, Stamp, Version};
use thumbring_s3::{Algorithm, ChecksumType};

use super::names::{self, Pending, SUFFIX_BYTES};
use crate::Objects;
use crate::buckets::{Bucket, BucketId};
use crate::error::Error;
use crate::error::MultipartError::{Busy, NoSuchUpload};
use crate::list::ListQuery;
use crate::metadata::time_at;
use crate::object::Object;
use crate::spool::Spooled;
use crate::write::Attributes;

const DAY: Duration = Duration::from_secs(86_400);
/// The nodes remove an upload after this long, even if no proxy is left to do it.
const LONGEST_LIFE: Duration = Duration::from_secs(30 * 86_400);
const MAX_FILE_BYTES: u64 = 64 << 10;
pub(super) const FILES_AT_ONCE: usize = 16;

/// An upload as it was when it was read.
#[derive(Debug, Clone)]
pub struct Upload {
    id: String,
    pub(super) file: UploadFile,
    stamp: Stamp,
    /// When its state last changed, in milliseconds since 1970.
    pub(crate) changed: u64,
}

/// This is a stored format, which `docs/formats.md` describes. Times are in milliseconds since 1970.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct UploadFile {
    pub bucket: BucketId,
    pub key: Key,
    /// The length of the bucket's prefix.
    name_at: usize,
    initiator: String,
    pub initiated: u64,
    expires: u64,
    algorithm: Option<String>,
    composite: bool,
    pub content_type: String,
    /// Those that the object is to get. After completion, only its ETag and checksum.
    pub attributes: thumbring_ring::Attributes,
    pub state: State,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum State {
    Open,
    /// An object with these contents may have been written under this version.
    Completing {
        contents: String,
        version: Version,
    },
    Completed {
        length: u64,
    },
    Aborted,
}

/// What the nodes have under an upload's id.
pub(crate) enum Lookup {
    Upload(Box<Upload>),
    /// Its file has expired.
    Gone,
    /// They have no record of it, or one that this release cannot read.
    Unknown,
}

/// A page of the uploads that have not ended.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct UploadPage {
    /// By name, and then oldest first.
    pub uploads: Vec<Upload>,
    /// The common prefixes, in order.
    pub prefixes: Vec<Vec<u8>>,
    /// The name and the id after which the next page begins. The id is empty after a common prefix.
    pub next: Option<(Vec<u8>, String)>,
}

impl Upload {
    /// 32 hex digits.
    pub fn id(&self) -> &str {
        &self.id
    }

    /// The key of the object that it will make.
    pub fn key(&self) -> &Key {
        &self.file.key
    }

    /// Who created it.
    pub fn initiator(&self) -> &str {
        &self.file.initiator
    }

    /// When it was created, to the second. The object gets this time.
    pub fn initiated(&self) -> SystemTime {
        time_at(self.file.initiated)
    }

    /// The checksum that each part must have, and how the object's is made from those.
    pub fn checksum(&self) -> Option<(Algorithm, ChecksumType)> {
        let kind = match self.file.composite {
            true => ChecksumType::Composite,
            false => ChecksumType::FullObject,
        };
        Some((Algorithm::from_name(self.file.algorithm.as_ref()?)?, kind))
    }

    pub(crate) fn bucket(&self) -> BucketId {
        self.file.bucket
    }

    pub(crate) fn has_ended(&self) -> bool {
        matches!(self.file.state, State::Completed { .. } | State::Aborted)
    }

    /// Its parts outlast it by a day, so that no difference between clocks takes them first.
    pub(super) fn parts_expire(&self) -> u64 {
        self.file.expires + DAY.as_millis() as u64
    }

    pub(super) fn pending_key(&self) -> Result<Key, Error> {
        let name = self.key().name().get(self.file.name_at..);
        let (name, id) = (name.unwrap_or_default(), self.id());
        Pending { name, id }.key(self.file.bucket)
    }
}

impl Objects {
    /// Begins an upload. The object will get the content type and the properties in `attributes`.
    pub async fn create_upload(
        &self,
        bucket: &Bucket,
        key: &Key,
        mut attributes: Attributes,
        initiator: &str,
        checksum: Option<(Algorithm, ChecksumType)>,
    ) -> Result<Upload, Error> {
        self.confirm_bucket(key, bucket.id).await?;
        attributes.properties.bucket = Some(bucket.id);
        let idle = self.s3_settings(|it| it.abandon_uploads_after);
        let now = self.clock.now_millis();
        let mut upload = Upload {
            id: names::new_id(now),
            stamp: Record::tombstone(Version::default(), now).stamp,
            changed: now,
            file: UploadFile {
                bucket: bucket.id,
                key: key.clone(),
                name_at: bucket.prefix.len(),
                initiator: initiator.to_owned(),
                initiated: now,
                expires: self.clock.expiry_after(LONGEST_LIFE.max(idle)),
                algorithm: checksum.map(|it| it.0.name().to_owned()),
                composite: checksum.is_some_and(|it| it.1 == ChecksumType::Composite),
                content_type: attributes.content_type().to_owned(),
                attributes: attributes.properties.encode()?,
                state: State::Open,
            },
        };
        let pending = upload.pending_key()?;
        self.save_upload(&mut upload, false).await?;
        let (empty, expires) = (Bytes::new(), upload.parts_expire());
        self.store_small(&pending, empty, expires, None).await?;
        Ok(upload)
    }

    /// Finds an upload of this key that has not ended.
    pub async fn find_upload(&self, bucket: &Bucket, key: &Key, id: &str) -> Result<Upload, Error> {
        let upload = self.upload_of(bucket, key, id).await?;
        match upload.has_ended() {
            true => Err(NoSuchUpload.into()),
            false => Ok(upload),
        }
    }

    /// Lists a bucket's uploads. `after_id` picks among the uploads of the name [`ListQuery::after`].
    /// If it is empty, the page begins after all of them.
    pub async fn list_uploads(
        &self,
        bucket: &Bucket,
        query: ListQuery<'_>,
        after_id: &str,
    ) -> Result<UploadPage, Error> {
        let (root, after) = (
            names::pending_in(bucket.id),
            names::marker(query.after, after_id),
        );
        let after = if query.after.is_empty() {
            &[][..]
        } else {
            &after[..]
        };
        let Some(mut query) = ListQuery { after, ..query }.under(&root) else {
            return Ok(UploadPage::default());
        };
        (query.scope.suffix_bytes, query.may_be_empty) = (SUFFIX_BYTES, false);
        let page = self.cluster()?.list_page(&query).await?;

        let pending = page
            .files
            .iter()
            .filter_map(|it| Pending::parse(it.0.name()));
        let ids: Vec<String> = pending.map(|it| it.id.to_owned()).collect();
        let found = stream::iter(ids).map(|id| async move { self.look_up_upload(&id).await });
        let found: Vec<Lookup> = found.buffered(FILES_AT_ONCE).try_collect().await?;
        let open = |found| match found {
            Lookup::Upload(upload) if !upload.has_ended() => Some(*upload),
            _ => None,
        };
        let within = |name: Vec<u8>| name[root.name().len()..].to_vec();
        let marker = |name: Vec<u8>| match Pending::parse(&name) {
            Some(Pending { name, id }) => (name.to_vec(), id.to_owned()),
            None => (within(name), String::new()),
        };
        Ok(UploadPage {
            uploads: found.into_iter().filter_map(open).collect(),
            next: page.next.map(marker),
            prefixes: page.groups.into_iter().map(within).collect(),
        })
    }

    /// Ends an upload, and deletes its parts.
    pub async fn abort_upload(&self, upload: &Upload) -> Result<(), Error> {
        let mut upload = upload.clone();
        let lock = self
            .conditional_writes
            .lock(&names::upload(&upload.id))
            .await;
        // A node does not order one proxy's conditional writes, so this one looks for itself.
        match self.look_up_upload(&upload.id).await? {
            Lookup::Upload(now) if now.stamp == upload.stamp && !now.has_ended() => {}
            Lookup::Upload(now) if !now.has_ended() => return Err(Busy.into()),
            _ => return Err(NoSuchUpload.into()),
        }
        (upload.file.state, upload.file.attributes) = (State::Aborted, Default::default());
        self.save_upload(&mut upload, true).await?;
        drop(lock);
        self.clean_up_or_leave(&upload).await;
        Ok(())
    }

    /// The upload with this id in any state, if it is for this key.
    pub(super) async fn upload_of(
        &self,
        bucket: &Bucket,
        key: &Key,
        id: &str,
    ) -> Result<Upload, Error> {
        match self.look_up_upload(id).await? {
            Lookup::Upload(it) if it.file.bucket == bucket.id && it.key() == key => Ok(*it),
            _ => Err(NoSuchUpload.into()),
        }
    }

    /// Asks all the owners of the upload's file.
    pub(crate) async fn look_up_upload(&self, id: &str) -> Result<Lookup, Error> {
        if !names::is_id(id) {
            return Ok(Lookup::Unknown);
        }
        let (cluster, key) = (self.cluster()?, names::upload(id));
        // The bytes are gone if the state changes between the two requests.
        for _ in 0..3 {
            let download = match cluster.read_highest(&key).await? {
                Found::File(download) if download.record.length <= MAX_FILE_BYTES => download,
                Found::Tombstone => return Ok(Lookup::Gone),
                _ => return Ok(Lookup::Unknown),
            };
            let (stamp, changed) = (download.record.stamp, download.record.modified);
            if let Ok(bytes) = Object::from_nodes(&key, download).read_whole().await {
                let id = id.to_owned();
                let upload = |file| {
                    Lookup::Upload(Box::new(Upload {
                        id,
                        file,
                        stamp,
                        changed,
                    }))
                };
                return Ok(serde_json::from_slice(&bytes).map_or(Lookup::Unknown, upload));
            }
        }
        Err(Unavailable.into())
    }

    /// Stores the upload's file. If that `is_conditional`, the file must not have changed since it was
    /// read, and the caller holds its key's lock.
    pub(super) async fn save_upload(
        &self,
        upload: &mut Upload,
        is_conditional: bool,
    ) -> Result<(), Error> {
        let text = serde_json::to_vec(&upload.file).expect("numbers and text");
        let expires = match upload.has_ended() {
            true => self.clock.expiry_after(DAY),
            false => upload.file.expires,
        };
        let unchanged = is_conditional.then_some(Precondition(Some(upload.stamp)));
        let key = names::upload(&upload.id);
        let record = self
            .store_small(&key, text.into(), expires, unchanged)
            .await?
            .record;
        (upload.stamp, upload.changed) = (record.stamp, record.modified);
        Ok(())
    }

    async fn store_small(
        &self,
        key: &Key,
        bytes: Bytes,
        expires: u64,
        precondition: Option<Precondition>,
    ) -> Result<Written, Error> {
        let body = Spooled::from(bytes);
        let mut record = body.record(String::new(), self.clock.now_millis());
        record.expires = Some(expires);
        let write = Write::new(key, record, &body.payload);
        self.write_uncached(write.with_precondition(precondition))
            .await
    }

    pub(crate) async fn delete_uncached(&self, key: Key) -> Result<(), Error> {
        let tombstone = Record::tombstone(Version::default(), self.clock.now_millis());
        let no_bytes = Payload::EMPTY;
        let write = Write::new(&key, tombstone, &no_bytes);
        self.write_uncached(write).await.map(drop)
    }

    /// No cache holds an upload's files. The next step may come to any proxy at once, so this waits
    /// for every owner within reach.
    pub(super) async fn write_uncached(&self, write: Write<'_>) -> Result<Written, Error> {
        let copies = self.settings.load().durability.min_copies;
        let durability = Durability::new(WaitFor::All, copies);
        match self.cluster()?.write(write, durability).await {
            Err(WriteError::PreconditionFailed) => Err(Busy.into()),
            result => Ok(result?),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_stored_form_does_not_change() {
        for state in [
            r#""open""#,
            r#"{"completing":{"contents":"ab","version":"0006000000000001-00000002"}}"#,
            r#"{"completed":{"length":5}}"#,
            r#""aborted""#,
        ] {
            let text = [
                r#"{"bucket":"00000000000000ff","key":"public/b/a%20b","name_at":2,"#,
                r#""initiator":"app","initiated":1000,"expires":2000,"algorithm":"CRC32","#,
                r#""composite":true,"content_type":"a/b","attributes":"2d06800538d394c2","state":"#,
                state,
                "}",
            ];
            let file: UploadFile = serde_json::from_str(&text.concat()).unwrap();
            assert_eq!(serde_json::to_string(&file).unwrap(), text.concat());
        }
    }
}
