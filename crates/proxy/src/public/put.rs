//! `PUT` and `DELETE`.
//!
//! `body` refuses what would be stored as other bytes than the client meant. `import` reads the
//! header that `thumbring import` sends.

mod body;
mod import;

use std::time::{Duration, UNIX_EPOCH};

use base64::Engine;
use bytes::Bytes;
use http::header::{self, AsHeaderName};
use http::{HeaderName, StatusCode};
use md5::{Digest, Md5};
use thumbring_cluster::{ClusterClock, Write};
use thumbring_protocol::client::Judged;
use thumbring_protocol::config::Setting;
use thumbring_ring::{Key, MAX_CONTENT_TYPE_BYTES, Record, Stamp, Version};
use tokio::sync::{Mutex, MutexGuard};

use super::conditions::{self, Judgement};
use super::{Public, Request};
use crate::files::spool::{Spool, Spooled};
use crate::files::{File, etag};
use crate::http::exchange::{Exchange, Head};
use crate::http::refusal::Refusal;
use import::Purpose;

pub const COPIES: HeaderName = HeaderName::from_static("thumbring-copies");

/// Lets one conditional write to a key be judged and made at a time, within this proxy.
pub struct KeyLocks(Vec<Mutex<()>>);

impl Default for KeyLocks {
    fn default() -> Self {
        Self((0..1024).map(|_| Mutex::new(())).collect())
    }
}

impl Public {
    pub(super) async fn put(&self, request: &mut Request<'_>, key: &Key) -> Result<(), Refusal> {
        let (config, files) = (request.config, &self.shared.files);
        request.may_write(key)?;
        expect_file(key)?;
        self.expect_body(request)?;
        match Purpose::of(request.exchange)? {
            Purpose::Upload => body::expect_no_form(request.exchange)?,
            Purpose::Ask => return self.report_for_import(request, key).await,
            Purpose::Store => {}
        }
        if request.exchange.header(header::CONTENT_RANGE).is_some() {
            return Err(Refusal::bad_request(
                "Content-Range is not supported; send the whole file",
            ));
        }
        let terms = Terms::of(request.exchange)?;
        let content_type =
            kept_type(&text(request.exchange, header::CONTENT_TYPE).unwrap_or_default())?;
        let mut md5 = expected_md5(request.exchange)?.map(|expected| (expected, Md5::new()));
        // Judged now only to spare a client that waits to hear whether to send its body.
        if request.exchange.header(header::EXPECT).is_some() {
            self.meet_conditions(request, key).await?;
        }
        let mut spool = Spool::new(config, &files.budget);
        while let Some(chunk) = request.exchange.receive().await? {
            if let Some((_, md5)) = &mut md5 {
                md5.update(&chunk);
            }
            spool.push(chunk).await?;
        }
        if md5.is_some_and(|(expected, md5)| md5.finalize()[..] != expected) {
            return Err(Refusal::bad_request(
                "the body does not match its Content-MD5",
            ));
        }
        if spool.length() == 0 && !body::is_announced(request.exchange) {
            let file = files.latest(config, key, true).await?;
            body::expect_nothing_to_lose(file.as_ref().map(File::details))?;
        }
        let spooled = spool.finish().await?;
        let (turn, judged) = self.meet_conditions(request, key).await?.unzip();
        let written = files
            .write(
                config,
                terms.write(&files.clock, key, &spooled, content_type, judged),
            )
            .await?;
        drop((turn, spooled));
        let status = match written.replaced() {
            true => StatusCode::NO_CONTENT,
            false => StatusCode::CREATED,
        };
        let location = (!written.replaced()).then(|| format!("/{}", key.encoded_name()));
        let head = Head::new(status)
            .with(COPIES, written.copies)
            .with(header::ETAG, etag(&written.record))
            .maybe(header::LOCATION, location);
        request.exchange.reply(head, Bytes::new()).await;
        Ok(())
    }

    pub(super) async fn delete(&self, request: &mut Request<'_>, key: &Key) -> Result<(), Refusal> {
        request.may_write(key)?;
        expect_file(key)?;
        let (turn, judged) = self.meet_conditions(request, key).await?.unzip();
        let (written, existed) = self
            .shared
            .files
            .delete(request.config, key, judged)
            .await?;
        drop(turn);
        request.exchange.always(COPIES, written.copies.into());
        if !existed {
            return Err(Refusal::not_found());
        }
        request
            .exchange
            .reply(Head::new(StatusCode::NO_CONTENT), Bytes::new())
            .await;
        Ok(())
    }

