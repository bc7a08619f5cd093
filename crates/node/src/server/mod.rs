//! The node's HTTP server: who may call, which route, and what status an error gets.

mod batch;
mod calls;
mod files;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::Bytes;
use http::header::{AUTHORIZATION, CONTENT_LENGTH, CONTENT_TYPE};
use http::{HeaderMap, HeaderValue, Method, StatusCode};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Either, Full};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use thumbring_protocol::api::{FILES, header};
use thumbring_protocol::metrics;
use tokio::net::TcpListener;
use tokio::task::JoinSet;

use crate::error::Error;
use crate::metrics::{METRICS, Operation};
use crate::node::Node;

/// How long a connection may sit idle, or take over a request's head.
const IDLE_TIMEOUT: Duration = Duration::from_secs(120);
/// How long a request's body may stall.
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
const COMPLAIN_EVERY: Duration = Duration::from_secs(60);

type Request = http::Request<Incoming>;
type Reply = http::Response<Either<Full<Bytes>, UnsyncBoxBody<Bytes, Error>>>;

pub async fn serve(node: Arc<Node>, listener: TcpListener) {
    let mut http = http1::Builder::new();
    http.timer(TokioTimer::new())
        .header_read_timeout(IDLE_TIMEOUT)
        .auto_date_header(false)
        .max_buf_size(256 * 1024);
    // They end with this task, so that none goes on serving a directory that the node has left.
    let (mut connections, mut complained) = (JoinSet::new(), None);
    loop {
        while connections.try_join_next().is_some() {}
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                if complained.is_none_or(|at: Instant| at.elapsed() > COMPLAIN_EVERY) {
                    complained = Some(Instant::now());
                    tracing::warn!("cannot accept a connection: {error}");
                }
                tokio::time::sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let _ = stream.set_nodelay(true);
        let node = Arc::clone(&node);
        let service = service_fn(move |request| answer(Arc::clone(&node), request));
        connections.spawn(http.serve_connection(TokioIo::new(stream), service));
    }
}

async fn answer(node: Arc<Node>, mut request: Request) -> Result<Reply, Infallible> {
    if let Some(reply) = open_route(&node, &request) {
        return Ok(reply);
    }
    let (began, operation) = (Instant::now(), Operation::of(&request));
    let reply = match turn_away(&node, &request) {
        Some(reply) => reply,
        None => match route(&node, &mut request).await {
            Ok(reply) => reply,
            Err(error) => {
                // The caller reads the reply only after sending all of the body.
                while let Ok(Some(_)) = next_chunk(request.body_mut()).await {}
                refuse(&error)
            }
        },
    };
    let took = began.elapsed();
    METRICS.requests.served(operation, reply.status(), took);
    Ok(reply)
}

fn open_route(node: &Node, request: &Request) -> Option<Reply> {
    Some(match request.uri().path() {
        "/healthz" => text(StatusCode::OK, "ok"),
        "/readyz" if node.ring.view().is_none() => {
            text(StatusCode::SERVICE_UNAVAILABLE, "waiting for a ring")
        }
        "/readyz" if node.rounds.is_behind() => {
            text(StatusCode::SERVICE_UNAVAILABLE, "catching up")
        }
        "/readyz" => text(StatusCode::OK, "ready"),
        "/metrics" => {
            let mut reply = reply(StatusCode::OK, metrics::render().into());
            let format = HeaderValue::from_static(metrics::CONTENT_TYPE);
            reply.headers_mut().insert(CONTENT_TYPE, format);
            reply
        }
        _ => return None,
    })
}

fn turn_away(node: &Node, request: &Request) -> Option<Reply> {
    let credentials = request.headers().get(AUTHORIZATION);
    if !credentials.is_some_and(|value| node.config.secret.authorizes(value.as_bytes())) {
        let message = "the cluster secret is missing or wrong, so it may be of another cluster";
        return Some(text(StatusCode::UNAUTHORIZED, message));
    }
    let (cluster, id) = (&*node.config.cluster, node.id.as_str());
    let meant = find(request.headers(), header::NODE)?.to_str().ok()?;
    let message = match meant.split_once('/') {
        Some(meant) if meant == (cluster, id) => return None,
        Some((meant, _)) if meant == cluster => format!("that address belongs to node {id}"),
        _ => format!("that address belongs to node {id} of another cluster, {cluster}"),
    };
    Some(text(StatusCode::MISDIRECTED_REQUEST, &message))
}

