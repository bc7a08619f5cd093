//! `GET` and `HEAD`.

use std::borrow::Cow;

use http::{HeaderName, HeaderValue, StatusCode, header};
use thumbring_objects::origin::{ABSENT, USER_AGENT};
use thumbring_objects::{Lookup, Rule};
use thumbring_ring::Key;
use thumbring_variants::{Error as VariantError, Request as VariantRequest};

use super::reply::Reply;
use super::transfer::describe;
use super::{Request, Web};
use crate::config::{ProxyConfig, set_private};
use crate::http::exchange::{Exchange, Head};
use crate::http::ranges::likely_part;
use crate::http::refusal::Refusal;
use crate::metrics::METRICS;

const X_CACHE: HeaderName = HeaderName::from_static("x-cache");

impl Web {
    pub(super) async fn get(&self, request: &mut Request<'_>, key: &Key) -> Result<(), Refusal> {
        let (config, objects) = (request.config, &*self.objects);
        objects.check_for_loop(&request.exchange.request().headers)?;
        let mut rule = Cow::Borrowed(request.check_prefix(objects, request.access(), key)?);
        let mut variant = None;
        if let Some((variants, render)) = self.variants.as_ref().zip(config.render.as_ref())
            && let Some((recipe, template)) = request.recipe(render, key)?
        {
            let card = match template {
                Some(name) => {
                    Some(Box::pin(request.card(objects, variants, key, &name, &mut rule)).await?)
                }
                None => None,
            };
            variant = Some((variants, VariantRequest::new(render, key, recipe, card)));
        }

        // Only what anyone may read comes this way, so a hit need not find out who is asking.
        let cached = match &variant {
            Some((variants, wanted)) => variants.cached(wanted, request.exchange.began()),
            None => objects.cached(key, request.exchange.began()),
        };
        let lookup = match (cached, variant) {
            // S3 can store an object under such a key, but here the path is a folder's.
            _ if key.is_folder() => Ok(Lookup::new(None, false)),
            (Some(object), _) => Ok(Lookup::new(Some(object), true)),
            (_, Some((variants, wanted))) => {
                let wanted = wanted.by(request.reader(key));
                let get = Box::pin(variants.get(&wanted, request.exchange.client_left()));
                get.await.map_err(|error| match error {
                    VariantError::Object(error) => request.refuse_read(key, error),
                    error => error.into(),
                })
            }
            _ => {
                let (reader, part) = (request.reader(key), likely_part(request.exchange));
                let get = Box::pin(objects.get_as(&reader, key, part));
                get.await.map_err(|error| request.refuse_read(key, error))
            }
        };
        let word = METRICS.count_read(lookup.as_ref().is_ok_and(|lookup| lookup.hit));
        request.cache = Some(word);
        (request.exchange).always(X_CACHE, HeaderValue::from_static(word));

        // A private key may redirect to another private key, by the rules in force at that moment.
        // So if a reload has made this key private meanwhile, the reader must now have the right.
        if config.origin.is_some() && !rule.private && !lookup.as_ref().is_ok_and(|it| it.hit) {
            request.check_prefix(objects, &objects.settings().access, key)?;
        }

        let (exchange, lookup) = (&mut *request.exchange, lookup?);
        describe(exchange, &lookup);
        if lookup.is_private && !rule.private {
            set_private(rule.to_mut(), true);
        }
        let Some(object) = lookup.object else {
            return Box::pin(not_found(exchange, &rule, config)).await;
        };
        let reply = Reply {
            objects,
            rule: &rule,
            max_ranges: config.limits.ranges.into(),
        };
        reply.send(exchange, object).await
    }
}

/// Sends the rule's placeholder, if it has one.
async fn not_found(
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
