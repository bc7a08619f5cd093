//! `GET` and `HEAD`.

use std::borrow::Cow;
use std::ops::Range;

use bytes::Bytes;
use http::{HeaderName, HeaderValue, Method, StatusCode, header};
use thumbring_cluster::ClusterClock;
use thumbring_protocol::client::CHUNK_BYTES;
use thumbring_ring::Key;

use super::conditions::{self, Judgement};
use super::ranges::{self, Selection};
use super::{Public, Request};
use crate::config::headers::lets_shared_caches_keep;
use crate::config::{ProxyConfig, Rule};
use crate::files::{ABSENT, Details, File, Files, Lookup, USER_AGENT};
use crate::http::exchange::{Exchange, Head};
use crate::http::refusal::Refusal;
use crate::metrics::METRICS;
use crate::variants::Order;

const X_CACHE: HeaderName = HeaderName::from_static("x-cache");

impl Public {
    pub(super) async fn get(&self, request: &mut Request<'_>, key: &Key) -> Result<(), Refusal> {
        let (config, files) = (request.config, &self.shared.files);
        files.expect_no_loop(&request.exchange.request().headers)?;
        let mut rule = Cow::Borrowed(config.paths.rule(key));
        if rule.private {
            request.may_read_private(key)?;
        }
        let mut variant = None;
        if let Some((variants, render)) = self.shared.variants.as_ref().zip(config.render.as_ref())
            && let Some((recipe, template)) = request.recipe(render, key)?
        {
            let card = match template {
                Some(name) => Some(Box::pin(self.card(request, key, &name, &mut rule)).await?),
                None => None,
            };
            let order = Order {
                config,
                render,
                key,
                recipe,
                card,
            };
            variant = Some((variants, order));
        }
        let cached = match &variant {
            Some((variants, order)) => variants.cached(order, request.exchange.began()),
            None => files
                .cached(key, request.exchange.began())
                .map(File::Cached),
        };
        let lookup = match (cached, &variant) {
            (Some(file), _) => Ok(Lookup {
                file: Some(file),
                hit: true,
            }),
            _ if key.is_folder() => Ok(Lookup {
                file: None,
                hit: false,
            }),
            (_, Some((variants, order))) => {
                Box::pin(variants.find(order, request.exchange.client_left())).await
            }
            _ => Box::pin(files.find(config, key, likely_part(request.exchange))).await,
        };
        let hit = lookup.as_ref().is_ok_and(|lookup| lookup.hit);
        let (word, counter) = match hit {
            true => ("HIT", &METRICS.cache_hits),
            false => ("MISS", &METRICS.cache_misses),
        };
        counter.inc();
        request.cache = Some(word);
        request
            .exchange
            .always(X_CACHE, HeaderValue::from_static(word));
        match lookup?.file {
            Some(file) => serve(request.exchange, file, &rule, config, files).await,
            None => Box::pin(missing(request.exchange, &rule, config)).await,
        }
    }
}

/// A request that may want only part of a large file does not start a node sending all of it.
fn likely_part(exchange: &Exchange) -> Option<Range<u64>> {
    let partial = [
        header::RANGE,
        header::IF_NONE_MATCH,
        header::IF_MODIFIED_SINCE,
    ];
    let is_partial = partial.iter().any(|name| exchange.header(name).is_some());
    (exchange.method() == Method::GET).then_some(
        0..if is_partial {
            CHUNK_BYTES as u64
        } else {
            u64::MAX
        },
    )
}