async fn route(node: &Arc<Node>, request: &mut Request) -> Result<Reply, Error> {
    let epoch = required(request.headers(), header::EPOCH)?;
    if request.uri().path() == thumbring_protocol::batch::PATH {
        return batch::get(node, epoch, request.headers());
    }
    let Some(key) = request.uri().path().strip_prefix(FILES) else {
        return Box::pin(calls::answer(node, epoch, request)).await;
    };
    let key = key
        .parse()
        .map_err(|error| Error::BadRequest(format!("{error}")))?;
    // The rarer, larger futures are boxed so that a read does not pay to move them.
    match *request.method() {
        Method::GET => files::get(node, epoch, key, request.headers()).await,
        Method::HEAD => Box::pin(files::head(node, epoch, key)).await,
        Method::PUT => Box::pin(files::put(node, epoch, key, request)).await,
        Method::POST => Box::pin(files::confirm(node, epoch, key, request.headers())).await,
        _ => Err(Error::BadRequest("no such method".into())),
    }
}

fn refuse(error: &Error) -> Reply {
    use thumbring_store::Error::{Full, Mismatch};
    let status = match error {
        Error::Epoch(_) => StatusCode::CONFLICT,
        Error::Disk(Full) => StatusCode::INSUFFICIENT_STORAGE,
        Error::Disk(Mismatch) | Error::BadRequest(_) | Error::NotOwner => StatusCode::BAD_REQUEST,
        Error::Disk(_) => {
            tracing::error!("{error}");
            StatusCode::INTERNAL_SERVER_ERROR
        }
        Error::Peer(..) | Error::SourceLacks | Error::SourceUnsure | Error::SourceForgot => {
            StatusCode::BAD_GATEWAY
        }
        Error::Indexing | Error::Stalled | Error::Outdated => StatusCode::SERVICE_UNAVAILABLE,
    };
    let mut reply = text(status, &error.to_string());
    if let Error::Epoch(epoch) = error {
        reply.headers_mut().insert(header::EPOCH, (*epoch).into());
    }
    reply
}

fn reply(status: StatusCode, body: Bytes) -> Reply {
    let length = body.len().into();
    let mut reply = Reply::new(Either::Left(Full::new(body)));
    *reply.status_mut() = status;
    reply.headers_mut().insert(CONTENT_LENGTH, length);
    reply
}

fn text(status: StatusCode, line: &str) -> Reply {
    let mut reply = reply(status, format!("{line}\n").into());
    let plain = HeaderValue::from_static("text/plain; charset=utf-8");
    reply.headers_mut().insert(CONTENT_TYPE, plain);
    reply
}

fn optional<T: std::str::FromStr>(headers: &HeaderMap, name: &str) -> Result<Option<T>, Error> {
    let parse = |value: &HeaderValue| {
        let parsed = value.to_str().ok().and_then(|text| text.parse().ok());
        parsed.ok_or_else(|| Error::BadRequest(format!("{name} is malformed")))
    };
    find(headers, name).map(parse).transpose()
}

/// Among so few headers, this is quicker than checking and hashing the name.
fn find<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a HeaderValue> {
    let found = headers.iter().find(|(each, _)| each.as_str() == name);
    found.map(|(_, value)| value)
}

fn required<T: std::str::FromStr>(headers: &HeaderMap, name: &str) -> Result<T, Error> {
    optional(headers, name)?.ok_or_else(|| Error::BadRequest(format!("{name} is missing")))
}

async fn next_chunk(body: &mut Incoming) -> Result<Option<Bytes>, Error> {
    match tokio::time::timeout(BODY_TIMEOUT, body.frame()).await {
        Ok(None) => Ok(None),
        Ok(Some(Ok(frame))) => Ok(Some(frame.into_data().unwrap_or_default())),
        Ok(Some(Err(_))) | Err(_) => Err(Error::BadRequest("the body was cut short".into())),
    }
}
