//! A request that is not carried out: a status, and one line that names the cause.

use std::fmt::Display;
use std::io::ErrorKind;

use http::{HeaderName, HeaderValue, StatusCode, header};
use thumbring_config::Size;
use thumbring_objects::{Error, OriginError};
use thumbring_render::Error as RenderError;
use thumbring_ring::KeyError;
use thumbring_variants::Error as VariantError;

/// NGINX's status for a client that left before the reply.
const CLIENT_GONE: u16 = 499;

#[derive(Debug, Clone, thiserror::Error)]
#[error("{cause}")]
pub struct Refusal {
    pub status: StatusCode,
    pub cause: String,
    pub header: Option<(HeaderName, HeaderValue)>,
}

impl Refusal {
    pub fn new(status: StatusCode, cause: impl Display) -> Self {
        let header = match status {
            StatusCode::UNAUTHORIZED => Some((header::WWW_AUTHENTICATE, "Bearer")),
            StatusCode::SERVICE_UNAVAILABLE => Some((header::RETRY_AFTER, "1")),
            _ => None,
        };
        Self {
            status,
            cause: cause.to_string().replace(char::is_control, " "),
            header: header.map(|(name, value)| (name, HeaderValue::from_static(value))),
        }
    }

    pub fn bad_request(cause: impl Display) -> Self {
        Self::new(StatusCode::BAD_REQUEST, cause)
    }

    pub fn unavailable(cause: impl Display) -> Self {
        Self::new(StatusCode::SERVICE_UNAVAILABLE, cause)
    }

    pub fn not_found() -> Self {
        Self::new(StatusCode::NOT_FOUND, "no such file")
    }

    pub(super) fn head_too_large(limit: Size) -> Self {
        let cause = format!("the request's head is larger than {limit}");
        Self::new(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, cause)
    }

    pub fn client_gone() -> Self {
        let status = StatusCode::from_u16(CLIENT_GONE).unwrap_or_default();
        Self::new(status, "the client closed its connection")
    }

    pub fn method(allowed: &'static str) -> Self {
        let cause = format!("the method is not allowed here; use {allowed}");
        Self {
            header: Some((header::ALLOW, HeaderValue::from_static(allowed))),
            ..Self::new(StatusCode::METHOD_NOT_ALLOWED, cause)
        }
    }
}

impl From<KeyError> for Refusal {
    fn from(error: KeyError) -> Self {
        match error {
            KeyError::TooLong => Self::new(StatusCode::URI_TOO_LONG, error),
            _ => Self::bad_request(error),
        }
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        let status = match error {
            Error::BadContentType | Error::PropertiesTooLarge => StatusCode::BAD_REQUEST,
            Error::Unauthenticated(_) => StatusCode::UNAUTHORIZED,
            Error::Signature(_) | Error::Forbidden(_) | Error::AccessDenied(_) => {
                StatusCode::FORBIDDEN
            }
            Error::NoNodes | Error::Bucket(_) | Error::NeedsUpgrade(_) => StatusCode::CONFLICT,
            Error::PreconditionFailed(_) => StatusCode::PRECONDITION_FAILED,
            Error::TooLarge(_) => StatusCode::PAYLOAD_TOO_LARGE,
            Error::Origin(OriginError::Timeout) => StatusCode::GATEWAY_TIMEOUT,
            Error::Origin(_) => StatusCode::BAD_GATEWAY,
            Error::Unavailable(_)
            | Error::Unlistable(_)
            | Error::Overloaded(_)
            | Error::NotStored(_) => StatusCode::SERVICE_UNAVAILABLE,
            Error::NodesFull | Error::Spool(ErrorKind::StorageFull) => {
                StatusCode::INSUFFICIENT_STORAGE
            }
            Error::OriginLoop => StatusCode::LOOP_DETECTED,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        Self::new(status, error)
    }
}

impl From<VariantError> for Refusal {
    fn from(error: VariantError) -> Self {
        let status = match &error {
            VariantError::Object(error) => return error.clone().into(),
            VariantError::ClientGone => return Self::client_gone(),
            &VariantError::Throttled {
                retry_after_seconds,
                ..
            } => {
                return Self {
                    header: Some((header::RETRY_AFTER, retry_after_seconds.into())),
                    ..Self::new(StatusCode::TOO_MANY_REQUESTS, error)
                };
            }
            VariantError::BadCard(_) => StatusCode::BAD_REQUEST,
            VariantError::Render(RenderError::Unsupported) => StatusCode::UNSUPPORTED_MEDIA_TYPE,
            VariantError::InAsset(_, cause) if cause.is_server_fault() => {
                Self::from((**cause).clone()).status
            }
            _ if error.is_server_fault() => StatusCode::SERVICE_UNAVAILABLE,
            // Also for an asset that is missing or forbidden, since a client would take a 404 or a
            // 403 to be about the requested key.
            _ => StatusCode::UNPROCESSABLE_ENTITY,
        };
        Self::new(status, error)
    }
}

/// A failed render as the log shows it: the status and the cause of its reply.
pub fn describe_render_error(error: &VariantError) -> String {
    let refusal = Refusal::from(error.clone());
    format!("{}: {refusal}", refusal.status.as_u16())
}

impl From<thumbring_protocol::bus::Error> for Refusal {
    fn from(error: thumbring_protocol::bus::Error) -> Self {
        Self::unavailable(error)
    }
}
