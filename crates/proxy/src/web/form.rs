//! `POST /folder/` with `multipart/form-data`.
//!
//! The whole form is read before any file is stored, so a bad one changes nothing.

use http::{HeaderMap, StatusCode, header};
use serde::Serialize;
use thumbring_objects::{Attributes, Objects, Right, Spooled};
use thumbring_ring::{Key, Namespace};

use super::access::check_write;
use super::{Request, Web, upload_headers};
use crate::http::COPIES;
use crate::http::content_md5::ContentMd5;
use crate::http::exchange::check_length;
use crate::http::form::Form;
use crate::http::refusal::Refusal;

const MAX_FILES: usize = 100;
const MAX_FIELDS: usize = 1000;

struct Part<'a> {
    key: Key,
    attributes: Attributes,
    body: Spooled<'a>,
}

#[derive(Serialize)]
struct StoredFile {
    key: String,
    path: String,
    bytes: u64,
    etag: String,
    copies: usize,
}

impl Web {
    pub(super) async fn post(
        &self,
        request: &mut Request<'_>,
        folder: &Key,
    ) -> Result<(), Refusal> {
        let writer = request.writer(folder)?;
        check_write(&self.objects, &writer, Right::Write, folder).await?;
        let (objects, exchange) = (&*self.objects, &mut *request.exchange);
        let max_size = request.config.uploads.max_size;
        upload_headers::check_body(exchange, objects)?;
        let attributes = upload_headers::attributes(exchange)?;
        let mut md5 = ContentMd5::of(exchange)?;
        let form = Form::new(exchange, max_size, |chunk| md5.update(chunk))?;
        let parts = read_parts(objects, folder, &attributes, form).await?;
        let mut epilogue = 0;
        while let Some(chunk) = exchange.receive().await? {
            epilogue += chunk.len() as u64;
            check_length(epilogue, max_size)?;
            md5.update(&chunk);
        }
        md5.check()?;

        let conditions = upload_headers::conditions(exchange)?;
        for part in &parts {
            check_write(objects, &writer, Right::Write, &part.key).await?;
            objects.check_conditions(&part.key, conditions).await?;
        }
        let mut files = Vec::new();
        for part in parts {
            let put = objects.put(&part.key, &part.body, part.attributes, conditions);
            let stored = put.await?;
            files.push(StoredFile {
                key: String::from_utf8_lossy(part.key.name()).into_owned(),
                path: format!("/{}", part.key.encoded_name()),
                bytes: stored.length,
                etag: String::from_utf8_lossy(stored.etag.as_bytes()).into_owned(),
                copies: stored.copies,
            });
        }
        let fewest = files.iter().map(|file| file.copies).min();
        exchange.always(COPIES, fewest.unwrap_or(0).into());
        exchange.json(StatusCode::CREATED, &files).await;
        Ok(())
    }
}

/// Spools each file of the form, and skips its other fields.
async fn read_parts<'a>(
    objects: &'a Objects,
    folder: &Key,
    attributes: &Attributes,
    mut form: Form<'_>,
) -> Result<Vec<Part<'a>>, Refusal> {
    let mut parts = Vec::<Part<'_>>::new();
    while let Some(mut field) = form.next_field().await? {
        if field.index() == MAX_FIELDS {
            let cause = format!("the form has more than {MAX_FIELDS} fields");
            return Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, cause));
        }
        // A browser sends an empty name for a file input that was left empty.
        let name = field.file_name().filter(|name| !name.is_empty());
        let key = name.map(|name| key_in(folder, name)).transpose()?;
        if key.is_some() {
            expect_plain(field.headers())?;
        }
        let content_type = field.headers().get(header::CONTENT_TYPE);
        let content_type = String::from_utf8_lossy(content_type.map_or(&[], |it| it.as_bytes()));
        let attributes = attributes.clone().with_content_type(&content_type)?;
        let mut spool = objects.spool();
        while let Some(chunk) = form.chunk(&mut field).await? {
            if key.is_some() {
                spool.push(chunk).await?;
            }
        }
        let Some(key) = key else { continue };
        if parts.iter().any(|part| part.key == key) {
            let path = key.encoded_name();
            return Err(Refusal::bad_request(format_args!(
                "the form has two files for /{path}"
            )));
        }
        if parts.len() == MAX_FILES {
            let cause = format!("the form has more than {MAX_FILES} files");
            return Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, cause));
        }
        let body = spool.finish().await?;
        parts.push(Part {
            key,
            attributes,
            body,
        });
    }
    match parts.is_empty() {
        true => Err(Refusal::bad_request("the form has no file")),
        false => Ok(parts),
    }
}

/// Mail libraries write such parts, and RFC 7578 has dropped them from forms.
fn expect_plain(part: &HeaderMap) -> Result<(), Refusal> {
    let coding = part.get("content-transfer-encoding");
    let coding = coding.map(|coding| coding.as_bytes().to_ascii_lowercase());
    match coding.as_deref() {
        Some(b"base64" | b"quoted-printable") => Err(Refusal::bad_request(
            "a file in the form has a Content-Transfer-Encoding; send its bytes as they are",
        )),
        _ => Ok(()),
    }
}

/// Some clients send a whole path. Only its last part is used, so no name leaves the folder.
fn key_in(folder: &Key, file_name: &str) -> Result<Key, Refusal> {
    let name = file_name.rsplit(['/', '\\']).next().unwrap_or_default();
    if matches!(name, "" | "." | "..") || name.contains('\0') {
        return Err(Refusal::bad_request(
            "a file in the form has no usable name",
        ));
    }
    Ok(Key::new(
        Namespace::Public,
        &[folder.name(), name.as_bytes()].concat(),
    )?)
}
