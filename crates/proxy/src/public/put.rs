//! `PUT` and `DELETE`.

use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use http::header::{self, AsHeaderName};
use http::{HeaderName, StatusCode};
use thumbring_protocol::client::Payload;
use thumbring_protocol::config::Setting;
use thumbring_protocol::time::now_millis;
use thumbring_ring::{Key, MAX_CONTENT_TYPE_BYTES, Record, Version};

use super::Public;
use super::describe::etag;
use super::spool::Spool;
use crate::cluster::Write;
use crate::http::exchange::{Exchange, Head};
use crate::http::refusal::Refusal;

const COPIES: HeaderName = HeaderName::from_static("thumbring-copies");
/// What clients send when they have not been told a type.
const GENERIC_TYPES: [&str; 3] = [
    "application/x-www-form-urlencoded",
    "application/octet-stream",
    "binary/octet-stream",
];

impl Public {
    pub(super) async fn put(&self, exchange: &mut Exchange, key: &Key) -> Result<(), Refusal> {
        self.admit_write(exchange, key)?;
        let uploads = &self.config.uploads;
        exchange.expect_at_most(uploads.max_size)?;
        let details = Details::of(exchange)?;
        let mut spool = Spool::new(&self.config.state, uploads.max_size);
        while let Some(chunk) = exchange.receive().await? {
            spool.push(chunk).await?;
        }
        let (payload, checksum) = &spool.finish().await?;
        let record = details.record(payload.length(), *checksum);
        let written = self
            .cluster
            .write(
                Write {
                    key,
                    record,
                    payload,
                },
                uploads,
            )
            .await?;
        let status = match written.replaced {
            true => StatusCode::NO_CONTENT,
            false => StatusCode::CREATED,
        };
        let head = Head::new(status)
            .with(COPIES, written.copies)
            .with(header::ETAG, etag(&written.record));
        exchange.reply(head, Bytes::new()).await;
        Ok(())
    }

    pub(super) async fn delete(&self, exchange: &mut Exchange, key: &Key) -> Result<(), Refusal> {
        self.admit_write(exchange, key)?;
        let write = Write {
            key,
            record: Record::tombstone(Version::default(), now_millis()),
            payload: &Payload::EMPTY,
        };
        let written = self.cluster.write(write, &self.config.uploads).await?;
        if !written.replaced {
            let header = Some((COPIES, written.copies.into()));
            return Err(Refusal {
                header,
                ..Refusal::not_found()
            });
        }
        let head = Head::new(StatusCode::NO_CONTENT).with(COPIES, written.copies);
        exchange.reply(head, Bytes::new()).await;
        Ok(())
    }

    fn admit_write(&self, exchange: &Exchange, key: &Key) -> Result<(), Refusal> {
        if let Some(token) = &self.config.uploads.token {
            exchange.require_token(token, "upload")?;
        }
        match key.is_folder() {
            true => Err(Refusal::bad_request(
                "the path ends in a slash; add the file's name",
            )),
            false => Ok(()),
        }
    }
}

/// What an upload's headers say about its file.
struct Details {
    content_type: String,
    modified: Option<u64>,
    lifetime: Option<Duration>,
}

impl Details {
    fn of(exchange: &Exchange) -> Result<Self, Refusal> {
        let content_type = text(exchange, header::CONTENT_TYPE).unwrap_or_default();
        if !Record::allows_content_type(&content_type) {
            return Err(Refusal::bad_request(format!(
                "Content-Type must be at most {MAX_CONTENT_TYPE_BYTES} printable ASCII characters"
            )));
        }
        let essence = content_type.split(';').next().unwrap_or_default().trim();
        let is_generic = GENERIC_TYPES
            .iter()
            .any(|each| each.eq_ignore_ascii_case(essence));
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
            content_type: if is_generic {
                String::new()
            } else {
                content_type
            },
            modified: modified.transpose()?.map(|time| time.as_millis() as u64),
            lifetime: lifetime.transpose()?,
        })
    }

    fn record(self, length: u64, checksum: u64) -> Record {
        let now = now_millis();
        Record {
            stamp: thumbring_ring::Stamp {
                version: Version::default(),
                deleted: false,
            },
            length,
            checksum,
            modified: self.modified.unwrap_or(now),
            expires: self
                .lifetime
                .map(|lifetime| now + lifetime.as_millis() as u64),
            content_type: self.content_type,
        }
    }
}

fn text(exchange: &Exchange, name: impl AsHeaderName) -> Option<String> {
    let value = String::from_utf8_lossy(exchange.header(name)?);
    Some(value.replace('\t', " ").trim().to_owned())
}
