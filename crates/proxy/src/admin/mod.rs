//! The admin listener. Each route parses its request, calls the cluster, and writes the reply.
//!
//! - `cluster` routes what is about the nodes, with the help of `ring`, `keys`, `verify` and
//!   `compact`.
//! - `templates` stores card templates, and `page` serves the status page.
//! - `errors` turns the cluster's errors into replies.

mod cluster;
mod compact;
mod errors;
mod json_lines;
mod keys;
mod page;
mod ring;
mod templates;
mod verify;

use std::sync::Arc;
use std::time::Duration;

use http::{Method, StatusCode, header};
use thumbring_cluster::{Cluster, NoRing};
use thumbring_objects::{Error, Objects};
use thumbring_protocol::metrics;
use thumbring_ring::Key;

use crate::config::{Limits, LiveConfig};
use crate::http::exchange::{Exchange, Head};
use crate::http::handler::Handler;
use crate::http::refusal::Refusal;

/// A socket takes more only once a megabyte or so has been read from it. For a client that fetches
/// each file of a listing as it goes, that can be many minutes.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(3600);

pub struct Admin {
    config: LiveConfig,
    objects: Arc<Objects>,
    /// `None` for a proxy that only caches its origin.
    cluster: Option<Arc<Cluster>>,
}

impl Admin {
    pub fn new(config: LiveConfig, objects: Arc<Objects>, cluster: Option<Arc<Cluster>>) -> Self {
        Self {
            config,
            objects,
            cluster,
        }
    }

    async fn route(&self, exchange: &mut Exchange) -> Result<(), Refusal> {
        let (path, objects) = (exchange.target().0.to_vec(), &self.objects);
        if let Some(asset) = page::Asset::at(&path) {
            return asset.serve(exchange).await;
        }
        if !matches!(&path[..], b"/healthz" | b"/readyz" | b"/metrics") {
            let token = &self.config.load_full().admin.token;
            exchange.credentials().check_token("admin", [token])?;
        }
        let ok = || Head::new(StatusCode::OK);
        match &path[..] {
            b"/healthz" => exchange.text(ok(), "ok").await,
            b"/readyz" => {
                if let Some(cluster) = &self.cluster {
                    if !cluster.has_ring() {
                        return Err(NoRing.into());
                    }
                    if !cluster.has_node_up() {
                        return Err(Refusal::unavailable("no node is up"));
                    }
                }
                exchange.text(ok(), "ready").await;
            }
            b"/metrics" => {
                let head = ok().with_static(header::CONTENT_TYPE, metrics::CONTENT_TYPE);
                exchange.reply(head, metrics::render().into()).await;
            }
            _ if path.starts_with(b"/purge/") => {
                if exchange.method() != Method::POST {
                    return Err(Refusal::method("POST"));
                }
                objects.purge(&Key::from_path(&path["/purge".len()..])?);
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
            _ => cluster::route(self.cluster()?, objects, exchange, &path).await?,
        }
        Ok(())
    }

    fn cluster(&self) -> Result<&Arc<Cluster>, Error> {
        self.cluster.as_ref().ok_or(Error::NoNodes)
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
