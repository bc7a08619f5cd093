//! A second front end: the few routes that tests need, on hyper and with no Pingora.
//!
//! It only parses requests and writes replies. `Objects` and `Cluster` make every decision. Tests
//! of how the real listeners word their replies need a real proxy.

use std::convert::Infallible;
use std::fmt::Display;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use http::request::Parts;
use http::{Method, Request, Response, header};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use serde::Serialize;
use thumbring_cluster::{AdminError, Cluster};
use thumbring_config::{Secret, Setting, Source};
use thumbring_objects::{Attributes, Conditions, Credentials, Error, Objects, Right, Spooled};
use thumbring_protocol::admin::Pace;
use thumbring_protocol::config::read_layout;
use thumbring_protocol::{Host, query};
use thumbring_ring::{ChangeError, Key, NodeId};
use tokio::task::JoinSet;

type Reply = Response<Full<Bytes>>;

pub(super) struct FrontEnd {
    pub host: Host,
    pub cluster: Arc<Cluster>,
    pub objects: Arc<Objects>,
    pub admin_token: Secret,
}

impl FrontEnd {
    /// Never returns. Dropping the future closes the listeners and their connections.
    pub async fn serve(self, public: SocketAddr, admin: SocketAddr) {
        let listen = |address: SocketAddr| self.host.network.listen(&address.to_string());
        let mut public = listen(public).expect("a free address");
        let mut admin = listen(admin).expect("a free address");
        let (front_end, mut connections) = (Arc::new(self), JoinSet::new());
        loop {
            let (stream, is_admin) = tokio::select! {
                stream = public.accept() => (stream, false),
                stream = admin.accept() => (stream, true),
                Some(_) = connections.join_next() => continue,
            };
            let front_end = Arc::clone(&front_end);
            let service = service_fn(move |it| Arc::clone(&front_end).answer(it, is_admin));
            let stream = TokioIo::new(stream.expect("a connection"));
            connections.spawn(http1::Builder::new().serve_connection(stream, service));
        }
    }

    async fn answer(
        self: Arc<Self>,
        request: Request<Incoming>,
        is_admin: bool,
    ) -> Result<Reply, Infallible> {
        let (head, body) = request.into_parts();
        let Ok(body) = body.collect().await.map(|body| body.to_bytes()) else {
            return Ok(text(400, "the body was cut short"));
        };
        Ok(match is_admin {
            true => self.admin(&head, &body).await.unwrap_or_else(admin_refusal),
            false => self.object(&head, body).await.unwrap_or_else(refusal),
        })
    }

    async fn object(&self, head: &Parts, body: Bytes) -> Result<Reply, Error> {
        let (key, objects) = (key(head.uri.path()), &self.objects);
        let access = &objects.settings().access;
        if head.method == Method::GET {
            access.check_read(&key, || credentials(head))?;
            return Ok(match objects.get(&key, Some(0..u64::MAX)).await?.object {
                Some(mut object) => Response::new(object.read_whole().await?.into()),
                None => text(404, "no such object"),
            });
        }
        let writer = access.identify_writer(&key, credentials(head))?;
        let right = match head.method {
            Method::DELETE => Right::Delete,
            _ => Right::Write,
        };
        objects.check_plain_write(&writer, right, &key).await?;
        let conditions = Conditions::of(&head.headers);
        let (status, copies) = match head.method {
            Method::PUT => {
                let mut attributes = Attributes::default();
                attributes.lifetime = head.headers.get("thumbring-expires-in").map(|given| {
                    Duration::parse(given.to_str().expect("ASCII")).expect("a duration")
                });
                let body = Spooled::from(body);
                let stored = objects.put(&key, &body, attributes, conditions).await?;
                (if stored.replaced { 204 } else { 201 }, stored.copies)
            }
            Method::DELETE => {
                let deleted = objects.delete(&key, conditions).await?;
                (if deleted.existed { 204 } else { 404 }, deleted.copies)
            }
            _ => panic!("{} needs a real proxy", head.method),
        };
        let reply = Response::builder().status(status);
        let reply = reply.header("thumbring-copies", copies);
        Ok(reply.body(Full::default()).expect("a valid reply"))
    }

