//! Storing, listing and deleting an upload's parts. A part's properties hold its MD5 and its checksum.

use std::time::SystemTime;

use futures_util::{StreamExt, TryStreamExt, stream};
use thumbring_cluster::{PageQuery, Write};
use thumbring_ring::{FullRecord, Key, Record};
use thumbring_s3::limits::PARTS;
use thumbring_s3::{Checksum, Digests};

use super::names;
use super::upload::{FILES_AT_ONCE, Lookup, Upload};
use crate::Objects;
use crate::copy::CopySource;
use crate::error::Error;
use crate::error::MultipartError::{BadPartNumber, NoSuchUpload, WrongChecksum};
use crate::metadata::time_at;
use crate::properties::{Md5Etag, Properties};
use crate::spool::Spooled;
use crate::write::Attributes;

/// A part that has been stored.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Part {
    /// From 1 to 10,000.
    pub number: u16,
    /// In bytes.
    pub size: u64,
    /// Its ETag.
    pub md5: [u8; 16],
    /// By its upload's algorithm. If the upload has none, whatever the client sent.
    pub checksum: Option<Checksum>,
    /// To the second.
    pub modified: SystemTime,
    pub(crate) record: Record,
}

impl Part {
    fn of(key: &Key, full: FullRecord) -> Option<Self> {
        let properties = Properties::decode(&full.attributes);
        Some(Self {
            number: names::number_of(key)?,
            size: full.length,
            md5: properties.etag?.md5,
            checksum: properties.checksum.map(|it| it.checksum),
            modified: time_at(full.modified),
            record: full.record,
        })
    }
}

impl Objects {
    /// Stores a part, and replaces any with its number. `digests` must be those of the body.
    pub async fn put_part(
        &self,
        upload: &Upload,
        number: u16,
        body: &Spooled<'_>,
        digests: &Digests,
    ) -> Result<Part, Error> {
        let key = part_key(upload, number)?;
        let record = body.record(String::new(), self.clock.now_millis());
        let write = Write::new(&key, record, &body.payload);
        self.store_part(upload, write, digests.md5, digests.checksum)
            .await
    }

    /// As [`Objects::put_part`], with the bytes of an object.
    pub async fn copy_part(
        &self,
        upload: &Upload,
        number: u16,
        source: &CopySource,
    ) -> Result<Part, Error> {
        let key = part_key(upload, number)?;
        let digested = self
            .digest(source, upload.checksum().map(|it| it.0))
            .await?;
        let plain = Attributes::default();
        let record = self.new_record(&plain, source.length(), digested.stored_checksum);
        let write = Write::streamed(&key, record, &digested.bytes);
        self.store_part(upload, write, digested.md5, digested.checksum)
            .await
    }

    async fn store_part(
        &self,
        upload: &Upload,
        mut write: Write<'_>,
        md5: [u8; 16],
        checksum: Option<Checksum>,
    ) -> Result<Part, Error> {
        if let Some((algorithm, _)) = upload.checksum()
            && checksum.is_none_or(|it| it.algorithm() != algorithm)
        {
            return Err(WrongChecksum(algorithm).into());
        }
        let (key, mut properties) = (write.key, Properties::default());
        properties.etag = Some(Md5Etag::new(md5, None));
        properties.checksum = checksum.map(Into::into);
        write.record.expires = Some(upload.parts_expire());
        let write = write.with_attributes(properties.encode()?);
        let written = self.write_uncached(write).await?;

        // The upload may have ended, and been cleaned up, while these bytes arrived.
        let has_ended = match self.look_up_upload(upload.id()).await {
            Ok(Lookup::Upload(now)) => now.has_ended(),
            Ok(Lookup::Gone) => true,
            Ok(Lookup::Unknown) | Err(_) => false,
        };
        if has_ended {
            self.delete_uncached(key.clone()).await?;
            return Err(NoSuchUpload.into());
        }
        let part = Part::of(key, FullRecord::new(written.record, written.attributes));
        Ok(part.expect("it was stored with a number and an MD5"))
    }

    /// Up to `max` parts whose numbers are above `after`, in order, and whether there are more.
    pub async fn list_parts(
        &self,
        upload: &Upload,
        after: u16,
        max: usize,
    ) -> Result<(Vec<Part>, bool), Error> {
        let mut query = PageQuery::new(names::parts_of(upload.id()), max);
        query.after = Some(names::part(upload.id(), after).name().to_vec());
        let page = self.cluster()?.list_page(&query).await?;
        let parts = page
            .files
            .into_iter()
            .filter_map(|it| Part::of(&it.0, it.1));
        Ok((parts.collect(), page.next.is_some()))
    }

    /// Every part of the upload with this id, in order.
    pub(crate) async fn all_parts(&self, id: &str) -> Result<Vec<Part>, Error> {
        let mut query = PageQuery::new(names::parts_of(id), PARTS.into());
        let mut parts = Vec::new();
        loop {
            let page = self.cluster()?.list_page(&query).await?;
            parts.extend(
                page.files
                    .into_iter()
                    .filter_map(|it| Part::of(&it.0, it.1)),
            );
            if page.next.is_none() {
                return Ok(parts);
            }
            query.after = page.next;
        }
    }

    /// Deletes the parts of an upload that has ended, and then its entry among the pending uploads.
    pub(crate) async fn clean_up_upload(&self, id: &str, pending: Key) -> Result<(), Error> {
        let parts = self.all_parts(id).await?.into_iter();
        let keys: Vec<Key> = parts.map(|part| names::part(id, part.number)).collect();
        let deletes = stream::iter(keys).map(|key| self.delete_uncached(key));
        deletes
            .buffer_unordered(FILES_AT_ONCE)
            .try_collect::<()>()
            .await?;
        self.delete_uncached(pending).await
    }

    /// What fails here is left to the next sweep.
    pub(super) async fn clean_up_or_leave(&self, upload: &Upload) {
        let clean_up = async {
            self.clean_up_upload(upload.id(), upload.pending_key()?)
                .await
        };
        if let Err(error) = clean_up.await {
            tracing::debug!("the parts of upload {} stay for now: {error}", upload.id());
        }
    }
}

fn part_key(upload: &Upload, number: u16) -> Result<Key, Error> {
    match number {
        1..=PARTS => Ok(names::part(upload.id(), number)),
        _ => Err(BadPartNumber.into()),
    }
}
