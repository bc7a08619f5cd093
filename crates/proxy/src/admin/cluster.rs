//! The routes that are about the cluster. A proxy that only caches its origin has none of them.

use std::sync::Arc;

use http::{Method, StatusCode};
use serde_json::json;
use thumbring_cluster::Cluster;
use thumbring_objects::Objects;
use thumbring_protocol::bus::Bus;
use thumbring_ring::Key;

use super::{allow, compact, keys, no_such_route, ring, verify};
use crate::http::exact_key::exact_key;
use crate::http::exchange::Exchange;
use crate::http::refusal::Refusal;

pub async fn route(
    cluster: &Arc<Cluster>,
    objects: &Objects,
    exchange: &mut Exchange,
    path: &[u8],
) -> Result<(), Refusal> {
    let ok = StatusCode::OK;
    match path {
        b"/status" => {
            allow(exchange, "GET")?;
            exchange.json(ok, &cluster.status().await?).await;
        }
        b"/ring" => match *exchange.method() {
            Method::GET | Method::HEAD => exchange.json(ok, &cluster.ring()?).await,
            Method::PUT => ring::apply(cluster, exchange).await?,
            _ => return Err(Refusal::method("GET, PUT")),
        },
        b"/ring/pace" => {
            allow(exchange, "PUT")?;
            ring::pace(cluster, exchange).await?;
        }
        b"/ring/abort" => {
            allow(exchange, "POST")?;
            ring::abort(cluster, exchange).await?;
        }
        b"/ring/upgrade" => {
            allow(exchange, "POST")?;
            ring::upgrade(cluster, exchange).await?;
        }
        b"/keys" => {
            allow(exchange, "GET")?;
            keys::public(objects, exchange).await?;
        }
        b"/templates" => {
            allow(exchange, "GET")?;
            keys::templates(objects, exchange).await?;
        }
        b"/verify" => {
            allow(exchange, "POST")?;
            verify::verify(cluster, exchange).await?;
        }
        b"/compact" => {
            allow(exchange, "POST")?;
            compact::compact(cluster, exchange).await?;
        }
        b"/losses/acknowledge" => {
            allow(exchange, "POST")?;
            let losses = cluster.acknowledge_losses().await?;
            let reply = json!({ "acknowledged": losses.ended, "losses": losses.left });
            exchange.json(ok, &reply).await;
        }
        b"/dead-letters" => {
            allow(exchange, "GET")?;
            let letters = bus(cluster)?.dead_letters().await?;
            exchange.json(ok, &letters).await;
        }
        b"/dead-letters/replay" => {
            allow(exchange, "POST")?;
            let replayed = bus(cluster)?.replay_dead_letters().await?;
            exchange.json(ok, &json!({ "replayed": replayed })).await;
        }
        _ if path.starts_with(b"/locate/") => {
            allow(exchange, "GET")?;
            let by_path = || Key::from_path(&path["/locate".len()..]);
            let key = exact_key(exchange.target().1)?.map_or_else(by_path, Ok)?;
            exchange.json(ok, &cluster.locate(&key).await?).await;
        }
        _ => return Err(no_such_route()),
    }
    Ok(())
}

fn bus(cluster: &Cluster) -> Result<&Bus, Refusal> {
    let none = || Refusal::new(StatusCode::CONFLICT, "this cluster runs without Redis");
    cluster.bus().ok_or_else(none)
}
