//! The public listener's requests, counted and timed.

use std::time::Duration;

use http::{Method, StatusCode};
use prometheus::{Histogram, IntCounter};
use thumbring_protocol::metrics::{Kind, StatusCounts, counters, durations};

use crate::http::progress::CutShort;

const READS: &[u16] = &[200, 206, 304, 404, 429, 500, 502, 503, 504];
const METHODS: [Kind; 6] = [
    ("GET", READS),
    ("HEAD", READS),
    ("PUT", &[201, 204, 401, 413, 429, 500, 502, 503, 504, 507]),
    ("DELETE", &[204, 401, 404, 429, 500, 502, 503, 504, 507]),
    ("POST", &[201, 401, 413, 429, 500, 502, 503, 504, 507]),
    ("other", &[400, 503]),
];
const OTHER_METHOD: usize = METHODS.len() - 1;

/// By operation and cache result. A read that is refused never reaches the cache.
const TIMED: [(&str, &str); 5] = [
    ("read", "hit"),
    ("read", "miss"),
    ("read", "none"),
    ("write", "none"),
    ("other", "none"),
];
/// A histogram is a score of series, which is too many to keep for each status.
const CLASSES: [&str; 4] = ["2xx", "3xx", "4xx", "5xx"];

pub struct Requests {
    counts: StatusCounts,
    durations: [[Histogram; CLASSES.len()]; TIMED.len()],
    cut_short: [IntCounter; CutShort::ALL.len()],
}

impl Requests {
    pub(super) fn declare() -> Self {
        let durations = durations(
            "thumbring_proxy_request_duration_seconds",
            "Time from a public request's head to the end of its reply",
            &["operation", "cache", "status_class"],
        );
        let cut_short = counters(
            "thumbring_proxy_replies_cut_short_total",
            "Replies that did not reach their end",
            &["cause"],
        );
        let name = "thumbring_proxy_requests_total";
        Self {
            cut_short: CutShort::ALL.map(|cause| cut_short.with_label_values(&[cause.label()])),
            counts: StatusCounts::new(name, "Public requests", "method", &METHODS),
            durations: TIMED.map(|(operation, cache)| {
                CLASSES.map(|class| durations.with_label_values(&[operation, cache, class]))
            }),
        }
    }

    pub fn cut_short(&self, cause: CutShort) {
        self.cut_short[cause as usize].inc();
    }

    /// A request that was refused before its head could be read.
    pub fn refused_unparsed(&self, status: StatusCode) {
        self.counts.count(OTHER_METHOD, status);
    }

    /// `cache` is the reply's `X-Cache`.
    pub fn served(&self, method: &Method, cache: Option<&str>, status: StatusCode, took: Duration) {
        let read = match cache {
            Some("HIT") => 0,
            Some(_) => 1,
            None => 2,
        };
        // Places in `METHODS` and in `TIMED`.
        let (counted, timed) = match *method {
            Method::GET => (0, read),
            Method::HEAD => (1, read),
            Method::PUT => (2, 3),
            Method::DELETE => (3, 3),
            Method::POST => (4, 3),
            _ => (OTHER_METHOD, 4),
        };
        let class = usize::from(status.as_u16() / 100).clamp(2, 5) - 2;
        self.durations[timed][class].observe(took.as_secs_f64());
        self.counts.count(counted, status);
    }
}
