//! What the routes that walk the ring share: asking nodes, merging their pages, and JSON lines.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use http::{StatusCode, header};
use serde::Serialize;
use thumbring_cluster::{Node, Routes};
use thumbring_protocol::api::{Call, Entry, Page};
use thumbring_protocol::client;
use thumbring_ring::{Key, Owner, Rings, Span};

use crate::http::exchange::{Exchange, Head};

pub const CLIENT_LEFT: &str = "the client left";

pub async fn call<C: Call>(
    routes: &Routes,
    node: &Node,
    call: &C,
    limit: Duration,
) -> Result<C::Reply, client::Error> {
    let call = node.client.call(routes.state().epoch, call, limit);
    node.watching(limit, call).await
}

/// Each key's copies on its owners, from one page for each of [`Rings::members`].
pub fn owned_copies<'a>(
    rings: &Rings,
    pages: &'a [Page],
) -> BTreeMap<&'a Key, Vec<(usize, &'a Entry)>> {
    let mut keys = BTreeMap::<_, Vec<_>>::new();
    for (node, page) in pages.iter().enumerate() {
        for entry in &page.entries {
            if Owner::find(rings.owners(entry.key.position()), node).is_some() {
                keys.entry(&entry.key).or_default().push((node, entry));
            }
        }
    }
    keys
}

/// The positions in a span that an owner has damaged or is in doubt about, and that no owner lists.
/// Each comes with that owner.
pub fn unaccounted(rings: &Rings, span: Span, pages: &[Page]) -> BTreeSet<(u64, usize)> {
    let is_owned = |at: u64, node: usize| Owner::find(rings.owners(at), node).is_some();
    let mut doubted = BTreeSet::new();
    for (node, page) in pages.iter().enumerate() {
        let positions = page.doubted.iter().chain(&page.damaged).copied();
        let owned = positions.filter(|&at| span.contains(at) && is_owned(at, node));
        doubted.extend(owned.map(|at| (at, node)));
    }
    if !doubted.is_empty() {
        let keys = owned_copies(rings, pages).into_keys();
        let listed: BTreeSet<u64> = keys.map(Key::position).collect();
        doubted.retain(|(at, _)| !listed.contains(at));
    }
    doubted
}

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
