//! The reply to a read that found an object: all of it, some ranges of it, or a 304.

use std::ops::Range;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, StatusCode, header};
use thumbring_objects::{Conditions, Metadata, Object, Objects, Rule};

use crate::config::headers::lets_shared_caches_keep;
use crate::http::exchange::{Exchange, Head};
use crate::http::ranges::{self, Selection};
use crate::http::refusal::Refusal;

pub struct Reply<'a> {
    pub objects: &'a Objects,
    pub rule: &'a Rule,
    /// 0 turns ranges off.
    pub max_ranges: usize,
}

impl Reply<'_> {
    pub async fn send(&self, exchange: &mut Exchange, mut object: Object) -> Result<(), Refusal> {
        if Conditions::of(&exchange.request().headers).is_not_modified(object.metadata())? {
            let head = self.head(StatusCode::NOT_MODIFIED, object.metadata(), None);
            exchange.start(head, None).await;
            return Ok(());
        }
        let _guard = match exchange.wants_body() {
            true => Some(self.objects.prepare_to_send(&mut object).await?),
            false => None,
        };
        let metadata = object.metadata();
        if let Some((range, length)) = exchange.header(header::RANGE).zip(metadata.length)
            && Conditions::of(&exchange.request().headers).allow_range(metadata)
        {
            match ranges::select(range, length, self.max_ranges) {
                Selection::Parts(parts)
                    if object.can_seek() || parts.is_sorted_by(|a, b| a.end <= b.start) =>
                {
                    Box::pin(self.send_parts(exchange, object, parts, length)).await;
                    return Ok(());
                }
                Selection::Unsatisfiable => return Err(ranges::unsatisfiable(length)),
                _ => {}
            }
        }
        let (length, content_type) = (metadata.length, metadata.content_type.clone());
        let mut head = self.head(StatusCode::OK, metadata, Some(content_type));
        if self.max_ranges > 0 && length.is_some() {
            head = head.with_static(header::ACCEPT_RANGES, "bytes");
        }
        exchange.start(head, length).await;
        let whole = 0..length.unwrap_or(u64::MAX);
        exchange.send_range(&mut object, whole).await;
        Ok(())
    }

    async fn send_parts(
        &self,
        exchange: &mut Exchange,
        mut object: Object,
        parts: Vec<Range<u64>>,
        length: u64,
    ) {
        let metadata = object.metadata();
        let content_range = |part: &Range<u64>| ranges::content_range(part, length);
        let partial = |content_type| self.head(StatusCode::PARTIAL_CONTENT, metadata, content_type);
        if let [part] = &parts[..] {
            let head = partial(Some(metadata.content_type.clone()))
                .with(header::CONTENT_RANGE, content_range(part));
            exchange.start(head, Some(part.end - part.start)).await;
            exchange.send_range(&mut object, part.clone()).await;
            return;
        }
        let boundary = format!("{:020}", fastrand::u64(..));
        let content_type = String::from_utf8_lossy(metadata.content_type.as_bytes());
        let part_head = |part| {
            let range = content_range(part);
            format!(
                "\r\n--{boundary}\r\nContent-Type: {content_type}\r\nContent-Range: {range}\r\n\r\n"
            )
        };
        let part_heads: Vec<String> = parts.iter().map(part_head).collect();
        let ending = format!("\r\n--{boundary}--\r\n");
        let framing: usize = part_heads.iter().chain([&ending]).map(String::len).sum();
        let total = framing as u64 + parts.iter().map(|part| part.end - part.start).sum::<u64>();
        let head = partial(None).with(
            header::CONTENT_TYPE,
            format!("multipart/byteranges; boundary={boundary}"),
        );
        exchange.start(head, Some(total)).await;
        for (part_head, part) in part_heads.into_iter().zip(parts) {
            exchange.send(part_head.into()).await;
            exchange.send_range(&mut object, part).await;
        }
        exchange.send(ending.into()).await;
    }

    fn head(
        &self,
        status: StatusCode,
        object: &Metadata,
        content_type: Option<HeaderValue>,
    ) -> Head {
        let (rule, modified) = (self.rule, object.modified.as_ref());
        let mut head = Head::new(status)
            .maybe(header::CONTENT_TYPE, content_type)
            .maybe(header::ETAG, object.etag.clone())
            .maybe(header::LAST_MODIFIED, modified.map(|it| it.1.clone()))
            .with_static(header::X_CONTENT_TYPE_OPTIONS, "nosniff");
        if object.active {
            head = head.with_static(header::CONTENT_SECURITY_POLICY, "sandbox");
        }
        let time_left = object.time_left(self.objects.clock());
        let mut cache_control = rule.cache_control.as_ref();
        if let Some(properties) = &object.properties {
            // An uploader's word on caching beats the rule's, but only for what anyone may read.
            let may_be_kept = !rule.private && object.freshness().is_none();
            head = with_headers(
                head,
                &properties.headers,
                may_be_kept && time_left.is_none(),
            );
            let own = properties.header(&header::CACHE_CONTROL);
            cache_control = own.filter(|_| may_be_kept).or(cache_control);
        }
        if let Some(freshness) = object.freshness() {
            head = with_headers(head, &freshness.headers, !rule.private)
                .with(header::AGE, freshness.age());
            if freshness.is_placeholder {
                return with_headers(head, &rule.headers, false);
            }
        }
        let cache_control = match time_left {
            Some(millis) => capped(cache_control, millis / 1000),
            None => cache_control.cloned(),
        };
        let head = head.maybe(header::CACHE_CONTROL, cache_control);
        with_headers(head, &rule.headers, time_left.is_none())
    }
}

/// A CDN obeys its own header in place of `Cache-Control`, so a file that is private or will expire
/// goes without any that lets it be kept.
fn with_headers(head: Head, headers: &[(HeaderName, HeaderValue)], may_be_kept: bool) -> Head {
    let headers = headers.iter();
    let sent = headers.filter(|(name, value)| may_be_kept || !lets_shared_caches_keep(name, value));
    sent.fold(head, |head, (name, value)| {
        head.with(name.clone(), value.clone())
    })
}

/// `Cache-Control` for a file that expires, so that no cache downstream keeps it past then. With
/// no age given, a cache would guess one from `Last-Modified`, so it is told to ask each time.
fn capped(configured: Option<&HeaderValue>, seconds_left: u64) -> Option<HeaderValue> {
    let configured = configured
        .and_then(|value| value.to_str().ok())
        .unwrap_or_default();
    let mut directives = Vec::new();
    for directive in configured
        .split(',')
        .map(|each| each.trim().to_ascii_lowercase())
    {
        match directive.split_once('=') {
            Some((name @ ("max-age" | "s-maxage"), seconds)) => {
                directives.push(format!(
                    "{name}={}",
                    seconds.parse().unwrap_or(0).min(seconds_left)
                ));
            }
            _ if directive.is_empty() || directive.starts_with("stale-") => {}
            _ => directives.push(directive),
        }
    }
    if !directives
        .iter()
        .any(|directive| directive.starts_with("max-age"))
    {
        directives.push("max-age=0".into());
    }
    HeaderValue::from_maybe_shared(Bytes::from(directives.join(", "))).ok()
}
