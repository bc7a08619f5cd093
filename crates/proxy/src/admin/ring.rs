//! The routes that change the ring: `/ring`, `/ring/pace`, `/ring/abort` and `/ring/upgrade`.

use http::StatusCode;
use thumbring_cluster::Cluster;
use thumbring_config::{Setting, Size, Source};
use thumbring_protocol::admin::Pace;
use thumbring_protocol::config::read_layout;
use thumbring_ring::NodeId;

use super::flag;
use crate::http::exchange::Exchange;
use crate::http::refusal::Refusal;

const BODY_LIMIT: Size = Size(1 << 20);

pub async fn apply(cluster: &Cluster, exchange: &mut Exchange) -> Result<(), Refusal> {
    let dry_run = flag(exchange, "dry_run")?;
    let lost = lost_nodes(exchange)?;
    let body = exchange.receive_all(BODY_LIMIT).await?;
    let layout = match body.trim_ascii().is_empty() && !lost.is_empty() {
        true => None,
        false => {
            let layout = Source::received("body", &body).and_then(|body| read_layout(&body));
            Some(layout.map_err(Refusal::bad_request)?)
        }
    };
    if dry_run {
        let plan = cluster.plan_ring_change(layout, &lost).await?;
        exchange.json(StatusCode::OK, &plan).await;
    } else {
        let change = cluster.change_ring(layout, &lost).await?;
        let status = match change.has_begun {
            true => StatusCode::ACCEPTED,
            false => StatusCode::OK,
        };
        exchange.json(status, &change.ring).await;
    }
    Ok(())
}

pub async fn abort(cluster: &Cluster, exchange: &mut Exchange) -> Result<(), Refusal> {
    let changed = cluster.abort_ring_change().await?;
    exchange.json(StatusCode::ACCEPTED, &changed).await;
    Ok(())
}

pub async fn upgrade(cluster: &Cluster, exchange: &mut Exchange) -> Result<(), Refusal> {
    // An upgrade cannot be undone, so a parameter such as `dry_run` must not be passed over.
    if !exchange.target().1.is_empty() {
        return Err(Refusal::bad_request("this route takes no parameters"));
    }
    let upgrade = cluster.upgrade().await?;
    let status = match upgrade.waiting_for.is_empty() {
        true => StatusCode::OK,
        false => StatusCode::ACCEPTED,
    };
    exchange.json(status, &upgrade).await;
    Ok(())
}

pub async fn pace(cluster: &Cluster, exchange: &mut Exchange) -> Result<(), Refusal> {
    let body = exchange.receive_all(BODY_LIMIT).await?;
    let pace: Pace = serde_json::from_slice(&body).map_err(|error| {
        Refusal::bad_request(format!("expected {{\"files_per_second\": 500}}: {error}"))
    })?;
    let changed = cluster.set_pace(pace.files_per_second).await?;
    exchange.json(StatusCode::OK, &changed).await;
    Ok(())
}

fn lost_nodes(exchange: &Exchange) -> Result<Vec<NodeId>, Refusal> {
    let values: Vec<String> = exchange.parameters("lost").collect();
    let ids = values
        .iter()
        .flat_map(|value| value.split(','))
        .map(NodeId::parse);
    let ids: Result<_, _> = ids.collect();
    ids.map_err(|problem| Refusal::bad_request(format!("lost: {problem}")))
}
