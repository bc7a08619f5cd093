//! Running a handler as a Pingora service.
//!
//! Handlers answer for themselves rather than through Pingora's proxying. Its retries would close a
//! node's connection at each 404, and cannot send again a body of more than 64 KiB.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use http::{StatusCode, Version, header};
use pingora_core::apps::{HttpServerApp, HttpServerOptions, ReusedHttpStream, ServerApp};
use pingora_core::listeners::ListenerConfig;
use pingora_core::listeners::tls::Acceptor;
use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::http::v2::server::{H2Options, default_h2_options};
use pingora_core::protocols::l4::stream::{L4BufferSettings, Stream as TcpStream};
use pingora_core::protocols::{ALPN, Stream};
use pingora_core::server::{ListenFds, ShutdownWatch};
use pingora_core::services::Service as _;
use pingora_core::services::listening::Service;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::exchange::{Exchange, LINGER, peer};
use super::load::Load;
use super::refusal::Refusal;
use super::wire::{Bounds, Meter, Wire};
use crate::config::Limits;

const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// Connections past the limit that are told so. Any more are closed unanswered.
const MAX_TURNED_AWAY: usize = 256;
const TURN_AWAY_TIMEOUT: Duration = Duration::from_secs(1);

pub trait Handler: Send + Sync + 'static {
    fn limits(&self) -> Limits;
    fn handle(&self, exchange: &mut Exchange) -> impl Future<Output = ()> + Send;
    /// Hears of a request that was refused before it could be handled.
    fn turned_away(&self, _peer: std::net::IpAddr, _status: StatusCode) {}
}

struct App<H> {
    handler: H,
    load: Arc<Load>,
    options: HttpServerOptions,
}

/// Takes each connection before Pingora's TLS and HTTP layers do, to count it and to bound it.
struct Door<H> {
    app: Arc<App<H>>,
    tls: Option<Acceptor>,
}

#[async_trait]
impl<H: Handler> ServerApp for Door<H> {
    async fn process_new(
        self: &Arc<Self>,
        mut stream: Stream,
        shutdown: &ShutdownWatch,
    ) -> Option<Stream> {
        let app = &self.app;
        let limits = app.handler.limits();
        let counted = app.load.connections.enter();
        let excess = counted.place.saturating_sub(limits.connections as usize);
        if excess > MAX_TURNED_AWAY {
            return None;
        }
        if let Some(tls) = &self.tls {
            let _busy = app.load.unfinished.enter();
            let tcp = stream.into_any().downcast::<TcpStream>().ok()?;
            let limit = if excess == 0 {
                HANDSHAKE_TIMEOUT
            } else {
                TURN_AWAY_TIMEOUT
            };
            let handshake = Box::pin(tls.tls_handshake(*tcp));
            stream = Box::new(
                timeout(limit.min(limits.client_timeout), handshake)
                    .await
                    .ok()?
                    .ok()?,
            );
        }
        let mut bounds = Bounds {
            head_bytes: limits.header_size.0 as usize,
            client_timeout: limits.client_timeout,
            idle_timeout: limits.idle_timeout,
        };
        if matches!(stream.selected_alpn_proto(), Some(ALPN::H2)) {
            // An HTTP/2 connection is always waiting to read. Each stream has its own timeouts.
            bounds.client_timeout += bounds.idle_timeout;
            if excess == 0 {
                let _busy = app.load.unfinished.enter();
                app.process_new(Wire::wrap(stream, bounds).0, shutdown)
                    .await;
            }
        } else if excess == 0 {
            app.converse(Wire::wrap(stream, bounds), &limits, shutdown)
                .await;
        } else {
            let refusal = Refusal::unavailable("the proxy is at its limit of connections");
            let _ = timeout(TURN_AWAY_TIMEOUT, Box::pin(turn_away(stream, refusal))).await;
        }
        None
    }
}

impl<H: Handler> App<H> {
    /// Serves HTTP/1 requests until the connection ends.
    async fn converse(
        &self,
        wire: (Stream, Arc<Meter>),
        limits: &Limits,
        shutdown: &ShutdownWatch,
    ) {
        let (stream, meter) = wire;
        let mut session = ServerSession::new_http1(stream);
        let head_limit = limits.header_size.0 as usize;
        loop {
            // The wire keeps time, so Pingora's own timers are off.
            session.set_read_timeout(None);
            session.set_keepalive(Some(0));
            session.set_pipelining_enabled(true);
            session.set_close_on_response_before_downstream_finish(false);
            meter.begin_head();
            let result = session.read_request().await;
            let read = meter.end_head();
            let too_large = || {
                let cause = format!("the request's head is larger than {}", limits.header_size);
                Refusal::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, cause)
            };
            let refusal = match result {
                Ok(false) => return,
                Ok(true) if read > head_limit && session.to_h1_raw().len() > head_limit => {
                    too_large()
                }
                Ok(true) if lacks_host(&session) => Refusal::bad_request("the request has no Host"),
                Ok(true) if has_two_lengths(&session) => Refusal::bad_request(
                    "the request has both Transfer-Encoding and Content-Length",
                ),
                Ok(true) => {
                    let mut exchange = Exchange::new(session, limits.client_timeout);
                    let _counted = self.load.requests.enter();
                    self.answer(&mut exchange, shutdown).await;
                    match exchange.end().await {
                        Ok(next) => session = next,
                        Err(Some(unread)) => return Box::pin(linger(unread)).await,
                        Err(None) => return,
                    }
                    continue;
                }
                Err(_) if read > head_limit => too_large(),
                Err(_) if meter.timed_out() => Refusal::new(
                    StatusCode::REQUEST_TIMEOUT,
                    "the request's head came too slowly",
                ),
                Err(_) => Refusal::bad_request("the request is not valid HTTP"),
            };
            self.handler.turned_away(peer(&session), refusal.status);
            if let ServerSession::H1(session) = session {
                Box::pin(turn_away(session.into_inner(), refusal)).await;
            }
            return;
        }
    }

    async fn answer(&self, exchange: &mut Exchange, shutdown: &ShutdownWatch) {
        if *shutdown.borrow() {
            exchange.close_after();
        }
        self.handler.handle(exchange).await;
    }
}

