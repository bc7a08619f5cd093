//! Requests on one key as plain HTTP: for large files, and for a node that has no link.

use std::str::FromStr;

use thumbring_ring::{Attributes, FullRecord, Key};

use super::connection::Head;
use super::files::split;
use super::{Content, Error, Fetched, NodeClient, Request, refusal};
use crate::api::{FILES, header};
use crate::link::{Confirm, Get, Put};
use crate::put::Stored;

impl NodeClient {
    pub(super) async fn get_over_http(&self, get: &Get) -> Result<(Fetched, Attributes), Error> {
        let method = if get.part.is_some() { "GET" } else { "HEAD" };
        let part = get.part.clone().unwrap_or(0..u64::MAX);
        let request = self
            .file_request(method, &get.key, get.epoch)
            .maybe(header::OFFSET, Some(part.start).filter(|&start| start > 0))
            .maybe(header::END, Some(part.end).filter(|&end| end < u64::MAX));
        let (head, body) = self.send(request, Content::EMPTY).await?;
        let record = match head.status {
            200 | 410 => Some(required::<FullRecord>(&head, header::RECORD)?),
            // Any web server says 404. Only a node's counts as "never had it".
            404 if head.get(header::GC_WATERMARK).is_some() => None,
            _ => return Err(refusal(&head, body).await),
        };
        let watermark = record
            .is_none()
            .then(|| optional(&head, header::GC_WATERMARK));
        let (record, attributes) = split(record);
        let fetched = Fetched {
            record,
            body,
            doubt: head.get(header::STALE).is_some(),
            behind: head.get(header::BEHIND).is_some(),
            horizon: watermark.flatten(),
        };
        Ok((fetched, attributes))
    }

    pub(super) async fn put_over_http(
        &self,
        put: &Put,
        content: Content<'_>,
    ) -> Result<Stored, Error> {
        let request = self
            .file_request("PUT", &put.key, put.epoch)
            .header(header::RECORD, &put.record)
            .maybe(header::ANNOUNCE, put.options.announce.header_value())
            .maybe(header::FALLBACK_FOR, put.options.fallback_for.as_ref())
            .maybe(header::PRECONDITION, put.options.precondition);
        self.store(request, content).await
    }

    pub(super) async fn confirm_over_http(&self, confirm: &Confirm) -> Result<Stored, Error> {
        let request = self
            .file_request("POST", &confirm.key, confirm.epoch)
            .header(header::STAMP, confirm.stamp)
            .header(header::SOURCE, &confirm.source)
            .maybe(header::REPAIR, confirm.repair.then_some("yes"));
        self.store(request, Content::EMPTY).await
    }

    fn file_request(&self, method: &str, key: &Key, epoch: u64) -> Request {
        self.request(method, format_args!("{FILES}{key}"), epoch)
    }

    async fn store(&self, request: Request, content: Content<'_>) -> Result<Stored, Error> {
        let (head, body) = self.send(request, content).await?;
        if head.status != 200 {
            return Err(refusal(&head, body).await);
        }
        Ok(match optional(&head, header::TOO_OLD) {
            Some(watermark) => Stored::TooOld(watermark),
            None if head.get(header::PRECONDITION).is_some() => Stored::Changed,
            None => Stored::Held {
                now: required(&head, header::HELD)?,
                before: optional(&head, header::BEFORE),
                posted: head.get(header::POSTED).is_some(),
            },
        })
    }
}

fn optional<T: FromStr>(head: &Head, name: &str) -> Option<T> {
    head.get(name)?.parse().ok()
}

fn required<T: FromStr>(head: &Head, name: &str) -> Result<T, Error> {
    optional(head, name).ok_or_else(|| Error::Refused(format!("its reply has no valid {name}")))
}
