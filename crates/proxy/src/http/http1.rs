//! Reading the requests of an HTTP/1 connection, and refusing those that cannot be handled.

use std::time::{Duration, SystemTime};

use http::{StatusCode, Version, header};
use pingora_core::protocols::Stream;
use pingora_core::protocols::http::ServerSession;
use pingora_core::server::ShutdownWatch;
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::close::PendingInput;
use super::exchange::{Exchange, peer};
use super::handler::{FrontEnd, Handler};
use super::limited_stream::{HeadTracker, LimitedStream};
use super::refusal::Refusal;
use crate::config::Limits;

/// How long a connection past the limit has to name its `Origin`, before it is refused without.
const ORIGIN_WAIT: Duration = Duration::from_millis(250);

impl<H: Handler> FrontEnd<H> {
    /// Serves requests until the connection ends.
    pub(super) async fn serve_http1(
        &self,
        stream: Stream,
        tracker: &HeadTracker,
        limits: &Limits,
        shutdown: &ShutdownWatch,
    ) -> PendingInput {
        let mut session = ServerSession::new_http1(stream);
        let head_limit = limits.header_size.0 as usize;
        loop {
            // The `LimitedStream` applies the time-outs, so Pingora's own timers are off.
            session.set_read_timeout(None);
            session.set_keepalive(Some(0));
            session.set_pipelining_enabled(true);
            session.set_close_on_response_before_downstream_finish(false);
            tracker.begin_head();
            let result = session.read_request().await;
            let read = tracker.end_head();
            let refusal = match result {
                Ok(false) => return PendingInput::Nothing,
                Ok(true) if read > head_limit && session.to_h1_raw().len() > head_limit => {
                    Refusal::head_too_large(limits.header_size)
                }
                Ok(true) if lacks_host(&session) => Refusal::bad_request("the request has no Host"),
                Ok(true) if has_two_lengths(&session) => Refusal::bad_request(
                    "the request has both Transfer-Encoding and Content-Length",
                ),
                Ok(true) => {
                    let mut exchange =
                        Exchange::new(session, &tracker.progress, limits.client_timeout);
                    let _counted = self.in_flight.requests.enter();
                    if *shutdown.borrow() {
                        exchange.close_after();
                    }
                    self.handler.handle(&mut exchange).await;
                    match exchange.end().await {
                        Ok(next) => session = next,
                        Err(pending) => return pending,
                    }
                    continue;
                }
                Err(_) if read > head_limit => Refusal::head_too_large(limits.header_size),
                Err(_) if tracker.timed_out() => Refusal::new(
                    StatusCode::REQUEST_TIMEOUT,
                    "the request's head came too slowly",
                ),
                Err(_) => Refusal::bad_request("the request is not valid HTTP"),
            };
            Box::pin(self.refuse_unparsed(session, refusal)).await;
            return PendingInput::RestOfRequest;
        }
    }

    /// Answers a connection that is past the limit.
    pub(super) async fn refuse_http1(&self, stream: Stream, tracker: &HeadTracker) -> PendingInput {
        let mut session = ServerSession::new_http1(stream);
        tracker.begin_head();
        let _ = timeout(ORIGIN_WAIT, session.read_request()).await;
        tracker.end_head();
        let refusal = Refusal::unavailable("the proxy is at its limit of connections");
        self.refuse_unparsed(session, refusal).await;
        PendingInput::RestOfRequest
    }

    /// Refuses a request that Pingora may not have parsed, and so cannot answer.
    async fn refuse_unparsed(&self, session: ServerSession, refusal: Refusal) {
        let peer = peer(&session);
        let ServerSession::H1(session) = session else {
            return;
        };
        let mut stream = session.into_inner();
        let limited = (*stream).as_any().downcast_ref::<LimitedStream>();
        let origin = limited.and_then(|limited| origin_in(limited.start_of_head()));
        let (head, body) = self.handler.describe_unparsed(refusal);
        let status = head.status();
        let head = head
            .with_all(&self.handler.refused_unparsed(peer, status, origin))
            .with(header::DATE, httpdate::fmt_http_date(SystemTime::now()))
            .with(header::CONTENT_LENGTH, body.len())
            .with_static(header::CONNECTION, "close");
        let mut reply = format!("HTTP/1.1 {status}\r\n").into_bytes();
        head.finish().header_to_h1_wire(&mut reply);
        reply.extend_from_slice(b"\r\n");
        reply.extend_from_slice(body.as_bytes());
        if stream.write_all(&reply).await.is_ok() {
            let _ = stream.flush().await;
        }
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

/// The `Origin` of a head that may be malformed or incomplete.
fn origin_in(head: &[u8]) -> Option<&[u8]> {
    let lines = head.split_inclusive(|&byte| byte == b'\n');
    let mut lines = lines.take_while(|line| line.ends_with(b"\n") && *line != b"\r\n");
    lines.find_map(|line| {
        let (name, value) = line.split_at_checked(b"origin:".len())?;
        name.eq_ignore_ascii_case(b"origin:")
            .then(|| value.trim_ascii())
    })
}
