//! `PostObject`: an upload from a browser's form.
//!
//! The fields come first, and they hold the signature. So the file is read only once its sender is
//! known to have the right to store it.

use http::{HeaderValue, header};
use multer::Field;
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};
use thumbring_config::Size;
use thumbring_objects::{Action, Bucket, Caller};
use thumbring_s3::limits::FORM_BYTES;
use thumbring_s3::{Code, Form as Fields};

use super::body::spool_data;
use super::call::Call;
use super::failure::{Failure, Result, malformed_as};
use super::put::attributes;
use super::reply::xml_head;
use crate::http::form::Form;
use crate::http::refusal::Refusal;

/// What a form may have beside its file: the other fields, and all their headers.
const OVERHEAD_BYTES: u64 = 1 << 20;
const IN_PATH: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'.')
    .remove(b'-')
    .remove(b'_');

impl Call<'_> {
    pub async fn post_object(&mut self, bucket: &Bucket) -> Result<()> {
        let (objects, max_size) = (self.objects, self.s3.options.max_size);
        let limit = Size(max_size.0 + OVERHEAD_BYTES);
        self.exchange.expect_plain_transfer()?;
        self.exchange.expect_at_most(limit)?;
        let mut form = Form::new(self.exchange, limit, |_| {}).map_err(malformed)?;
        let (fields, mut file) = read_fields(&mut form).await?;

        let credential = fields.access_key()?.map(|id| {
            let credential = self.config.objects.access.credential(id);
            credential.cloned().ok_or(Code::InvalidAccessKeyId)
        });
        let credential = credential.transpose()?;
        let secret = credential.as_ref().map(|it| it.secret.expose());
        let file_name = file.file_name().unwrap_or_default();
        let now = super::now(self.objects);
        let mut upload = fields.accept(&bucket.name, file_name, secret, now)?;
        self.report.credential.clone_from(&credential);
        let caller = credential.map_or(Caller::Anonymous, Caller::Credential);
        let key = bucket.key(upload.key.as_bytes())?;
        objects.check(&caller, bucket, Action::Write(&key))?;
        let attributes = attributes(bucket, upload.headers)?;

        let mut spool = objects.spool_up_to(max_size);
        while let Some(chunk) = form.chunk(&mut file).await.map_err(malformed)? {
            spool_data(&mut upload.body, &chunk, &mut spool).await?;
        }
        let digests = upload.body.finish()?;
        drop((file, form));
        self.skip_rest_of_form().await?;
        self.metrics.received_bytes.inc_by(digests.length);
        let body = spool.finish().await?;
        let etag = self.store(bucket, &key, body, digests, attributes).await?;

        let name = utf8_percent_encode(&upload.key, IN_PATH);
        let url = format!("{}/{name}", self.url().trim_end_matches('/'));
        let etag_text = etag.to_str().unwrap_or_default();
        let (status, redirect, document) =
            upload
                .success
                .reply(&url, &bucket.name, &upload.key, etag_text);
        let location = redirect.or_else(|| HeaderValue::try_from(url).ok());
        let head = xml_head(status)
            .with(header::ETAG, etag)
            .maybe(header::LOCATION, location);
        self.send(head, document).await
    }

    /// Amazon ignores the fields that follow the file, such as a submit button's.
    async fn skip_rest_of_form(&mut self) -> Result<()> {
        let mut skipped = 0;
        while let Some(chunk) = self.exchange.receive().await.map_err(malformed)? {
            skipped += chunk.len() as u64;
            if skipped > OVERHEAD_BYTES {
                let message = "A form may have one file, and only a few fields after it.";
                return Err(Failure::new(Code::InvalidArgument, message));
            }
        }
        Ok(())
    }
}

/// Reads as far as the file's first byte.
async fn read_fields<'a>(form: &mut Form<'a>) -> Result<(Fields, Field<'a>)> {
    let mut fields = Fields::default();
    while let Some(mut field) = form.next_field().await.map_err(malformed)? {
        if field
            .name()
            .is_some_and(|name| name.eq_ignore_ascii_case("file"))
        {
            return Ok((fields, field));
        }
        let mut value = Vec::new();
        while let Some(chunk) = form.chunk(&mut field).await.map_err(malformed)? {
            if value.len() + chunk.len() > FORM_BYTES {
                return Err(Code::MaxPostPreDataLengthExceededError.into());
            }
            value.extend_from_slice(&chunk);
        }
        fields.push(field.name().unwrap_or_default(), &value)?;
    }
    let message = "The form needs a field named file, after all the others.";
    Err(Failure::new(Code::InvalidArgument, message))
}

fn malformed(refusal: Refusal) -> Failure {
    malformed_as(Code::MalformedPOSTRequest)(refusal)
}
