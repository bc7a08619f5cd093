//! Counting and logging the replies that did not reach their end. Their status says nothing of it.

use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::access_log::RequestInfo;
use crate::http::exchange::Exchange;
use crate::http::progress::CutShort;
use crate::metrics::METRICS;

/// For each cause. Clients decide how many there are, so past this they are only counted.
const LINES_A_SECOND: u32 = 20;

/// For each cause, when its current second began and how many lines it has had since.
#[derive(Default)]
pub struct Reporter(Mutex<[Option<(Instant, u32)>; CutShort::ALL.len()]>);

impl Reporter {
    pub fn report(&self, exchange: &Exchange, info: &RequestInfo<'_>, cause: CutShort) {
        METRICS.requests.cut_short(cause);
        if !self.may_log(cause) {
            return;
        }
        let why = match cause {
            CutShort::ClientLeft => "the client left",
            CutShort::ClientStalled => "the client read nothing for limits.client_timeout",
            CutShort::SourceFailed => "the rest of the file could not be read",
            CutShort::Shutdown => "the proxy is stopping",
        };
        // The query is left out, since it may hold a signature.
        tracing::info!(
            "the reply to {} for {} was cut short after {} bytes: {why} (request {})",
            info.client,
            exchange.target().0.escape_ascii(),
            exchange.bytes_sent(),
            info.id.escape_ascii(),
        );
    }

    fn may_log(&self, cause: CutShort) -> bool {
        let second = &mut self.0.lock()[cause as usize];
        second.take_if(|(began, _)| began.elapsed() >= Duration::from_secs(1));
        let (_, lines) = second.get_or_insert((Instant::now(), 0));
        *lines += 1;
        *lines <= LINES_A_SECOND
    }
}