    async fn admin(&self, head: &Parts, body: &[u8]) -> Result<Reply, AdminError> {
        let (path, cluster) = (head.uri.path(), &self.cluster);
        let allowed = credentials(head).check_token("admin", [&self.admin_token]);
        Ok(match (head.method.as_str(), path, allowed) {
            ("GET", "/healthz", _) => text(200, "ok"),
            ("GET", "/metrics", _) => Response::new(self.host.metrics.render().into()),
            (_, _, Err(error)) => refusal(error),
            ("GET", "/status", _) => json(200, &cluster.status().await?),
            ("GET", "/ring", _) => json(200, &cluster.ring()?),
            ("PUT", "/ring", _) => self.change_ring(head, body).await?,
            ("POST", "/ring/abort", _) => json(202, &cluster.abort_ring_change().await?),
            ("POST", "/ring/upgrade", _) => {
                let upgrade = cluster.upgrade().await?;
                json(
                    if upgrade.waiting_for.is_empty() {
                        200
                    } else {
                        202
                    },
                    &upgrade,
                )
            }
            ("PUT", "/ring/pace", _) => {
                let pace: Pace = serde_json::from_slice(body).expect("a pace");
                json(200, &cluster.set_pace(pace.files_per_second).await?)
            }
            (method, _, _) => match path.strip_prefix("/locate") {
                Some(path) => json(200, &cluster.locate(&key(path)).await?),
                None => panic!("{method} {path} needs a real proxy"),
            },
        })
    }

    async fn change_ring(&self, head: &Parts, body: &[u8]) -> Result<Reply, AdminError> {
        let given = head.uri.query().unwrap_or_default().as_bytes();
        let lost: Vec<NodeId> = query::values(given, "lost")
            .map(|id| query::decode_lossy(id).parse().expect("a node's id"))
            .collect();
        let layout = (!body.is_empty()).then(|| {
            let layout = Source::received("body", body).and_then(|body| read_layout(&body));
            layout.expect("a valid ring")
        });
        let change = self.cluster.change_ring(layout, &lost).await?;
        Ok(json(if change.has_begun { 202 } else { 200 }, &change.ring))
    }
}

fn key(path: &str) -> Key {
    Key::from_path(path.as_bytes()).expect("a valid key")
}

fn credentials(head: &Parts) -> Credentials<'_> {
    let authorization = head.headers.get(header::AUTHORIZATION);
    Credentials::new(authorization.map(|value| value.as_bytes()))
}

fn refusal(error: Error) -> Reply {
    let status = match error {
        Error::Unauthenticated(_) | Error::AccessDenied(_) => 401,
        Error::PreconditionFailed(_) => 412,
        Error::Unavailable(_) | Error::NotStored(_) => 503,
        _ => 500,
    };
    text(status, error)
}

fn admin_refusal(error: AdminError) -> Reply {
    let status = match error {
        AdminError::Superseded
        | AdminError::NeedsUpgrade(_)
        | AdminError::CannotUpgrade(_)
        | AdminError::Change(ChangeError::Busy(_) | ChangeError::NothingToAbort) => 409,
        AdminError::Change(_) | AdminError::Rejected(_) => 400,
        _ => 503,
    };
    text(status, error)
}

fn text(status: u16, message: impl Display) -> Reply {
    let reply = Response::builder().status(status);
    let reply = reply.header(header::CONTENT_TYPE, "text/plain");
    reply.body(message.to_string().into()).expect("a reply")
}

fn json(status: u16, value: &impl Serialize) -> Reply {
    text(status, serde_json::to_string(value).expect("JSON"))
}
