//! `PUT` and `DELETE`.

use bytes::Bytes;
use http::{StatusCode, header};
use thumbring_objects::{Objects, Right};
use thumbring_ring::Key;

use super::access::check_write;
use super::import::{self, Purpose};
use super::transfer::{Naming, check_privacy};
use super::{Request, Web, upload_headers};
use crate::http::COPIES;
use crate::http::content_md5::ContentMd5;
use crate::http::exchange::Head;
use crate::http::refusal::Refusal;

impl Web {
    pub(super) async fn put(
        &self,
        request: &mut Request<'_>,
        key: &Key,
        naming: Naming,
    ) -> Result<(), Refusal> {
        let writer = request.writer(key)?;
        check_write(&self.objects, &writer, Right::Write, key).await?;
        if naming == Naming::ByPath {
            expect_file_name(key)?;
        }
        let (objects, exchange) = (&*self.objects, &mut *request.exchange);
        check_privacy(exchange, objects, key).await?;
        upload_headers::check_body(exchange, objects)?;
        match Purpose::of(exchange)? {
            Purpose::Upload => upload_headers::expect_no_form(exchange)?,
            Purpose::Ask => return import::report(exchange, objects, key).await,
            Purpose::Store => {}
        }
        if exchange.header(header::CONTENT_RANGE).is_some() {
            return Err(Refusal::bad_request(
                "Content-Range is not supported; send the whole file",
            ));
        }
        let content_type = upload_headers::content_type(exchange);
        let attributes = upload_headers::attributes(exchange)?;
        let attributes = match naming {
            Naming::ByPath => attributes.with_content_type(&content_type)?,
            Naming::Exact => attributes.with_exact_content_type(&content_type)?,
        };
        let mut md5 = ContentMd5::of(exchange)?;
        // This client waits to hear whether to send its body, so tell it of a failure now.
        if exchange.header(header::EXPECT).is_some() {
            let conditions = upload_headers::conditions(exchange)?;
            objects.check_conditions(key, conditions).await?;
        }

        let mut spool = objects.spool();
        while let Some(chunk) = exchange.receive().await? {
            md5.update(&chunk);
            spool.push(chunk).await?;
        }
        md5.check()?;
        check_write(objects, &writer, Right::Write, key).await?;
        if spool.length() == 0 && !exchange.announces_body() {
            expect_nothing_to_lose(objects, key).await?;
        }
        let body = spool.finish().await?;
        let conditions = upload_headers::conditions(exchange)?;
        let stored = objects.put(key, &body, attributes, conditions).await?;
        drop(body);

        let (status, location) = match stored.replaced {
            true => (StatusCode::NO_CONTENT, None),
            false => (
                StatusCode::CREATED,
                Some(format!("/{}", key.encoded_name())),
            ),
        };
        let head = Head::new(status)
            .with(COPIES, stored.copies)
            .with(header::ETAG, stored.etag)
            .maybe(header::LOCATION, location);
        exchange.reply(head, Bytes::new()).await;
        Ok(())
    }

    pub(super) async fn delete(&self, request: &mut Request<'_>, key: &Key) -> Result<(), Refusal> {
        let writer = request.writer(key)?;
        check_write(&self.objects, &writer, Right::Delete, key).await?;
        expect_file_name(key)?;
        let exchange = &mut *request.exchange;
        let conditions = upload_headers::conditions(exchange)?;
        let deleted = self.objects.delete(key, conditions).await?;
        exchange.always(COPIES, deleted.copies.into());
        if !deleted.existed {
            return Err(Refusal::not_found());
        }
        let head = Head::new(StatusCode::NO_CONTENT);
        exchange.reply(head, Bytes::new()).await;
        Ok(())
    }
}

fn expect_file_name(key: &Key) -> Result<(), Refusal> {
    match key.is_folder() {
        true => Err(Refusal::bad_request(
            "the path ends in a slash; add the file's name",
        )),
        false => Ok(()),
    }
}

/// For a `PUT` with no length and no body. Some libraries send an empty file that way, but so does
/// `curl -X PUT` when its file is forgotten. Such a request may create a file, but never empty one.
async fn expect_nothing_to_lose(objects: &Objects, key: &Key) -> Result<(), Refusal> {
    let latest = objects.latest(key).await?;
    match latest.is_none_or(|object| object.length == Some(0)) {
        true => Ok(()),
        false => Err(Refusal::new(
            StatusCode::LENGTH_REQUIRED,
            "the PUT has no body; send the file, or Content-Length: 0 to empty it",
        )),
    }
}
