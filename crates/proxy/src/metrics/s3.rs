//! The S3 listener's requests, counted and timed. No label holds a bucket, a key or a credential.

use std::time::Duration;

use http::StatusCode;
use prometheus::{Histogram, IntCounter, IntCounterVec};
use thumbring_protocol::metrics::{counters, durations};
use thumbring_s3::{Code, Operation};

/// A histogram is a score of series, which is too many to keep for each operation.
const KINDS: [&str; 5] = ["read", "write", "list", "copy", "other"];
/// Their series exist from the start, so that a first failure shows as a rise.
const COMMON: [Operation; 5] = [
    Operation::GetObject,
    Operation::HeadObject,
    Operation::PutObject,
    Operation::UploadPart,
    Operation::ListObjectsV2,
];

pub struct S3Metrics {
    requests: IntCounterVec,
    errors: IntCounterVec,
    durations: [Histogram; KINDS.len()],
    pub received_bytes: IntCounter,
    pub sent_bytes: IntCounter,
}

impl S3Metrics {
    /// The name of a request that was refused before its operation was known.
    pub const UNKNOWN: &str = "unknown";

    /// Call this once, and only if there is an S3 listener.
    pub fn declare() -> Self {
        let requests = counters(
            "thumbring_proxy_s3_requests_total",
            "Requests to the S3 listener",
            &["operation", "status"],
        );
        for operation in COMMON {
            for status in ["200", "500", "503", "507"] {
                requests.with_label_values(&[operation.name(), status]);
            }
        }
        let errors = counters(
            "thumbring_proxy_s3_errors_total",
            "S3 requests that failed, by their error code",
            &["code"],
        );
        for code in [Code::InternalError, Code::ServiceUnavailable] {
            errors.with_label_values(&[code.as_str()]);
        }
        let durations = durations(
            "thumbring_proxy_s3_request_duration_seconds",
            "Time from an S3 request's head to the end of its reply",
            &["kind"],
        );
        let bytes = counters(
            "thumbring_proxy_s3_bytes_total",
            "Bytes of uploads that the S3 listener received, and of replies that it sent",
            &["direction"],
        );
        Self {
            requests,
            errors,
            durations: KINDS.map(|kind| durations.with_label_values(&[kind])),
            received_bytes: bytes.with_label_values(&["received"]),
            sent_bytes: bytes.with_label_values(&["sent"]),
        }
    }

    pub fn count(&self, operation: Option<Operation>, status: StatusCode) {
        let name = operation.map_or(Self::UNKNOWN, |operation| operation.name());
        let labels = [name, status.as_str()];
        self.requests.with_label_values(&labels).inc();
    }

    pub fn failed(&self, code: Code) {
        self.errors.with_label_values(&[code.as_str()]).inc();
    }

    pub fn time(&self, operation: Option<Operation>, took: Duration) {
        use Operation::*;
        // Places in `KINDS`.
        let kind = match operation {
            Some(GetObject | HeadObject) => 0,
            Some(PutObject | PostObject | UploadPart | DeleteObject) => 1,
            Some(ListObjects | ListObjectsV2 | ListObjectVersions) => 2,
            Some(CopyObject | UploadPartCopy | CompleteMultipartUpload) => 3,
            _ => 4,
        };
        self.durations[kind].observe(took.as_secs_f64());
    }
}
