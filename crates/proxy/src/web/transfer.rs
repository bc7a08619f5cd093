//! What an import or an export needs in order to move S3's objects on this listener.
//!
//! S3 can store keys that no path leads to, such as `a//b` and `a/`. The target `/?thumbring-key=NAME`
//! names any key. It needs the operator's token, since a server in front may guard some paths.

use http::{HeaderName, HeaderValue, Method, StatusCode};
use thumbring_objects::{Caller, Lookup, Objects};
use thumbring_protocol::public::header;
use thumbring_ring::Key;

use super::reply::Reply;
use super::{Request, Web};
use crate::config::set_private;
use crate::http::exchange::Exchange;
use crate::http::ranges::likely_part;
use crate::http::refusal::Refusal;

const CLUSTER_ETAG: HeaderName = HeaderName::from_static(header::CLUSTER_ETAG);
const PRIVATE: HeaderName = HeaderName::from_static(header::PRIVATE);

/// How a request names its key.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Naming {
    ByPath,
    Exact,
}

impl Web {
    pub(super) async fn exact(&self, request: &mut Request<'_>, key: &Key) -> Result<(), Refusal> {
        let (access, credentials) = (request.access(), request.exchange.credentials());
        match *request.exchange.method() {
            Method::GET | Method::HEAD => access.check_read_token(credentials)?,
            Method::PUT => {
                credentials.check_token("upload", &access.upload_token)?;
                return self.put(request, key, Naming::Exact).await;
            }
            _ => return Err(Refusal::method("GET, HEAD, PUT")),
        }
        let (objects, part) = (&*self.objects, likely_part(request.exchange));
        let lookup = objects.get_as(&Caller::Operator, key, part).await?;
        describe(request.exchange, &lookup);
        let object = lookup.object.ok_or_else(Refusal::not_found)?;
        // No cache may keep this reply for `/`.
        let mut rule = access.paths.rule(key).clone();
        set_private(&mut rule, true);
        let reply = Reply {
            objects,
            rule: &rule,
            max_ranges: request.config.limits.ranges.into(),
        };
        reply.send(request.exchange, object).await
    }
}

/// Adds to a read's reply what an export must record and the usual headers leave out, if it asks.
pub fn describe(exchange: &mut Exchange, lookup: &Lookup) {
    let Some(object) = lookup.object.as_ref().map(|it| it.metadata()) else {
        return;
    };
    let is_in_bucket = object.properties.is_some() || lookup.is_private;
    if !is_in_bucket || exchange.header(header::DESCRIBE).is_none() {
        return;
    }
    if let Some(Ok(etag)) = object.cluster_etag().map(HeaderValue::try_from) {
        exchange.always(CLUSTER_ETAG, etag);
    }
    if lookup.is_private {
        exchange.always(PRIVATE, HeaderValue::from_static("1"));
    }
}

/// Refuses an upload that asks to stay private, if anyone could read it.
pub async fn check_privacy(
    exchange: &mut Exchange,
    objects: &Objects,
    key: &Key,
) -> Result<(), Refusal> {
    if exchange.header(header::PRIVATE).is_none() || !objects.would_be_public(key).await {
        return Ok(());
    }
    exchange.always(PRIVATE, HeaderValue::from_static("0"));
    let cause = "the file is to stay private, and anyone could read it under this key";
    Err(Refusal::new(StatusCode::CONFLICT, cause))
}
