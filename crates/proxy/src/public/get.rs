//! `GET` and `HEAD`.

use http::{Method, StatusCode};
use thumbring_ring::Key;

use super::Public;
use super::describe::describe;
use crate::http::exchange::{Exchange, Head};
use crate::http::refusal::Refusal;

impl Public {
    pub(super) async fn get(&self, exchange: &mut Exchange, key: &Key) -> Result<(), Refusal> {
        if key.is_folder() {
            return Err(Refusal::not_found());
        }
        let from = (exchange.method() == Method::GET).then_some(0);
        let download = self.cluster.read(key, from).await?;
        let mut download = download.ok_or_else(Refusal::not_found)?;
        let head = describe(Head::new(StatusCode::OK), key, &download.record);
        exchange.start(head, Some(download.record.length)).await;
        loop {
            let Ok(chunk) = download.chunk().await else {
                exchange.abort();
                return Ok(());
            };
            if chunk.is_empty() || !exchange.send(chunk).await {
                return Ok(());
            }
        }
    }
}
