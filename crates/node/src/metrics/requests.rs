//! The requests of proxies and other nodes, counted and timed.

use std::time::Duration;

use http::{Method, Request, StatusCode};
use prometheus::Histogram;
use thumbring_protocol::api::FILES;
use thumbring_protocol::batch;
use thumbring_protocol::metrics::{Kind, Registry, StatusCounts};

/// In the order of [`Operation`].
const OPERATIONS: [Kind; 4] = [
    ("read", &[200, 404, 409, 410, 500]),
    ("write", &[200, 409, 500, 503, 507]),
    ("confirm", &[200, 409, 500, 502, 503, 507]),
    ("call", &[101, 200, 401, 409, 421, 500, 503]),
];

#[derive(Debug, Clone, Copy)]
pub enum Operation {
    Read,
    Write,
    Confirm,
    /// A probe, or a step of anti-entropy or of a ring change.
    Call,
}

impl Operation {
    pub fn of<B>(request: &Request<B>) -> Self {
        let path = request.uri().path();
        match *request.method() {
            _ if path == batch::PATH => Self::Read,
            _ if !path.starts_with(FILES) => Self::Call,
            Method::PUT => Self::Write,
            Method::POST => Self::Confirm,
            _ => Self::Read,
        }
    }
}

pub struct Requests {
    counts: StatusCounts,
    durations: [Histogram; OPERATIONS.len()],
}

impl Requests {
    pub(super) fn declare(registry: &Registry) -> Self {
        let durations = registry.durations(
            "thumbring_node_request_duration_seconds",
            "Time from a request's head to the start of its reply",
            &["operation"],
        );
        let name = "thumbring_node_requests_total";
        let help = "Requests from proxies and other nodes";
        Self {
            counts: StatusCounts::declare(registry, name, help, "operation", &OPERATIONS),
            durations: OPERATIONS.map(|(operation, _)| durations.with_label_values(&[operation])),
        }
    }

    pub fn served(&self, operation: Operation, status: StatusCode, took: Duration) {
        self.durations[operation as usize].observe(took.as_secs_f64());
        self.counts.count(operation as usize, status);
    }
}
