//! The admin listener.

mod change;
mod cover;
mod keys;
mod page;
mod plan;
mod status;
mod templates;
mod verdict;
mod verify;
mod walk;

use std::sync::Arc;
use std::time::Duration;

use http::{Method, StatusCode, header};
use thumbring_cluster::{Cluster, Node, Routes};
use thumbring_protocol::bus::Bus;
use thumbring_protocol::metrics;
use thumbring_ring::{Key, Standing};

use crate::Shared;
use crate::cache::Cache;
use crate::config::Limits;
use crate::http::exchange::{Exchange, Head};
use crate::http::refusal::Refusal;
use crate::http::server::Handler;
use crate::metrics::METRICS;

/// A socket takes more only once a megabyte or so has been read from it. For a client that fetches
/// each file of a listing as it goes, that can be many minutes.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(3600);

pub struct Admin {
    shared: Arc<Shared>,
    /// `None` for a proxy that only caches its origin.
    operations: Option<Operations>,
}

/// The routes that are about the cluster.
struct Operations {
    cluster: Arc<Cluster>,
    speed: status::Speed,
}

impl Admin {
    pub fn new(shared: Arc<Shared>) -> Self {
        let operations = shared.files.cluster.clone().map(|cluster| Operations {
            cluster,
            speed: status::Speed::default(),
        });
        Self { shared, operations }
    }

    async fn route(&self, exchange: &mut Exchange) -> Result<(), Refusal> {
        let (path, files) = (exchange.target().0.to_vec(), &self.shared.files);
        if let Some(asset) = page::Asset::at(&path) {
            return asset.serve(exchange).await;
        }
        if !matches!(&path[..], b"/healthz" | b"/readyz" | b"/metrics") {
            let token = &self.shared.config.load_full().admin.token;
            exchange.require_token([token].into_iter(), "admin")?;
        }
        let ok = || Head::new(StatusCode::OK);
        match (&path[..], &self.operations) {
            (b"/healthz", _) => exchange.text(ok(), "ok").await,
            (b"/readyz", operations) => {
                let routes = operations.as_ref().map(Operations::routes).transpose()?;
                let is_up = |node: &Arc<Node>| node.standing() == Standing::Up;
                if routes.is_some_and(|routes| !routes.nodes.iter().any(is_up)) {
                    return Err(Refusal::unavailable("no node is up"));
                }
                exchange.text(ok(), "ready").await;
            }
            (b"/metrics", _) => {
                let (entries, bytes) = files.cache.as_ref().map_or((0, 0), Cache::size);
                METRICS.cache_entries.set(entries as i64);
                METRICS.cache_bytes.set(bytes as i64);
                let head = ok().with_static(header::CONTENT_TYPE, metrics::CONTENT_TYPE);
                exchange.reply(head, metrics::render().into()).await;
            }
            _ if path.starts_with(b"/purge/") => {
                if exchange.method() != Method::POST {
                    return Err(Refusal::method("POST"));
                }
                files.purge(Key::from_path(&path["/purge".len()..])?.position(), None);
                exchange
                    .reply(Head::new(StatusCode::NO_CONTENT), Default::default())
                    .await;
            }
            _ if path.starts_with(b"/templates/") => {
                let name = &path["/templates/".len()..];
                self.template(exchange, &String::from_utf8_lossy(name))
                    .await?;
            }
            _ if path.starts_with(b"/page/") => {
                self.feed_page(exchange, &path["/page".len()..]).await?;
            }
            _ => self.operations()?.route(exchange, &path).await?,
        }
        Ok(())
    }

    fn operations(&self) -> Result<&Operations, Refusal> {
        self.shared.files.cluster()?;
        self.operations.as_ref().ok_or_else(no_such_route)
    }
}

impl Operations {
    async fn route(&self, exchange: &mut Exchange, raw_path: &[u8]) -> Result<(), Refusal> {
        let path = &*String::from_utf8_lossy(raw_path);
        let ok = StatusCode::OK;
        match path {
            "/status" => {
                allow(exchange, "GET")?;
                exchange
                    .json(ok, &self.status(&*self.routes()?).await)
                    .await;
            }
            "/ring" => match *exchange.method() {
                Method::GET | Method::HEAD => exchange.json(ok, self.routes()?.state()).await,
                Method::PUT => self.apply(exchange).await?,
                _ => return Err(Refusal::method("GET, PUT")),
            },
            "/ring/pace" => {
                allow(exchange, "PUT")?;
                self.pace(exchange).await?;
            }
            "/ring/abort" => {
                allow(exchange, "POST")?;
                self.abort(exchange).await?;
            }
            "/keys" => {
                allow(exchange, "GET")?;
                self.keys(exchange).await?;
            }
            "/templates" => {
                allow(exchange, "GET")?;
                self.template_names(exchange).await?;
            }
            "/verify" => {
                allow(exchange, "POST")?;
                self.verify(exchange).await?;
            }
            "/losses/acknowledge" => {
                allow(exchange, "POST")?;
                let routes = self.routes()?;
                let before = self.status(&routes).await.losses;
                let told = self.cluster.acknowledge_losses(&routes).await;
                told.map_err(Refusal::unavailable)?;
                let left = self.status(&routes).await.losses;
                let ended = before.into_iter().filter(|loss| !left.contains(loss));
                let ended: Vec<_> = ended.collect();
                let reply = serde_json::json!({ "acknowledged": ended, "losses": left });
                exchange.json(ok, &reply).await;
            }
            "/dead-letters" => {
                allow(exchange, "GET")?;
                exchange.json(ok, &self.bus()?.dead_letters().await?).await;
            }
            "/dead-letters/replay" => {
                allow(exchange, "POST")?;
                let replayed = self.bus()?.replay_dead_letters().await?;
                exchange
                    .json(ok, &serde_json::json!({ "replayed": replayed }))
                    .await;
            }
            _ if path.starts_with("/locate/") => {
                allow(exchange, "GET")?;
                let key = Key::from_path(&raw_path["/locate".len()..])?;
                exchange
                    .json(
                        ok,
                        &status::locate(self.cluster.clock(), &*self.routes()?, &key).await,
                    )
                    .await;
            }
            _ => return Err(no_such_route()),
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
        self.cluster.bus().ok_or_else(none)
    }
}

impl Handler for Admin {
    /// Its own, so that a flood of clients or a tight limit on them cannot lock the operator out.
    fn limits(&self) -> Limits {
        Limits {
            client_timeout: CLIENT_TIMEOUT,
            ..Limits::default()
        }
    }

    async fn handle(&self, exchange: &mut Exchange) {
        if let Err(refusal) = self.route(exchange).await {
            exchange.refuse(refusal).await;
        }
    }
}

/// Refuses every other method. `GET` allows `HEAD` too.
fn allow(exchange: &Exchange, allowed: &'static str) -> Result<(), Refusal> {
    let method = exchange.method();
    match method == allowed || (method == Method::HEAD && allowed == "GET") {
        true => Ok(()),
        false => Err(Refusal::method(allowed)),
    }
}

fn no_such_route() -> Refusal {
    Refusal::new(StatusCode::NOT_FOUND, "no such admin route")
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
