//! `POST /folder/` with `multipart/form-data`.
//!
//! The whole form is read before any file is stored, so a bad one changes nothing.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::task::Poll;

use futures_util::stream;
use http::{HeaderMap, StatusCode, header};
use md5::{Digest, Md5};
use multer::Multipart;
use serde::Serialize;
use thumbring_ring::{Key, Namespace};

use super::put::{COPIES, Terms, expected_md5, kept_type, text};
use super::{Public, Request};
use crate::config::ProxyConfig;
use crate::files::etag;
use crate::files::spool::{Spool, Spooled};
use crate::http::exchange::within;
use crate::http::refusal::Refusal;

const MAX_FILES: usize = 100;
const MAX_FIELDS: usize = 1000;
/// The parser holds a part's headers, and any preamble, in memory until they end.
const MAX_UNPARSED_BYTES: usize = 512 * 1024;

/// The parser takes all the input that is ready before it gives any back. So that it cannot buffer
/// a whole body, it is fed a chunk only when it has shown that it needs one.
#[derive(Default)]
struct Feed {
    wanted: AtomicBool,
    unparsed: AtomicUsize,
}

impl Feed {
    /// Needs no waker, since [`Feed::parse`] polls again as soon as it asks for more.
    async fn wait_until_wanted(&self) {
        poll_fn(|_| match self.wanted.load(Ordering::Relaxed) {
            true => Poll::Ready(()),
            false => Poll::Pending,
        })
        .await;
    }

    async fn parse<T>(&self, step: impl Future<Output = multer::Result<T>>) -> Result<T, Refusal> {
        let mut step = pin!(step);
        let parsed = poll_fn(|cx| {
            loop {
                match step.as_mut().poll(cx) {
                    Poll::Pending if !self.wanted.swap(true, Ordering::Relaxed) => {}
                    polled => return polled,
                }
            }
        });
        let parsed = parsed.await;
        self.unparsed.store(0, Ordering::Relaxed);
        parsed.map_err(refusal)
    }
}

struct Part<'a> {
    key: Key,
    content_type: String,
    spooled: Spooled<'a>,
}

#[derive(Serialize)]
struct Stored {
    key: String,
    path: String,
    bytes: u64,
    etag: String,
    copies: usize,
}

impl Public {
    pub(super) async fn post(
        &self,
        request: &mut Request<'_>,
        folder: &Key,
    ) -> Result<(), Refusal> {
        let config = request.config;
        request.may_write(folder)?;
        self.expect_body(request)?;
        let terms = Terms::of(request.exchange)?;
        let expected = expected_md5(request.exchange)?;
        let boundary = multer::parse_boundary(
            text(request.exchange, header::CONTENT_TYPE).unwrap_or_default(),
        );
        let boundary =
            boundary.map_err(|_| Refusal::bad_request("a POST takes multipart/form-data"))?;

        let (feed, mut md5) = (&Feed::default(), expected.map(|_| Md5::new()));
        let state = (&mut *request.exchange, &mut md5, 0);
        let body = stream::try_unfold(state, |(exchange, md5, mut length)| async move {
            feed.wait_until_wanted().await;
            let Some(chunk) = exchange.receive().await? else {
                return Ok(None);
            };
            length += chunk.len() as u64;
            within(length, config.uploads.max_size)?;
            if feed.unparsed.fetch_add(chunk.len(), Ordering::Relaxed) > MAX_UNPARSED_BYTES {
                return Err(Refusal::bad_request("the form's part headers are too long"));
            }
            if let Some(md5) = md5 {
                md5.update(&chunk);
            }
            feed.wanted.store(false, Ordering::Relaxed);
            Ok(Some((chunk, (exchange, md5, length))))
        });
        let parts = self
            .read_parts(config, folder, Multipart::new(body, boundary), feed)
            .await?;
        let mut epilogue = 0;
        while let Some(chunk) = request.exchange.receive().await? {
            epilogue += chunk.len() as u64;
            within(epilogue, config.uploads.max_size)?;
            md5.iter_mut().for_each(|md5| md5.update(&chunk));
        }
        if md5.map(|md5| md5.finalize().into()) != expected {
            return Err(Refusal::bad_request(
                "the body does not match its Content-MD5",
            ));
        }
        for part in &parts {
            self.meet_conditions(request, &part.key).await?;
        }

        let mut stored = Vec::new();
        for part in parts {
            let (_turn, judged) = self.meet_conditions(request, &part.key).await?.unzip();
            let clock = &self.shared.files.clock;
            let write = terms.write(clock, &part.key, &part.spooled, part.content_type, judged);
            let written = self.shared.files.write(config, write).await?;
            stored.push(Stored {
                key: String::from_utf8_lossy(part.key.name()).into_owned(),
                path: format!("/{}", part.key.encoded_name()),
                bytes: written.record.length,
                etag: String::from_utf8_lossy(etag(&written.record).as_bytes()).into_owned(),
                copies: written.copies,
            });
        }
        let fewest = stored.iter().map(|file| file.copies).min();
        request.exchange.always(COPIES, fewest.unwrap_or(0).into());
        request.exchange.json(StatusCode::CREATED, &stored).await;
        Ok(())
    }

    async fn read_parts<'a>(
        &'a self,
        config: &'a ProxyConfig,
        folder: &Key,
        mut form: Multipart<'_>,
        feed: &Feed,
    ) -> Result<Vec<Part<'a>>, Refusal> {
        let mut parts = Vec::<Part<'_>>::new();
        while let Some(mut field) = feed.parse(form.next_field()).await? {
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
            let content_type = field
                .headers()
                .get(header::CONTENT_TYPE)
                .map(|value| value.as_bytes());
            let content_type =
                kept_type(&String::from_utf8_lossy(content_type.unwrap_or_default()))?;
            let mut spool = Spool::new(config, &self.shared.files.budget);
            while let Some(chunk) = feed.parse(field.chunk()).await? {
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
            let spooled = spool.finish().await?;
            parts.push(Part {
                key,
                content_type,
                spooled,
            });
        }
        match parts.is_empty() {
            true => Err(Refusal::bad_request("the form has no file")),
            false => Ok(parts),
        }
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

fn refusal(error: multer::Error) -> Refusal {
    match error {
        multer::Error::StreamReadFailed(cause) => match cause.downcast::<Refusal>() {
            Ok(refusal) => *refusal,
            Err(cause) => match cause.downcast::<multer::Error>() {
                Ok(inner) => refusal(*inner),
                Err(cause) => Refusal::bad_request(cause),
            },
        },
        _ => Refusal::bad_request(format_args!("the form is malformed: {error}")),
    }
}
