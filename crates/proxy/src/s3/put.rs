//! `PutObject`, and the steps that it shares with the other ways to store an object.

use http::{HeaderValue, StatusCode, header};
use thumbring_objects::{Attributes, Bucket, Error, Md5Etag, Properties, Spooled};
use thumbring_ring::Key;
use thumbring_s3::{Acl, Digests, ObjectChecksum, ObjectHeaders};

use super::call::{Call, time_at};
use super::failure::Result;
use crate::http::COPIES;
use crate::http::exchange::Head;

impl Call<'_> {
    pub async fn put_object(&mut self, bucket: &Bucket) -> Result<()> {
        let key = self.key_to_write(bucket)?;
        let attributes = attributes(bucket, ObjectHeaders::of(self.request)?)?;
        let reader = self.expect_upload()?;
        // This client waits to hear whether to send its body, so tell it of a failure now.
        if self.exchange.header(header::EXPECT).is_some() {
            self.objects
                .check_conditions(&key, self.conditions())
                .await?;
        }
        let (body, digests) = self.receive_upload(reader).await?;
        let etag = self.store(bucket, &key, body, digests, attributes).await?;
        let head = Head::new(StatusCode::OK).with(header::ETAG, etag);
        self.send(head, String::new()).await
    }

    /// Stores a verified body, and adds the headers that describe it to the reply. Returns its ETag.
    pub async fn store(
        &mut self,
        bucket: &Bucket,
        key: &Key,
        body: Spooled<'_>,
        digests: Digests,
        mut attributes: Attributes,
    ) -> Result<HeaderValue> {
        let (now, checksum) = (
            self.objects.clock().now_millis(),
            digests.checksum.map(ObjectChecksum::from),
        );
        attributes.modified = Some(now);
        attributes.properties.etag = Some(Md5Etag::new(digests.md5, None));
        attributes.properties.checksum = checksum;
        let conditions = self.conditions();
        let stored = self.objects.put(key, &body, attributes, conditions).await?;
        self.exchange.always(COPIES, stored.copies.into());
        if let Some(checksum) = checksum {
            checksum.write_headers(|name, value| self.exchange.always(name, value));
        }
        if bucket.lifecycle.is_some() {
            let name = String::from_utf8_lossy(bucket.object_name(key));
            self.announce_expiry(bucket, &name, time_at(now));
        }
        Ok(stored.etag)
    }
}

/// What is stored with an object, apart from its ETag and checksum.
pub fn attributes(bucket: &Bucket, headers: ObjectHeaders) -> Result<Attributes> {
    let content_type = headers.content_type.as_ref().map(HeaderValue::to_str);
    let content_type = content_type
        .transpose()
        .map_err(|_| Error::BadContentType)?;
    let mut attributes =
        Attributes::default().with_exact_content_type(content_type.unwrap_or(""))?;
    attributes.properties = Properties::in_bucket(bucket);
    attributes.properties.headers = headers.stored;
    attributes.properties.user_metadata = headers.metadata;
    attributes.properties.is_public = headers.acl == Acl::PublicRead;
    attributes.properties.tags = headers.tags.0;
    Ok(attributes)
}
