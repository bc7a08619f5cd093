//! The `Thumbring-Import` header of a `PUT`.
//!
//! An ordinary upload may take a key that the origin refuses to serve. An import must not, since its
//! files are the origin's own. So an import first asks the proxy, which alone can reach the origin.

use http::StatusCode;
use serde::Serialize;
use thumbring_objects::{Objects, OriginStatus};
use thumbring_protocol::public;
use thumbring_ring::Key;

use crate::http::exchange::Exchange;
use crate::http::refusal::Refusal;

#[derive(PartialEq, Eq)]
pub enum Purpose {
    /// There is no such header.
    Upload,
    /// Store nothing, and reply with a [`Report`].
    Ask,
    /// Store the body whatever its type, and check conditions against the cluster's files alone.
    Store,
}

#[derive(Serialize)]
struct Report {
    /// Milliseconds since 1970.
    now: u64,
    max_size: u64,
    #[serde(flatten)]
    origin: OriginStatus,
}

impl Purpose {
    pub fn of(exchange: &Exchange) -> Result<Self, Refusal> {
        match exchange.header(public::header::IMPORT) {
            None => Ok(Self::Upload),
            Some(b"ask") => Ok(Self::Ask),
            Some(b"store") => Ok(Self::Store),
            Some(_) => Err(Refusal::bad_request(
                "Thumbring-Import must be ask or store",
            )),
        }
    }
}

/// Answers [`Purpose::Ask`].
pub async fn report(exchange: &mut Exchange, objects: &Objects, key: &Key) -> Result<(), Refusal> {
    let origin = objects.origin_status(key).await;
    let report = Report {
        now: objects.clock().now_millis(),
        max_size: objects.settings().max_size.0,
        origin,
    };
    exchange.json(StatusCode::OK, &report).await;
    Ok(())
}
