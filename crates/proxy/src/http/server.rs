//! Running a handler as a Pingora service.
//!
//! Handlers answer for themselves rather than through Pingora's proxying. Its retries would close a
//! node's connection at each 404, and cannot send again a body of more than 64 KiB.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use http::{HeaderName, HeaderValue, StatusCode};
use pingora_core::apps::ServerApp;
use pingora_core::listeners::ListenerConfig;
use pingora_core::listeners::tls::Acceptor;
use pingora_core::protocols::l4::stream::{L4BufferSettings, Stream as TcpStream};
use pingora_core::protocols::{ALPN, Stream};
use pingora_core::server::{ListenFds, ShutdownWatch};
use pingora_core::services::Service as _;
use pingora_core::services::listening::Service;
use tokio::time::{sleep, timeout};

use super::close::{Expected, close};
use super::exchange::Exchange;
use super::load::Load;
use super::refusal::Refusal;
use super::wire::{Bounds, Wire};
use crate::config::Limits;

/// How long a proxy that is stopping waits for a TLS handshake.
const LAST_HANDSHAKE: Duration = Duration::from_secs(10);
/// Connections past the limit that are told so. Any more are closed unanswered.
const MAX_TURNED_AWAY: usize = 256;
const TURN_AWAY_TIMEOUT: Duration = Duration::from_secs(1);

pub trait Handler: Send + Sync + 'static {
    fn limits(&self) -> Limits;
    fn handle(&self, exchange: &mut Exchange) -> impl Future<Output = ()> + Send;

    /// Answers a request that is past a limit of the listener.
    fn refuse(&self, exchange: &mut Exchange, refusal: Refusal) -> impl Future<Output = ()> + Send {
        exchange.refuse(refusal)
    }

    /// Hears of a request that is refused with its head unread or malformed, but for perhaps its
    /// `Origin`. Returns headers for the refusal.
    fn turned_away(
        &self,
        _peer: IpAddr,
        _status: StatusCode,
        _origin: Option<&[u8]>,
    ) -> Vec<(HeaderName, HeaderValue)> {
        Vec::new()
    }
}

pub(super) struct App<H> {
    pub handler: H,
    pub load: Arc<Load>,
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
        stream: Stream,
        shutdown: &ShutdownWatch,
    ) -> Option<Stream> {
        let limits = self.app.handler.limits();
        let counted = self.app.load.connections.enter();
        match counted.place.saturating_sub(limits.connections as usize) {
            0 => self.serve(stream, &limits, shutdown, true).await,
            1..=MAX_TURNED_AWAY => {
                let refuse = Box::pin(self.serve(stream, &limits, shutdown, false));
                timeout(TURN_AWAY_TIMEOUT, refuse).await.ok()?
            }
            _ => None,
        };
        None
    }
}

impl<H: Handler> Door<H> {
    async fn serve(
        &self,
        mut stream: Stream,
        limits: &Limits,
        shutdown: &ShutdownWatch,
        is_admitted: bool,
    ) -> Option<()> {
        let app = &self.app;
        if let Some(tls) = &self.tls {
            let _busy = app.load.unfinished.enter();
            let handshake = Box::pin(handshake(tls, stream, shutdown.clone()));
            stream = timeout(limits.client_timeout, handshake).await.ok()??;
        }
        let is_http2 = matches!(stream.selected_alpn_proto(), Some(ALPN::H2));
        let bounds = Bounds {
            head_bytes: limits.header_size.0 as usize,
            client_timeout: limits.client_timeout,
            idle_timeout: limits.idle_timeout,
        };
        let (stream, meter) = Wire::wrap(stream, bounds, is_http2);
        let progress = &meter.progress;
        let _watched = app.load.watch(progress);
        let _busy = is_http2.then(|| app.load.unfinished.enter());
        let expected = match (is_http2, is_admitted) {
            (false, true) => app.serve_http1(stream, &meter, limits, shutdown).await,
            (false, false) => Box::pin(app.refuse_http1(stream, &meter)).await,
            (true, true) => {
                Box::pin(app.serve_http2(stream, progress, limits, shutdown)).await;
                Expected::WindowUpdates
            }
            (true, false) => return None,
        };
        let stream = meter.take_stream()?;
        Box::pin(close(stream, progress, expected, limits.client_timeout)).await;
        Some(())
    }
}

async fn handshake(tls: &Acceptor, stream: Stream, mut shutdown: ShutdownWatch) -> Option<Stream> {
    let tcp = stream.into_any().downcast::<TcpStream>().ok()?;
    let too_late = async {
        drop(shutdown.wait_for(|&stop| stop).await);
        sleep(LAST_HANDSHAKE).await;
    };
    tokio::select! {
        stream = tls.tls_handshake(*tcp) => Some(Box::new(stream.ok()?)),
        () = too_late => None,
    }
}

pub(super) fn head_too_large(limits: &Limits) -> Refusal {
    let cause = format!("the request's head is larger than {}", limits.header_size);
    Refusal::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, cause)
}

/// Serves on sockets that are bound already, since Pingora panics on one that it cannot bind.
pub async fn serve<H: Handler>(
    handler: H,
    listeners: Vec<(String, Option<Acceptor>)>,
    sockets: ListenFds,
    load: Arc<Load>,
    shutdown: ShutdownWatch,
) {
    let app = Arc::new(App { handler, load });
    let services = listeners.into_iter().map(|(address, tls)| {
        let app = Arc::clone(&app);
        let mut service = Service::new(address.clone(), Door { app, tls });
        service.add_listener(ListenerConfig::tcp(address).l4_buffer(L4BufferSettings::new(0, 0)));
        let (sockets, shutdown) = (Arc::clone(&sockets), shutdown.clone());
        async move { service.start_service(Some(sockets), shutdown, 1).await }
    });
    futures_util::future::join_all(services).await;
}
