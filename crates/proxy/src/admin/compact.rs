//! `POST /compact`.

use futures_util::StreamExt;
use thumbring_cluster::Cluster;
use thumbring_protocol::query;
use thumbring_ring::NodeId;

use super::json_lines;
use crate::http::exchange::Exchange;
use crate::http::refusal::Refusal;

pub async fn compact(cluster: &Cluster, exchange: &mut Exchange) -> Result<(), Refusal> {
    // A misspelt parameter must not compact every node.
    let is_unknown = |name: &[u8]| !name.is_empty() && name != b"node";
    if query::pairs(exchange.target().1).any(|pair| is_unknown(pair.name)) {
        return Err(Refusal::bad_request("the only parameter is node=ID"));
    }
    let only = exchange.parameters("node").map(|id| id.parse::<NodeId>());
    let only = only.collect::<Result<Vec<_>, _>>();
    let only = only.map_err(|error| Refusal::bad_request(format!("node: {error}")))?;
    let mut lines = cluster.compact(&only)?;
    json_lines::start(exchange).await;
    while let Some(line) = lines.next().await {
        if json_lines::send(exchange, [line]).await.is_err() {
            break;
        }
    }
    Ok(())
}