    /// Refuses a body that its head shows to be too large, or in a coding that cannot be undone.
    pub(super) fn expect_body(&self, request: &Request<'_>) -> Result<(), Refusal> {
        body::expect_known_coding(request.exchange)?;
        request
            .exchange
            .expect_at_most(request.config.uploads.max_size)?;
        let length = request.exchange.declared_length().unwrap_or(0);
        self.shared.files.budget.expect(request.config, length)
    }

    /// The verdict holds, against other conditional writes, for as long as the result is kept.
    pub(super) async fn meet_conditions(
        &self,
        request: &Request<'_>,
        key: &Key,
    ) -> Result<Option<(MutexGuard<'_, ()>, Judged)>, Refusal> {
        let headers = &request.exchange.request().headers;
        if !conditions::any_for_write(headers) {
            return Ok(None);
        }
        let locks = &self.conditional_writes.0;
        let turn = locks[key.position() as usize % locks.len()].lock().await;
        let with_origin = Purpose::of(request.exchange)? != Purpose::Store;
        let file = self.shared.files.latest(request.config, key, with_origin);
        let file = file.await?;
        let cause = match conditions::judge(headers, file.as_ref().map(File::details), false) {
            Judgement::Proceed => {
                return Ok(Some((
                    turn,
                    Judged(file.and_then(|file| file.details().stamp())),
                )));
            }
            Judgement::Unchanged => "the file exists, and If-None-Match matches it",
            Judgement::Failed(cause) => cause,
        };
        Err(Refusal::new(StatusCode::PRECONDITION_FAILED, cause))
    }
}

fn expect_file(key: &Key) -> Result<(), Refusal> {
    match key.is_folder() {
        true => Err(Refusal::bad_request(
            "the path ends in a slash; add the file's name",
        )),
        false => Ok(()),
    }
}

/// What an upload's headers say about the life of its file.
pub struct Terms {
    modified: Option<u64>,
    lifetime: Option<Duration>,
}

impl Terms {
    pub fn of(exchange: &Exchange) -> Result<Self, Refusal> {
        let modified = text(exchange, header::LAST_MODIFIED).map(|date| {
            let time = httpdate::parse_http_date(&date).ok();
            let time = time.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
            time.ok_or_else(|| Refusal::bad_request("Last-Modified is not an HTTP date"))
        });
        let lifetime = text(exchange, "thumbring-expires-in").map(|time| {
            let problem =
                |problem| Refusal::bad_request(format!("Thumbring-Expires-In: {problem}"));
            Duration::parse(&time).map_err(problem)
        });
        Ok(Self {
            modified: modified.transpose()?.map(|time| time.as_millis() as u64),
            lifetime: lifetime.transpose()?,
        })
    }

    pub fn write<'a>(
        &self,
        clock: &ClusterClock,
        key: &'a Key,
        spooled: &'a Spooled<'_>,
        content_type: String,
        judged: Option<Judged>,
    ) -> Write<'a> {
        let record = Record {
            stamp: Stamp {
                version: Version::default(),
                deleted: false,
            },
            length: spooled.payload.length(),
            checksum: spooled.checksum,
            modified: self.modified.unwrap_or_else(|| clock.now_millis()),
            expires: self.lifetime.map(|it| clock.expiry_after(it)),
            lasting: false,
            content_type,
        };
        Write::new(key, record, &spooled.payload).with_precondition(judged)
    }
}

/// The content type to store: empty if the key's extension is a better guide.
pub fn kept_type(given: &str) -> Result<String, Refusal> {
    if !Record::allows_content_type(given) {
        return Err(Refusal::bad_request(format!(
            "Content-Type must be at most {MAX_CONTENT_TYPE_BYTES} printable ASCII characters"
        )));
    }
    Ok(if Record::is_specific_type(given) {
        given.to_owned()
    } else {
        String::new()
    })
}

pub fn expected_md5(exchange: &Exchange) -> Result<Option<[u8; 16]>, Refusal> {
    let decode = |given: String| {
        let digest = base64::engine::general_purpose::STANDARD.decode(given).ok();
        let digest = digest.and_then(|digest| digest.try_into().ok());
        digest.ok_or_else(|| Refusal::bad_request("Content-MD5 is not 16 bytes in base64"))
    };
    text(exchange, "content-md5").map(decode).transpose()
}

pub fn text(exchange: &Exchange, name: impl AsHeaderName) -> Option<String> {
    let value = String::from_utf8_lossy(exchange.header(name)?);
    Some(value.replace('\t', " ").trim().to_owned())
}
