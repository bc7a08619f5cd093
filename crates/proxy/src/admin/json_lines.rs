//! A reply that is streamed as one JSON value to a line.

use http::{StatusCode, header};
use serde::Serialize;

use crate::http::exchange::{Exchange, Head};

pub const CLIENT_LEFT: &str = "the client left";

pub async fn start(exchange: &mut Exchange) {
    let head = Head::new(StatusCode::OK).with_static(header::CONTENT_TYPE, "application/x-ndjson");
    exchange.start(head, None).await;
}

pub async fn send(
    exchange: &mut Exchange,
    lines: impl IntoIterator<Item = impl Serialize>,
) -> Result<(), String> {
    let mut json = Vec::new();
    for line in lines {
        serde_json::to_writer(&mut json, &line).map_err(|error| error.to_string())?;
        json.push(b'\n');
    }
    let is_there = exchange.send(json.into()).await;
    is_there.then_some(()).ok_or(CLIENT_LEFT.into())
}
