//! Running a handler as a Pingora service.
//!
//! Handlers answer for themselves rather than through Pingora's proxying. Its retries would close a
//! node's connection at each 404, and cannot send again a body of more than 64 KiB.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use pingora_core::apps::ServerApp;
use pingora_core::listeners::ListenerConfig;
use pingora_core::listeners::tls::Acceptor;
use pingora_core::protocols::l4::stream::{L4BufferSettings, Stream as TcpStream};
use pingora_core::protocols::{ALPN, Stream};
use pingora_core::server::{ListenFds, ShutdownWatch};
use pingora_core::services::Service as _;
use pingora_core::services::listening::Service;
use tokio::time::{sleep, timeout};

use super::close::{PendingInput, close};
use super::handler::{FrontEnd, Handler};
use super::in_flight::InFlight;
use super::limited_stream::{LimitedStream, StreamLimits};
use crate::config::Limits;

/// How long a proxy that is stopping waits for a TLS handshake.
const LAST_HANDSHAKE: Duration = Duration::from_secs(10);
/// How many connections past the limit get a 503. Any more are closed with no reply.
const MAX_REFUSED: usize = 256;
const REFUSAL_TIMEOUT: Duration = Duration::from_secs(1);

/// Takes each connection before Pingora's TLS and HTTP layers do, to count it and to bound it.
struct ConnectionHandler<H> {
    front_end: Arc<FrontEnd<H>>,
    tls: Option<Acceptor>,
}

#[async_trait]
impl<H: Handler> ServerApp for ConnectionHandler<H> {
    async fn process_new(
        self: &Arc<Self>,
        stream: Stream,
        shutdown: &ShutdownWatch,
    ) -> Option<Stream> {
        let limits = self.front_end.handler.limits();
        let counted = self.front_end.in_flight.connections.enter();
        match counted.place.saturating_sub(limits.connections as usize) {
            0 => self.serve(stream, &limits, shutdown, true).await,
            1..=MAX_REFUSED => {
                let refuse = Box::pin(self.serve(stream, &limits, shutdown, false));
                timeout(REFUSAL_TIMEOUT, refuse).await.ok()?
            }
            _ => None,
        };
        None
    }
}

impl<H: Handler> ConnectionHandler<H> {
    async fn serve(
        &self,
        mut stream: Stream,
        limits: &Limits,
        shutdown: &ShutdownWatch,
        is_admitted: bool,
    ) -> Option<()> {
        let front_end = &self.front_end;
        if let Some(tls) = &self.tls {
            let _busy = front_end.in_flight.self_closing.enter();
            let handshake = Box::pin(handshake(tls, stream, shutdown.clone()));
            stream = timeout(limits.client_timeout, handshake).await.ok()??;
        }
        let is_http2 = matches!(stream.selected_alpn_proto(), Some(ALPN::H2));
        let stream_limits = StreamLimits {
            head_bytes: limits.header_size.0 as usize,
            client_timeout: limits.client_timeout,
            idle_timeout: limits.idle_timeout,
        };
        let (stream, tracker) = LimitedStream::wrap(stream, stream_limits, is_http2);
        let progress = &tracker.progress;
        let _registered = front_end.in_flight.register(progress);
        let _busy = is_http2.then(|| front_end.in_flight.self_closing.enter());
        let pending = match (is_http2, is_admitted) {
            (false, true) => {
                front_end
                    .serve_http1(stream, &tracker, limits, shutdown)
                    .await
            }
            (false, false) => Box::pin(front_end.refuse_http1(stream, &tracker)).await,
            (true, true) => {
                Box::pin(front_end.serve_http2(stream, progress, limits, shutdown)).await;
                PendingInput::WindowUpdates
            }
            (true, false) => return None,
        };
        let stream = tracker.take_stream()?;
        Box::pin(close(stream, progress, pending, limits.client_timeout)).await;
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

/// Serves on sockets that are bound already, since Pingora panics on one that it cannot bind.
pub async fn serve<H: Handler>(
    handler: H,
    listeners: Vec<(String, Option<Acceptor>)>,
    sockets: ListenFds,
    in_flight: Arc<InFlight>,
    shutdown: ShutdownWatch,
) {
    let front_end = Arc::new(FrontEnd { handler, in_flight });
    let services = listeners.into_iter().map(|(address, tls)| {
        let front_end = Arc::clone(&front_end);
        let mut service = Service::new(address.clone(), ConnectionHandler { front_end, tls });
        service.add_listener(ListenerConfig::tcp(address).l4_buffer(L4BufferSettings::new(0, 0)));
        let (sockets, shutdown) = (Arc::clone(&sockets), shutdown.clone());
        async move { service.start_service(Some(sockets), shutdown, 1).await }
    });
    futures_util::future::join_all(services).await;
}
