//! Accepting the streams of an HTTP/2 connection, and deciding when it is idle.
//!
//! Pingora's own loop takes a connection for idle as soon as no handler runs, though the kernel
//! may still hold megabytes of replies.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::http::v2::server::{
    H2Accept, H2Options, HttpSession, default_h2_options, handshake,
};
use pingora_core::protocols::{Digest, Stream};
use pingora_core::server::ShutdownWatch;
use pingora_http::RequestHeader;
use tokio::time::{Instant, sleep, timeout};

use super::exchange::{Exchange, HTTP2_SLICE_BYTES};
use super::handler::{FrontEnd, Handler};
use super::progress::{CutShort, Progress};
use super::refusal::Refusal;
use crate::config::Limits;

const MAX_MALFORMED_STREAMS: usize = 32;
/// How long a client with no request in progress has to acknowledge a `GOAWAY`.
const GOAWAY_WAIT: Duration = Duration::from_secs(5);

impl<H: Handler> FrontEnd<H> {
    /// Serves streams until the connection ends.
    pub(super) async fn serve_http2(
        self: &Arc<Self>,
        stream: Stream,
        progress: &Arc<Progress>,
        limits: &Limits,
        shutdown: &ShutdownWatch,
    ) {
        let digest = Arc::new(Digest {
            ssl_digest: stream.get_ssl_digest(),
            socket_digest: stream.get_socket_digest(),
            ..Digest::default()
        });
        let handshake = handshake(stream, Some(options(limits)));
        let Ok(Ok(mut connection)) = timeout(limits.client_timeout, handshake).await else {
            return;
        };
        let mut shutdown = shutdown.clone();
        let mut stopping = pin!(async { drop(shutdown.wait_for(|&stop| stop).await) });
        // When a stream last ended. Each running stream holds a clone.
        let busy_at = Arc::new(Mutex::new(Instant::now()));
        let mut idle_timeout = limits.idle_timeout;
        let mut timer = pin!(sleep(idle_timeout.min(limits.client_timeout)));
        let (mut is_going_away, mut malformed) = (false, 0);
        let cause = loop {
            tokio::select! {
                biased;
                () = &mut stopping, if !is_going_away => {}
                accepted = HttpSession::from_h2_conn(&mut connection, Arc::clone(&digest)) => {
                    match accepted {
                        Ok(Some(H2Accept::Session(session))) => {
                            let (front_end, progress) = (Arc::clone(self), Arc::clone(progress));
                            let busy_at = Arc::clone(&busy_at);
                            tokio::spawn(async move {
                                front_end.serve_stream(session, &progress).await;
                                *busy_at.lock() = Instant::now();
                            });
                        }
                        Ok(Some(H2Accept::Rejected)) if malformed < MAX_MALFORMED_STREAMS => {
                            malformed += 1;
                        }
                        _ => break CutShort::ClientLeft,
                    }
                    continue;
                }
                () = &mut timer => {
                    let (activity, now) = (progress.sample(), Instant::now());
                    let quiet_since = match Arc::strong_count(&busy_at) {
                        1 => activity.moved_at.max(*busy_at.lock()),
                        _ => now,
                    };
                    let limit = if activity.has_backlog { limits.client_timeout } else { idle_timeout };
                    if now < quiet_since + limit {
                        let soonest = now + idle_timeout.min(limits.client_timeout);
                        timer.as_mut().reset(soonest.min(quiet_since + limit));
                        continue;
                    } else if activity.has_backlog {
                        break CutShort::ClientStalled;
                    } else if is_going_away {
                        break CutShort::ClientLeft;
                    }
                }
            }
            connection.graceful_shutdown();
            (is_going_away, idle_timeout) = (true, idle_timeout.min(GOAWAY_WAIT));
            *busy_at.lock() = Instant::now();
            timer.as_mut().reset(Instant::now() + idle_timeout);
        };
        // Before the connection is dropped, so that the bytes it discards do not count as sent.
        progress.end(cause);
    }

    async fn serve_stream(&self, session: HttpSession, progress: &Arc<Progress>) {
        let limits = self.handler.limits();
        let session = ServerSession::new_http2(session);
        let mut exchange = Exchange::new(session, progress, limits.client_timeout);
        // A stream counts as a connection, since it costs as much. Its handler runs to the end even
        // if the client resets it.
        let counted = self.in_flight.requests.enter();
        if counted.place > limits.connections as usize {
            // A refused upload that lingers must not prolong the overload.
            drop(counted);
            let refusal = Refusal::unavailable("the proxy is at its limit of requests");
            Box::pin(self.handler.refuse(&mut exchange, refusal)).await;
        } else if size_of_head(exchange.request()) > limits.header_size.0 as usize {
            let refusal = Refusal::head_too_large(limits.header_size);
            Box::pin(self.handler.refuse(&mut exchange, refusal)).await;
        } else {
            self.handler.handle(&mut exchange).await;
        }
        let _ = exchange.end().await;
    }
}

fn options(limits: &Limits) -> H2Options {
    let mut options = default_h2_options();
    options
        // Past this the library answers by itself, with a bare 431 that nothing logs.
        .max_header_list_size(2 * limits.header_size.0 as u32)
        .max_send_buffer_size(HTTP2_SLICE_BYTES)
        .initial_window_size(256 << 10)
        .initial_connection_window_size(1 << 20);
    options
}

/// About what it would take in HTTP/1.
fn size_of_head(request: &RequestHeader) -> usize {
    let lines = request.headers.iter();
    let lines = lines.map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len());
    request.raw_path().len() + lines.sum::<usize>()
}
