//! The node's HTTP server: who may call, and which route answers.
//!
//! - `write`: uploads, deletes and confirmations
//! - `read`: reads of one key
//! - `files` and `link`: how those two are reached, over HTTP and in frames
//! - `batch`: reads of several keys, for proxies of the first release
//! - `calls`: the routes that take and return JSON. `storage` has those about segments
//! - `status`: what the node says about itself
//! - `message`: headers, bodies, and the status of each error

mod batch;
pub mod calls;
mod files;
mod link;
mod message;
pub mod read;
pub mod status;
mod storage;
pub mod write;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use http::header::{AUTHORIZATION, CONTENT_TYPE};
use http::{HeaderValue, Method, StatusCode};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use thumbring_config::Secret;
use thumbring_protocol::api::{FILES, header};
use thumbring_protocol::metrics;
use thumbring_protocol::net::{Listener, Stream};
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::error::Error;
use crate::kill_switch::KillSwitch;
use crate::membership::old_callers::{OldCallers, old_release_of};
use crate::metrics::{Metrics, Operation};
use crate::state::identity::Identity;
use calls::Calls;
use message::{Reply, Request, error_reply, find, next_chunk, reply, required, text};
use read::Reads;
use status::Status;
use write::Writes;

/// How long a connection may sit idle, or take over a request's head.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);
const WARN_EVERY: Duration = Duration::from_secs(60);

/// Set when a connection has asked to become a link.
type Upgrade = Mutex<Option<OnUpgrade>>;

pub struct Server {
    pub identity: Arc<Identity>,
    pub secret: Secret,
    pub old_callers: Arc<OldCallers>,
    pub reads: Arc<Reads>,
    pub writes: Arc<Writes>,
    pub calls: Arc<Calls>,
    pub status: Arc<Status>,
    pub metrics: Arc<Metrics>,
    pub kill_switch: KillSwitch,
}

impl Server {
    pub async fn run(self: Arc<Self>, mut listener: Box<dyn Listener>) {
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new())
            .header_read_timeout(IDLE_TIMEOUT)
            .auto_date_header(false)
            .max_buf_size(256 * 1024);
        // Connections end with this task, so that none goes on serving a directory that the node
        // has left.
        let (mut connections, mut warned_at) = (JoinSet::new(), None);
        loop {
            while connections.try_join_next().is_some() {}
            let stream = match listener.accept().await {
                Ok(stream) => stream,
                Err(error) => {
                    if warned_at.is_none_or(|at: Instant| at.elapsed() > WARN_EVERY) {
                        warned_at = Some(Instant::now());
                        tracing::warn!("cannot accept a connection: {error}");
                    }
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let (this, http) = (Arc::clone(&self), http.clone());
            let serve = move || this.serve(http, stream);
            connections.spawn(self.kill_switch.clone().run(serve));
        }
    }

    /// Serves one connection as HTTP, and then as a link if it is upgraded.
    async fn serve(self: Arc<Self>, http: http1::Builder, stream: Box<dyn Stream>) {
        let upgrade = Upgrade::default();
        let service = service_fn(|request| self.answer(request, &upgrade));
        let connection = http.serve_connection(TokioIo::new(stream), service);
        let _ = connection.with_upgrades().await;
        let upgrade = upgrade.lock().take();
        if let Some(upgrade) = upgrade {
            Box::pin(link::serve(&self, upgrade)).await;
        }
    }

    async fn answer(&self, mut request: Request, upgrade: &Upgrade) -> Result<Reply, Infallible> {
        if let Some(reply) = self.public_route(&request) {
            return Ok(reply);
        }
        let (began, operation) = (Instant::now(), Operation::of(&request));
        let reply = match self.reject_stranger(&request) {
            Some(reply) => reply,
            None => match self.route(&mut request, upgrade).await {
                Ok(reply) => reply,
                Err(error) => {
                    // The caller reads the reply only after sending all of the body.
                    while let Ok(Some(_)) = next_chunk(request.body_mut()).await {}
                    error_reply(&error)
                }
            },
        };
        let (status, took) = (reply.status(), began.elapsed());
        self.metrics.requests.served(operation, status, took);
        Ok(reply)
    }

    /// The routes that need no secret.
    fn public_route(&self, request: &Request) -> Option<Reply> {
        Some(match request.uri().path() {
            "/healthz" => text(StatusCode::OK, "ok"),
            "/readyz" => match self.status.why_not_ready() {
                Some(reason) => text(StatusCode::SERVICE_UNAVAILABLE, reason),
                None => text(StatusCode::OK, "ready"),
            },
            "/metrics" => {
                let mut reply = reply(StatusCode::OK, self.status.registry.render().into());
                let format = HeaderValue::from_static(metrics::CONTENT_TYPE);
                reply.headers_mut().insert(CONTENT_TYPE, format);
                reply
            }
            _ => return None,
        })
    }

    /// The reply to a caller that lacks the secret, is too old, or means to reach another node.
    fn reject_stranger(&self, request: &Request) -> Option<Reply> {
        let credentials = request.headers().get(AUTHORIZATION);
        if !credentials.is_some_and(|value| self.secret.authorizes(value.as_bytes())) {
            let message = "the cluster secret is missing or wrong, so it may be of another cluster";
            return Some(text(StatusCode::UNAUTHORIZED, message));
        }
        if let Some(why) = self.old_callers.refusal(request) {
            // With this status, every release counts the node as down, and shows the reason.
            return Some(text(StatusCode::MISDIRECTED_REQUEST, &why));
        }
        let (cluster, id) = (&*self.identity.cluster, self.identity.id.as_str());
        let meant = find(request.headers(), header::NODE)?.to_str().ok()?;
        let message = match meant.split_once('/') {
            Some(meant) if meant == (cluster, id) => return None,
            Some((meant, _)) if meant == cluster => format!("that address belongs to node {id}"),
            _ => format!("that address belongs to node {id} of another cluster, {cluster}"),
        };
        Some(text(StatusCode::MISDIRECTED_REQUEST, &message))
    }

    async fn route(&self, request: &mut Request, upgrade: &Upgrade) -> Result<Reply, Error> {
        if request.uri().path() == thumbring_protocol::link::PATH {
            let (reply, accepted) = link::accept(request)?;
            *upgrade.lock() = Some(accepted);
            return Ok(reply);
        }
        let epoch = required(request.headers(), header::EPOCH)?;
        if request.uri().path() == thumbring_protocol::batch::PATH {
            return batch::get(&self.reads, epoch, request.headers());
        }
        let Some(key) = request.uri().path().strip_prefix(FILES) else {
            return Box::pin(self.calls.answer(epoch, request)).await;
        };
        let key = key
            .parse()
            .map_err(|error| Error::BadRequest(format!("{error}")))?;
        // The rarer, larger futures are boxed so that a read does not pay to move them.
        match *request.method() {
            Method::GET => files::get(&self.reads, epoch, key, request.headers()).await,
            Method::HEAD => {
                let is_from_old_proxy = old_release_of(request).is_some();
                Box::pin(files::head(&self.reads, epoch, key, is_from_old_proxy)).await
            }
            Method::PUT => Box::pin(files::put(&self.writes, epoch, key, request)).await,
            Method::POST => {
                Box::pin(files::confirm(&self.writes, epoch, key, request.headers())).await
            }
            _ => Err(Error::BadRequest("no such method".into())),
        }
    }
}