async fn missing(
    exchange: &mut Exchange,
    rule: &Rule,
    config: &ProxyConfig,
) -> Result<(), Refusal> {
    let agent = exchange.request().headers.get(header::USER_AGENT);
    // With an origin of its own, this proxy may be passing on a 404 that hides a file.
    if agent.is_some_and(|agent| agent == USER_AGENT) && config.origin.is_none() {
        exchange.always(ABSENT, HeaderValue::from_static("1"));
    }
    let (picture, content_type) = rule.placeholder.clone().ok_or_else(Refusal::not_found)?;
    let head = Head::new(StatusCode::NOT_FOUND)
        .with_static(header::CONTENT_TYPE, content_type)
        .with_static(header::CACHE_CONTROL, "no-store")
        .with_static(header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    exchange.reply(head, picture).await;
    Ok(())
}

async fn serve(
    exchange: &mut Exchange,
    mut file: File,
    rule: &Rule,
    config: &ProxyConfig,
    files: &Files,
) -> Result<(), Refusal> {
    let (headers, details) = (&exchange.request().headers, file.details());
    match conditions::judge(headers, Some(details), true) {
        Judgement::Proceed => {}
        Judgement::Failed(cause) => {
            return Err(Refusal::new(StatusCode::PRECONDITION_FAILED, cause));
        }
        Judgement::Unchanged => {
            exchange
                .start(
                    head(StatusCode::NOT_MODIFIED, details, rule, &files.clock, None),
                    None,
                )
                .await;
            return Ok(());
        }
    }
    let _claim = match exchange.wants_body() && file.is_large_in_memory() {
        true => Box::pin(files.claim_or_spill(config, &mut file)).await?,
        false => None,
    };
    let (headers, details) = (&exchange.request().headers, file.details());
    let max_ranges = config.limits.ranges.into();
    if let Some((range, length)) = exchange.header(header::RANGE).zip(details.length)
        && conditions::allows_range(headers, details)
    {
        match ranges::select(range, length, max_ranges) {
            Selection::Parts(parts)
                if file.can_seek() || parts.is_sorted_by(|a, b| a.end <= b.start) =>
            {
                Box::pin(serve_parts(
                    exchange,
                    file,
                    rule,
                    &files.clock,
                    parts,
                    length,
                ))
                .await;
                return Ok(());
            }
            Selection::Unsatisfiable => {
                let whole = HeaderValue::try_from(format!("bytes */{length}")).ok();
                return Err(Refusal {
                    header: whole.map(|whole| (header::CONTENT_RANGE, whole)),
                    ..Refusal::new(
                        StatusCode::RANGE_NOT_SATISFIABLE,
                        "the range is malformed or outside the file",
                    )
                });
            }
            _ => {}
        }
    }
    let length = details.length;
    let mut head = head(
        StatusCode::OK,
        details,
        rule,
        &files.clock,
        Some(details.content_type.clone()),
    );
    if max_ranges > 0 && length.is_some() {
        head = head.with_static(header::ACCEPT_RANGES, "bytes");
    }
    exchange.start(head, length).await;
    send(exchange, &mut file, 0..length.unwrap_or(u64::MAX)).await;
    Ok(())
}

async fn serve_parts(
    exchange: &mut Exchange,
    mut file: File,
    rule: &Rule,
    clock: &ClusterClock,
    parts: Vec<Range<u64>>,
    length: u64,
) {
    let details = file.details();
    let content_range =
        |part: &Range<u64>| format!("bytes {}-{}/{length}", part.start, part.end - 1);
    let partial = |content_type| {
        head(
            StatusCode::PARTIAL_CONTENT,
            details,
            rule,
            clock,
            content_type,
        )
    };
    if let [part] = &parts[..] {
        let head = partial(Some(details.content_type.clone()))
            .with(header::CONTENT_RANGE, content_range(part));
        exchange.start(head, Some(part.end - part.start)).await;
        send(exchange, &mut file, part.clone()).await;
        return;
    }
    let boundary = format!("{:020}", fastrand::u64(..));
    let content_type = String::from_utf8_lossy(details.content_type.as_bytes());
    let introduce = |part| {
        let range = content_range(part);
        format!(
            "\r\n--{boundary}\r\nContent-Type: {content_type}\r\nContent-Range: {range}\r\n\r\n"
        )
    };
    let introductions: Vec<String> = parts.iter().map(introduce).collect();
    let ending = format!("\r\n--{boundary}--\r\n");
    let framing: usize = introductions.iter().chain([&ending]).map(String::len).sum();
    let total = framing as u64 + parts.iter().map(|part| part.end - part.start).sum::<u64>();
    let head = partial(None).with(
        header::CONTENT_TYPE,
        format!("multipart/byteranges; boundary={boundary}"),
    );
    exchange.start(head, Some(total)).await;
    for (introduction, part) in introductions.into_iter().zip(parts) {
        exchange.send(introduction.into()).await;
        send(exchange, &mut file, part).await;
    }
    exchange.send(ending.into()).await;
}

/// A range that ends at `u64::MAX` runs to wherever the file ends.
async fn send(exchange: &mut Exchange, file: &mut File, mut range: Range<u64>) {
    while !range.is_empty() && exchange.wants_body() {
        match file.read(range.clone()).await {
            Ok(chunk) if !chunk.is_empty() => {
                range.start += chunk.len() as u64;
                exchange.send(chunk).await;
            }
            Ok(_) if range.end == u64::MAX => return,
            _ => exchange.abort(),
        }
    }
}

fn head(
    status: StatusCode,
    file: &Details,
    rule: &Rule,
    clock: &ClusterClock,
    content_type: Option<HeaderValue>,
) -> Head {
    let mut head = Head::new(status)
        .maybe(header::CONTENT_TYPE, content_type)
        .maybe(header::ETAG, file.etag.clone())
        .maybe(
            header::LAST_MODIFIED,
            file.modified.as_ref().map(|modified| modified.1.clone()),
        )
        .with_static(header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    if file.active {
        head = head.with_static(header::CONTENT_SECURITY_POLICY, "sandbox");
    }
    if let Some(terms) = file.origin_terms() {
        head = with_headers(head, &terms.headers, !rule.private).with(header::AGE, terms.age());
    }
    if file.origin_terms().is_some_and(|it| it.is_placeholder) {
        return with_headers(head, &rule.headers, false);
    }
    let time_left = file.time_left(clock);
    let cache_control = match time_left {
        Some(millis) => capped(rule.cache_control.as_ref(), millis / 1000),
        None => rule.cache_control.clone(),
    };
    let head = head.maybe(header::CACHE_CONTROL, cache_control);
    with_headers(head, &rule.headers, time_left.is_none())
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
