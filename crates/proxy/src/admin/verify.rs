//! `POST /verify`.

use futures_util::StreamExt;
use thumbring_cluster::Cluster;

use super::{flag, json_lines};
use crate::http::exchange::Exchange;
use crate::http::refusal::Refusal;

pub async fn verify(cluster: &Cluster, exchange: &mut Exchange) -> Result<(), Refusal> {
    // Having no ring is reported ahead of a bad parameter.
    cluster.ring()?;
    let mut lines = cluster.verify(flag(exchange, "repair")?)?;
    json_lines::start(exchange).await;
    while let Some(line) = lines.next().await {
        if json_lines::send(exchange, [line]).await.is_err() {
            break;
        }
    }
    Ok(())
}
