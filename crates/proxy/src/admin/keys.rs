//! `GET /keys`: every live public key, once. `GET /templates` lists the templates in the same way.

use std::pin::pin;
use std::time::{Duration, Instant, UNIX_EPOCH};

use bytes::Bytes;
use http::HeaderValue;
use serde_json::json;
use thumbring_objects::{Caller, Listing as KeyListing, Metadata, Objects};
use thumbring_protocol::admin::{Listed, ListedFile, Listing};
use thumbring_protocol::query;
use thumbring_ring::{Key, KeyError, MAX_KEY_BYTES, Namespace};
use thumbring_variants::templates;
use tokio::time::timeout;

use super::json_lines;
use crate::http::exchange::Exchange;
use crate::http::refusal::Refusal;

/// After this long with nothing to send, an empty line shows each side that the other is there.
const QUIET: Duration = Duration::from_secs(10);

pub async fn public(objects: &Objects, exchange: &mut Exchange) -> Result<(), Refusal> {
    let prefix = Key::new(Namespace::Public, &prefix(exchange.target().1)?)?;
    reply(objects, objects.list(prefix)?, exchange).await;
    Ok(())
}

pub async fn templates(objects: &Objects, exchange: &mut Exchange) -> Result<(), Refusal> {
    let prefix = Key::new(Namespace::Cluster, templates::PREFIX.as_bytes())?;
    reply(objects, objects.list(prefix)?, exchange).await;
    Ok(())
}

async fn reply(objects: &Objects, mut listing: KeyListing<'_>, exchange: &mut Exchange) {
    json_lines::start(exchange).await;
    if !exchange.wants_body() {
        return;
    }
    let sent = send_files(objects, &mut listing, exchange).await;
    let last = match (sent, listing.unreadable()) {
        (Ok(count), 0) => json!(Listing::End { end: true, count }),
        (Ok(_), unreadable) => {
            let error = format!(
                "no owner can read {unreadable} of the keys, so they are not listed; see \
                 `thumbring status`"
            );
            json!({ "error": error, "partial": true })
        }
        (Err(error), _) => json!(Listing::Failed { error }),
    };
    let _ = json_lines::send(exchange, [last]).await;
}

/// Returns how many it sent.
async fn send_files(
    objects: &Objects,
    listing: &mut KeyListing<'_>,
    exchange: &mut Exchange,
) -> Result<u64, String> {
    let (mut count, mut last_sent) = (0, Instant::now());
    loop {
        let mut batch = pin!(listing.next_batch());
        let batch = loop {
            match timeout(QUIET.saturating_sub(last_sent.elapsed()), &mut batch).await {
                Ok(batch) => break batch.map_err(|error| error.to_string())?,
                Err(_) if exchange.send(Bytes::from_static(b"\n")).await => {
                    last_sent = Instant::now();
                }
                Err(_) => return Err(json_lines::CLIENT_LEFT.into()),
            }
        };
        let Some(files) = batch else {
            return Ok(count);
        };
        if !files.is_empty() {
            count += files.len() as u64;
            let lines = files.into_iter().map(|file| describe(objects, file));
            json_lines::send(exchange, lines).await?;
            last_sent = Instant::now();
        }
    }
}

/// A template is listed by its name alone.
fn describe(objects: &Objects, (key, metadata): (Key, Metadata)) -> ListedFile {
    let modified = metadata.modified.as_ref();
    let modified = modified.and_then(|(time, _)| time.duration_since(UNIX_EPOCH).ok());
    let text = |value: &HeaderValue| value.to_str().unwrap_or_default().to_owned();
    let template = key.name().strip_prefix(templates::PREFIX.as_bytes());
    let template = template.filter(|_| key.namespace() == Namespace::Cluster);
    let mut listed = ListedFile::from(Listed {
        size: metadata.length.unwrap_or(0),
        etag: metadata.etag.as_ref().map(text).unwrap_or_default(),
        modified: modified.map_or(0, |time| time.as_secs()),
        content_type: text(&metadata.content_type),
        expires: metadata.expires(),
        key: template.map_or_else(|| key.clone(), Key::public),
    });
    listed.cluster_etag = metadata.cluster_etag();
    let is_private = objects.check_read(&Caller::Operator, &key, Some(&metadata));
    listed.private = is_private.unwrap_or(true);
    listed
}

/// The `prefix` parameter, as bytes: a key need not be UTF-8.
fn prefix(query: &[u8]) -> Result<Vec<u8>, Refusal> {
    let mut pairs = query::pairs(query).rev().filter(|it| it.name == b"prefix");
    let text = pairs.find_map(|pair| pair.value).unwrap_or_default();
    match query::decode_strict(text) {
        None => Err(Refusal::bad_request(
            "the prefix has a % that is not followed by two hex digits",
        )),
        Some(prefix) if prefix.len() > MAX_KEY_BYTES => Err(KeyError::TooLong.into()),
        Some(prefix) if prefix.starts_with(b"/") => Err(Refusal::bad_request(
            "no key starts with /; leave it out of the prefix",
        )),
        Some(prefix) => Ok(prefix.into_owned()),
    }
}
