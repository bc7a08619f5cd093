//! The `Thumbring-Import` header of a `PUT`.
//!
//! An ordinary upload may take a key that the origin refuses. An import must not, since its files
//! are the origin's own, and so it asks first. Only the proxy knows the origin and can reach it.

use http::StatusCode;
use serde::Serialize;
use thumbring_ring::Key;

use crate::files::{Answer, Fitness, OriginError};
use crate::http::exchange::Exchange;
use crate::http::refusal::Refusal;
use crate::public::{Public, Request};

#[derive(PartialEq, Eq)]
pub enum Purpose {
    /// There is no such header.
    Upload,
    /// Store nothing, and reply with a [`Report`].
    Ask,
    /// Store the body whatever its type, and judge conditions by the cluster's files alone.
    Store,
}

#[derive(Serialize)]
struct Report {
    /// Milliseconds since 1970.
    now: u64,
    max_size: u64,
    #[serde(flatten)]
    origin: Finding,
}

#[derive(Serialize)]
#[serde(tag = "origin", rename_all = "lowercase")]
enum Finding {
    None,
    Serves {
        size: Option<u64>,
        /// Whether a read would store it in the cluster.
        storable: bool,
    },
    Lacks {
        /// Whether the origin says that it is not hiding the file.
        certain: bool,
    },
    Refuses {
        status: u16,
    },
    Redirects,
    Unreachable,
    Fails {
        cause: String,
    },
}

impl Purpose {
    pub fn of(exchange: &Exchange) -> Result<Self, Refusal> {
        match exchange.header("thumbring-import") {
            None => Ok(Self::Upload),
            Some(b"ask") => Ok(Self::Ask),
            Some(b"store") => Ok(Self::Store),
            Some(_) => Err(Refusal::bad_request(
                "Thumbring-Import must be ask or store",
            )),
        }
    }
}

impl Public {
    pub(super) async fn report_for_import(
        &self,
        request: &mut Request<'_>,
        key: &Key,
    ) -> Result<(), Refusal> {
        let max_size = request.config.uploads.max_size.0;
        let origin = match self.shared.files.ask_origin(key).await {
            None => Finding::None,
            Some(Ok(Answer::File(file, fitness))) => Finding::Serves {
                size: file.details().length,
                storable: fitness == Fitness::Lasting && file.details().length <= Some(max_size),
            },
            Some(Ok(Answer::Absent {
                is_certain: certain,
            })) => Finding::Lacks { certain },
            Some(Ok(Answer::Unchanged(_))) => Finding::Lacks { certain: false },
            Some(Ok(Answer::Refused(status))) => Finding::Refuses {
                status: status.as_u16(),
            },
            Some(Ok(Answer::Moved { .. })) => Finding::Redirects,
            Some(Err(OriginError::Unreachable)) => Finding::Unreachable,
            Some(Err(error)) => Finding::Fails {
                cause: error.to_string(),
            },
        };
        let report = Report {
            now: self.shared.files.clock.now_millis(),
            max_size,
            origin,
        };
        request.exchange.json(StatusCode::OK, &report).await;
        Ok(())
    }
}
