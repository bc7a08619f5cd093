//! The replies to the cluster's errors.

use http::StatusCode;
use thumbring_cluster::{AdminError, NoRing};
use thumbring_ring::ChangeError;

use crate::http::refusal::Refusal;

impl From<AdminError> for Refusal {
    fn from(error: AdminError) -> Self {
        let status = match &error {
            AdminError::Superseded
            | AdminError::RingChanging
            | AdminError::NeedsUpgrade(_)
            | AdminError::CannotUpgrade(_)
            | AdminError::Change(
                ChangeError::Busy(_) | ChangeError::NothingToAbort | ChangeError::AbortAfterLoss(_),
            ) => StatusCode::CONFLICT,
            AdminError::Change(_) | AdminError::Rejected(_) => StatusCode::BAD_REQUEST,
            _ => StatusCode::SERVICE_UNAVAILABLE,
        };
        Self::new(status, error)
    }
}

impl From<NoRing> for Refusal {
    fn from(error: NoRing) -> Self {
        AdminError::from(error).into()
    }
}
