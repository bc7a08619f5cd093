//! The body of an origin's reply, whose connection is used again once it has been read.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use pingora_core::connectors::http::Connector;
use pingora_core::protocols::http::client::HttpSession;
use pingora_core::upstreams::peer::HttpPeer;
use thumbring_cluster::Unavailable;

use super::IDLE_TIMEOUT;

pub struct OriginBody {
    /// `None` once it has ended.
    session: Option<HttpSession>,
    peer: HttpPeer,
    connector: Arc<Connector>,
    ready: Bytes,
    /// Where `ready` starts.
    offset: u64,
}

impl OriginBody {
    pub(super) fn new(session: HttpSession, peer: HttpPeer, connector: Arc<Connector>) -> Self {
        Self {
            session: Some(session),
            peer,
            connector,
            ready: Bytes::new(),
            offset: 0,
        }
    }

    /// As [`File::read`](crate::files::File::read). Ranges must come in order, and the bytes between them are dropped.
    pub async fn read(&mut self, range: Range<u64>) -> Result<Bytes, Unavailable> {
        loop {
            let skip = range
                .start
                .saturating_sub(self.offset)
                .min(self.ready.len() as u64);
            self.take(skip);
            if !self.ready.is_empty() {
                return Ok(self.take((range.end - range.start).min(self.ready.len() as u64)));
            }
            let Some(session) = &mut self.session else {
                return Ok(Bytes::new());
            };
            let chunk = session
                .read_response_body()
                .await
                .map_err(|_| Unavailable)?;
            let ended = chunk.is_none() || session.response_done();
            self.ready = chunk.unwrap_or_default();
            if let Some(session) = self.session.take_if(|_| ended) {
                self.connector
                    .release_http_session(session, &self.peer, Some(IDLE_TIMEOUT))
                    .await;
            }
        }
    }

    fn take(&mut self, length: u64) -> Bytes {
        self.offset += length;
        self.ready.split_to(length as usize)
    }
}