/// Pingora calls this for each stream of an HTTP/2 connection.
#[async_trait]
impl<H: Handler> HttpServerApp for App<H> {
    async fn process_new_http(
        self: &Arc<Self>,
        mut session: ServerSession,
        shutdown: &ShutdownWatch,
    ) -> Option<ReusedHttpStream> {
        let Limits {
            client_timeout,
            connections,
            ..
        } = self.handler.limits();
        session.set_write_timeout(Some(client_timeout));
        let mut exchange = Exchange::new(session, client_timeout);
        // A stream costs as much as a connection, and one that is reset still runs to its end.
        let counted = self.load.requests.enter();
        match counted.place <= connections as usize {
            true => self.answer(&mut exchange, shutdown).await,
            false => {
                // A refused upload that lingers must not prolong the overload.
                drop(counted);
                exchange
                    .refuse(Refusal::unavailable(
                        "the proxy is at its limit of requests",
                    ))
                    .await
            }
        }
        let _ = exchange.end().await;
        None
    }

    fn h2_options(&self) -> Option<H2Options> {
        let mut options = default_h2_options();
        options.max_header_list_size(self.handler.limits().header_size.0 as u32);
        options
            .initial_window_size(256 << 10)
            .initial_connection_window_size(1 << 20);
        Some(options)
    }

    fn server_options(&self) -> Option<&HttpServerOptions> {
        Some(&self.options)
    }
}

fn lacks_host(session: &ServerSession) -> bool {
    session.req_header().version == Version::HTTP_11 && session.get_header(header::HOST).is_none()
}

/// A front server might go by the other one. Pingora drops `Content-Length` from what it parsed.
fn has_two_lengths(session: &ServerSession) -> bool {
    session.get_header(header::TRANSFER_ENCODING).is_some() && {
        let name = b"\ncontent-length:";
        session
            .to_h1_raw()
            .windows(name.len())
            .any(|part| part.eq_ignore_ascii_case(name))
    }
}

/// Refuses a request that Pingora has not parsed, and so cannot answer.
async fn turn_away(mut stream: Stream, refusal: Refusal) {
    let extra = refusal
        .header
        .iter()
        .filter_map(|(name, value)| Some(format!("{name}: {}\r\n", value.to_str().ok()?)));
    let reply = format!(
        "HTTP/1.1 {}\r\nContent-Type: text/plain; charset=utf-8\r\nCache-Control: no-store\r\n\
         {}Content-Length: {}\r\nConnection: close\r\n\r\n{}\n",
        refusal.status,
        extra.collect::<String>(),
        refusal.cause.len() + 1,
        refusal.cause
    );
    if stream.write_all(reply.as_bytes()).await.is_ok() {
        linger(stream).await;
    }
}

async fn linger(mut stream: Stream) {
    let _ = timeout(LINGER, async {
        AsyncWriteExt::shutdown(&mut stream).await?;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    })
    .await;
}

/// Serves on sockets that are bound already, since Pingora panics on one that it cannot bind.
pub async fn serve<H: Handler>(
    handler: H,
    listeners: Vec<(String, Option<Acceptor>)>,
    sockets: ListenFds,
    load: Arc<Load>,
    shutdown: ShutdownWatch,
) {
    let mut options = HttpServerOptions::default();
    options.h2_idle_timeout = Some(handler.limits().idle_timeout);
    let app = Arc::new(App {
        handler,
        load,
        options,
    });
    let services = listeners.into_iter().map(|(address, tls)| {
        let app = Arc::clone(&app);
        let mut service = Service::new(address.clone(), Door { app, tls });
        service.add_listener(ListenerConfig::tcp(address).l4_buffer(L4BufferSettings::new(0, 0)));
        let (sockets, shutdown) = (Arc::clone(&sockets), shutdown.clone());
        async move { service.start_service(Some(sockets), shutdown, 1).await }
    });
    futures_util::future::join_all(services).await;
}
