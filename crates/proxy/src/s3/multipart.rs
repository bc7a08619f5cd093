//! Multipart uploads. Whoever may write a key may take every step of an upload to it.

use http::{HeaderName, StatusCode, header};
use thumbring_objects::{Action, Bucket, ChosenPart, Upload};
use thumbring_s3::{
    ChecksumType, Code, Completion, ListQuery, ObjectHeaders, PartsQuery, etag, reply,
};

use super::call::{Call, owner_of};
use super::failure::Result;
use super::list::page_query;
use super::put::attributes;
use super::reply::{CHECKSUM_TYPE, xml_head};
use crate::http::exchange::Head;

const CHECKSUM_ALGORITHM: HeaderName = HeaderName::from_static("x-amz-checksum-algorithm");

impl Call<'_> {
    pub async fn create_upload(&mut self, bucket: &Bucket) -> Result<()> {
        let key = self.key_to_write(bucket)?;
        let attributes = attributes(bucket, ObjectHeaders::of(self.request)?)?;
        let (initiator, checksum) = (
            self.caller_name()?.to_owned(),
            ChecksumType::of_upload(self.request)?,
        );
        let create = self
            .objects
            .create_upload(bucket, &key, attributes, &initiator, checksum);
        let upload = create.await?;
        let head = xml_head(StatusCode::OK)
            .maybe(CHECKSUM_ALGORITHM, checksum.map(|it| it.0.name()))
            .maybe(CHECKSUM_TYPE, checksum.map(|it| it.1.name()));
        let document = reply::upload_created(&bucket.name, self.request.key(), upload.id());
        self.send(head, document).await
    }

    pub async fn upload_part(&mut self, bucket: &Bucket) -> Result<()> {
        let (upload, number) = (self.find_upload(bucket).await?, self.part_number()?);
        let mut reader = self.expect_upload()?;
        if let Some((algorithm, _)) = upload.checksum() {
            reader.require(algorithm)?;
        }
        let (body, digests) = self.receive_upload(reader).await?;
        let part = self
            .objects
            .put_part(&upload, number, &body, &digests)
            .await?;
        drop(body);
        let mut head = Head::new(StatusCode::OK).with(header::ETAG, etag(&part.md5, None));
        if let Some(checksum) = part.checksum {
            head = head.with(checksum.algorithm().header(), checksum.to_string());
        }
        self.send(head, String::new()).await
    }

    pub async fn complete_upload(&mut self, bucket: &Bucket) -> Result<()> {
        let (key, request) = (self.key_to_write(bucket)?, self.request);
        let wanted = Completion::parse(request, &self.receive_document().await?)?;
        let parts = wanted.parts.iter();
        let parts: Vec<_> = parts
            .map(|it| ChosenPart::new(it.number, it.md5, it.checksum))
            .collect();
        let (id, conditions) = (request.upload_id(), self.conditions());
        let prepare = self
            .objects
            .prepare_completion(bucket, &key, id, &parts, conditions);
        let completion = prepare.await?;
        wanted.check(completion.checksum(), completion.length())?;
        let url = self.url();
        self.send_when_done(async {
            let object = completion.run().await?;
            let (name, etag) = (request.key(), etag(&object.etag.md5, object.etag.parts));
            Ok(reply::upload_completed(
                &url,
                &bucket.name,
                name,
                &etag,
                object.checksum,
            ))
        })
        .await
    }

    pub async fn abort_upload(&mut self, bucket: &Bucket) -> Result<()> {
        let upload = self.find_upload(bucket).await?;
        self.objects.abort_upload(&upload).await?;
        self.send_status(StatusCode::NO_CONTENT).await
    }

    pub async fn list_parts(&mut self, bucket: &Bucket) -> Result<()> {
        let upload = self.find_upload(bucket).await?;
        let query = PartsQuery::of(self.request, self.operation)?;
        let (parts, is_truncated) = self
            .objects
            .list_parts(&upload, query.after, query.max)
            .await?;
        let parts = parts.iter().map(|part| reply::Part {
            number: part.number,
            size: part.size,
            checksum: part.checksum,
            md5: part.md5,
            modified: part.modified,
        });
        let (upload, parts) = (describe(&upload, self.request.key()), Vec::from_iter(parts));
        let document = reply::parts(&bucket.name, &upload, &query, &parts, is_truncated);
        self.send_xml(document).await
    }

    pub async fn list_uploads(&mut self, bucket: &Bucket) -> Result<()> {
        let query = ListQuery::of(self.request, self.operation)?;
        self.check(bucket, Action::ListUploads(query.prefix.as_bytes()))?;
        let wanted = page_query(&query, query.after.as_bytes());
        let page = self
            .objects
            .list_uploads(bucket, wanted, &query.upload_id_marker)
            .await?;
        // Only S3 creates uploads, so their names are all UTF-8.
        let text = String::from_utf8_lossy;
        let mut listing = reply::Listing::new(&query, &bucket.name, owner_of(bucket));
        for upload in &page.uploads {
            listing.upload(&describe(upload, &text(bucket.object_name(upload.key()))));
        }
        for prefix in &page.prefixes {
            listing.common_prefix(&text(prefix));
        }
        if let Some((name, id)) = &page.next {
            listing.examined_upload(&text(name), id);
        }
        let next = page.next.as_ref().map(|(name, _)| text(name));
        self.send_xml(listing.finish(next.as_deref())).await
    }

    /// The upload that the request names, if the caller may write its key.
    pub async fn find_upload(&mut self, bucket: &Bucket) -> Result<Upload> {
        let (key, id) = (self.key_to_write(bucket)?, self.request.upload_id());
        Ok(self.objects.find_upload(bucket, &key, id).await?)
    }

    pub fn part_number(&self) -> Result<u16> {
        Ok(self.request.part_number()?.ok_or(Code::InvalidArgument)?)
    }
}

fn describe<'a>(upload: &'a Upload, key: &'a str) -> reply::Upload<'a> {
    reply::Upload {
        key,
        id: upload.id(),
        initiated: upload.initiated(),
        initiator: upload.initiator(),
        checksum: upload.checksum(),
    }
}
