//! The admin listener.

mod change;
mod plan;
mod status;
mod verify;

use std::sync::Arc;

use http::{Method, StatusCode, header};
use thumbring_protocol::bus::Bus;
use thumbring_protocol::metrics;
use thumbring_ring::{Key, Standing};

use crate::cluster::{Cluster, Routes};
use crate::config::ProxyConfig;
use crate::http::exchange::{Exchange, Head};
use crate::http::refusal::Refusal;
use crate::http::server::Handler;

pub struct Admin {
    config: Arc<ProxyConfig>,
    cluster: Arc<Cluster>,
    speed: status::Speed,
}

impl Admin {
    pub fn new(config: Arc<ProxyConfig>, cluster: Arc<Cluster>) -> Self {
        Self {
            config,
            cluster,
            speed: status::Speed::default(),
        }
    }

    async fn route(&self, exchange: &mut Exchange) -> Result<(), Refusal> {
        let raw_path = exchange.target().0.to_vec();
        let path = &*String::from_utf8_lossy(&raw_path);
        if !matches!(path, "/healthz" | "/readyz" | "/metrics") {
            exchange.require_token(&self.config.admin.token, "admin")?;
        }
        let method = match exchange.method() {
            &Method::HEAD => Method::GET,
            other => other.clone(),
        };
        let only = |allowed: &'static str| match method.as_str() == allowed {
            true => Ok(()),
            false => Err(Refusal::method(allowed)),
        };
        let ok = StatusCode::OK;
        match path {
            "/healthz" => exchange.text(Head::new(ok), "ok").await,
            "/readyz" => {
                if !self
                    .routes()?
                    .nodes
                    .iter()
                    .any(|node| node.standing() == Standing::Up)
                {
                    return Err(Refusal::unavailable("no node is up"));
                }
                exchange.text(Head::new(ok), "ready").await;
            }
            "/metrics" => {
                let head = Head::new(ok).with_static(header::CONTENT_TYPE, metrics::CONTENT_TYPE);
                exchange.reply(head, metrics::render().into()).await;
            }
            "/status" => {
                only("GET")?;
                exchange
                    .json(ok, &self.status(&*self.routes()?).await)
                    .await;
            }
            "/ring" => match method {
                Method::GET => exchange.json(ok, self.routes()?.state()).await,
                Method::PUT => self.apply(exchange).await?,
                _ => return Err(Refusal::method("GET, PUT")),
            },
            "/ring/pace" => {
                only("PUT")?;
                self.pace(exchange).await?;
            }
            "/ring/abort" => {
                only("POST")?;
                self.abort(exchange).await?;
            }
            "/verify" => {
                only("POST")?;
                self.verify(exchange).await?;
            }
            "/dead-letters" => {
                only("GET")?;
                exchange.json(ok, &self.bus()?.dead_letters().await?).await;
            }
            "/dead-letters/replay" => {
                only("POST")?;
                let replayed = self.bus()?.replay_dead_letters().await?;
                exchange
                    .json(ok, &serde_json::json!({ "replayed": replayed }))
                    .await;
            }
            _ if path.starts_with("/locate/") => {
                only("GET")?;
                let key = Key::from_path(&raw_path["/locate".len()..])?;
                exchange
                    .json(ok, &status::locate(&*self.routes()?, &key).await)
                    .await;
            }
            _ => return Err(Refusal::new(StatusCode::NOT_FOUND, "no such admin route")),
        }
        Ok(())
    }

    fn routes(&self) -> Result<Arc<Routes>, Refusal> {
        let waiting = "the proxy has no ring yet; its log says what it is waiting for";
        self.cluster
            .routes()
            .ok_or_else(|| Refusal::unavailable(waiting))
    }

    fn bus(&self) -> Result<&Bus, Refusal> {
        let none = || Refusal::new(StatusCode::CONFLICT, "this cluster runs without Redis");
        self.cluster.bus.as_ref().ok_or_else(none)
    }
}

impl Handler for Admin {
    async fn handle(&self, exchange: &mut Exchange) {
        if let Err(refusal) = self.route(exchange).await {
            exchange.refuse(refusal).await;
        }
    }
}

/// A yes-or-no query parameter. A misspelt value is refused, since `dry_run=ture` must not apply.
fn flag(exchange: &Exchange, name: &str) -> Result<bool, Refusal> {
    match exchange.parameters(name).last().as_deref() {
        None | Some("false" | "0") => Ok(false),
        Some("" | "true" | "1") => Ok(true),
        Some(_) => Err(Refusal::bad_request(format!(
            "{name} must be true or false"
        ))),
    }
}
