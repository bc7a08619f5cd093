//! `CopyObject` and `UploadPartCopy`. Each checks all that it can before the bytes start to move,
//! because a long copy has sent its status by the time it could fail.

use http::{HeaderMap, header};
use thumbring_objects::{Action, Bucket, Conditions, CopySource as Source, Metadata};
use thumbring_ring::Key;
use thumbring_s3::{Algorithm, Code, CopySource, ObjectHeaders, Tags, etag, reply};

use super::call::Call;
use super::failure::{Failure, Result};
use super::put::attributes;

/// The object that a copy reads.
struct Original {
    key: Key,
    source: Source,
    /// Tags are not public, so a caller who reads the object only as anyone may does not get them.
    may_read_tags: bool,
}

impl Call<'_> {
    pub async fn copy_object(&mut self, bucket: &Bucket) -> Result<()> {
        let key = self.key_to_write(bucket)?;
        let (wanted, algorithm) = (
            CopySource::of(self.request)?,
            Algorithm::requested(self.request)?,
        );
        let mut headers = ObjectHeaders::of(self.request)?;
        let original = self.open_original(&wanted).await?;
        let sets_class = self.request.header("x-amz-storage-class").is_some();
        if original.key == key && !wanted.replaces_metadata && algorithm.is_none() && !sets_class {
            let message = "This copy request is illegal because it is trying to copy an object to \
                           itself without changing it. Send x-amz-metadata-directive: REPLACE.";
            return Err(Failure::new(Code::InvalidRequest, message));
        }
        original.pass_on(&wanted, &mut headers);
        let attributes = attributes(bucket, headers)?;
        let (objects, conditions) = (self.objects, self.conditions());
        objects.check_conditions(&key, conditions).await?;
        self.announce_expiry(bucket, self.request.key(), super::now(self.objects));
        self.send_when_done(async {
            let copy = objects.copy(&original.source, &key, attributes, algorithm, conditions);
            let copied = copy.await?;
            let etag = etag(&copied.etag.md5, copied.etag.parts);
            Ok(reply::object_copied(
                &etag,
                copied.modified,
                copied.checksum,
            ))
        })
        .await
    }

    pub async fn copy_part(&mut self, bucket: &Bucket) -> Result<()> {
        let (upload, number) = (self.find_upload(bucket).await?, self.part_number()?);
        let original = self.open_original(&CopySource::of(self.request)?).await?;
        let objects = self.objects;
        self.send_when_done(async {
            let part = objects.copy_part(&upload, number, &original.source).await?;
            Ok(reply::part_copied(
                &etag(&part.md5, None),
                part.modified,
                part.checksum,
            ))
        })
        .await
    }

    /// Checks the caller's right to read the source, the conditions on it, and its size.
    async fn open_original(&mut self, wanted: &CopySource) -> Result<Original> {
        let bucket = self.objects.bucket(&wanted.bucket).await?;
        let key = bucket.key(wanted.key.as_bytes())?;
        let open = self.objects.open_copy_source(&self.caller, &bucket, &key);
        let mut source = open.await?;
        check_source_conditions(self.request.headers(), source.metadata())?;
        if let Some((first, last)) = wanted.range {
            source = source.with_range(first..last + 1)?;
        }
        let limit = self.s3.options.max_size;
        if source.length() > limit.0 {
            let message = format!("One copy may have at most {limit}. Copy the object in parts.");
            return Err(Failure::new(Code::InvalidRequest, message));
        }
        Ok(Original {
            may_read_tags: self.check(&bucket, Action::Read(&key)).is_ok(),
            key,
            source,
        })
    }
}

impl Original {
    /// Replaces what the request's directives say to copy. An ACL is never copied.
    fn pass_on(&self, wanted: &CopySource, headers: &mut ObjectHeaders) {
        let metadata = self.source.metadata();
        let properties = metadata.properties.as_deref().cloned().unwrap_or_default();
        if !wanted.replaces_metadata {
            headers.content_type = Some(metadata.content_type.clone());
            headers.stored = properties.headers;
            headers.metadata = properties.user_metadata;
        }
        if !wanted.replaces_tags {
            headers.tags = match self.may_read_tags {
                true => Tags(properties.tags),
                false => Tags::default(),
            };
        }
    }
}

/// `x-amz-copy-source-if-*` work as a read's conditions do, but a copy has no 304.
fn check_source_conditions(headers: &HeaderMap, source: &Metadata) -> Result<()> {
    let mut conditions = HeaderMap::new();
    for name in [
        header::IF_MATCH,
        header::IF_NONE_MATCH,
        header::IF_MODIFIED_SINCE,
        header::IF_UNMODIFIED_SINCE,
    ] {
        for value in headers.get_all(format!("x-amz-copy-source-{name}")) {
            conditions.append(&name, value.clone());
        }
    }
    match Conditions::of(&conditions)
        .for_s3()
        .is_not_modified(source)?
    {
        true => Err(Code::PreconditionFailed.into()),
        false => Ok(()),
    }
}
