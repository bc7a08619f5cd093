//! The S3 error code for each way in which a request can fail.

use std::borrow::Cow;
use std::io::ErrorKind;

use http::{HeaderValue, StatusCode};
use thumbring_objects::{BucketError, Error as ObjectError, MultipartError};
use thumbring_s3::{Code, Error};

use crate::http::refusal::Refusal;

pub type Result<T> = std::result::Result<T, Failure>;

/// An S3 error, made from the error of any layer.
#[derive(Debug)]
pub struct Failure(pub Error);

impl Failure {
    pub fn new(code: Code, message: impl Into<Cow<'static, str>>) -> Self {
        Self(Error::new(code, message))
    }

    /// `cause` is a clause in lower case, as the other layers write them.
    pub fn because(code: Code, cause: impl ToString) -> Self {
        let mut sentence = cause.to_string() + ".";
        if let Some(first) = sentence.get_mut(..1) {
            first.make_ascii_uppercase();
        }
        Self::new(code, sentence)
    }

    pub fn code(&self) -> Code {
        self.0.code()
    }

    pub fn to_xml(&self, path: &[u8], request_id: &HeaderValue) -> String {
        let id = request_id.to_str().unwrap_or_default();
        self.0.to_xml(&String::from_utf8_lossy(path), id)
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self(error)
    }
}

impl From<Code> for Failure {
    fn from(code: Code) -> Self {
        Self(code.into())
    }
}

impl From<ObjectError> for Failure {
    fn from(error: ObjectError) -> Self {
        use ObjectError::*;
        let code = match &error {
            // Some clients know these two by Amazon's own words.
            NoSuchObject => return Code::NoSuchKey.into(),
            Bucket(BucketError::NotFound) => return Code::NoSuchBucket.into(),
            Bucket(error) => bucket_code(error),
            Multipart(error) => multipart_code(error),
            Unauthenticated(_) | Signature(_) | Forbidden(_) | AccessDenied(_) => {
                Code::AccessDenied
            }
            KeyTooLong => Code::KeyTooLongError,
            PropertiesTooLarge => Code::MetadataTooLarge,
            BadContentType => Code::InvalidArgument,
            TooLarge(_) => Code::EntityTooLarge,
            InvalidRange(_) => Code::InvalidRange,
            PreconditionFailed(_) => Code::PreconditionFailed,
            NeedsUpgrade(_) | NoNodes => Code::NotImplemented,
            Overloaded(_) => Code::SlowDown,
            Unavailable(_) | Unlistable(_) | NotStored(_) | Origin(_) => Code::ServiceUnavailable,
            NodesFull | Spool(ErrorKind::StorageFull) => Code::InsufficientStorage,
            _ => Code::InternalError,
        };
        Self::because(code, error)
    }
}

fn bucket_code(error: &BucketError) -> Code {
    match error {
        BucketError::BadName => Code::InvalidBucketName,
        BucketError::AlreadyOwned => Code::BucketAlreadyOwnedByYou,
        BucketError::Taken | BucketError::Reserved(_) => Code::BucketAlreadyExists,
        BucketError::NotEmpty => Code::BucketNotEmpty,
        BucketError::Bound => Code::InvalidBucketState,
        BucketError::TooMany(_) => Code::TooManyBuckets,
        BucketError::SettingTooLarge => Code::MaxMessageLengthExceeded,
        BucketError::Changed => Code::OperationAborted,
        _ => Code::InternalError,
    }
}

fn multipart_code(error: &MultipartError) -> Code {
    match error {
        MultipartError::NoSuchUpload => Code::NoSuchUpload,
        MultipartError::BadPartNumber => Code::InvalidArgument,
        MultipartError::InvalidPart(_) => Code::InvalidPart,
        MultipartError::InvalidPartOrder => Code::InvalidPartOrder,
        MultipartError::PartTooSmall(..) => Code::EntityTooSmall,
        MultipartError::WrongChecksum(_) => Code::InvalidRequest,
        MultipartError::Busy | MultipartError::Superseded => Code::OperationAborted,
        _ => Code::InternalError,
    }
}

/// For what the listener refuses by itself, and for a body that does not arrive.
impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        let code = match refusal.status {
            StatusCode::BAD_REQUEST => Code::BadRequest,
            StatusCode::REQUEST_TIMEOUT => Code::RequestTimeout,
            StatusCode::PAYLOAD_TOO_LARGE => Code::EntityTooLarge,
            StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE => Code::RequestHeaderSectionTooLarge,
            StatusCode::NOT_IMPLEMENTED => Code::NotImplemented,
            StatusCode::TOO_MANY_REQUESTS => Code::SlowDown,
            StatusCode::SERVICE_UNAVAILABLE => Code::ServiceUnavailable,
            _ => Code::InternalError,
        };
        Self::because(code, refusal)
    }
}

/// As `From`, but with a closer code for a body that is malformed.
pub fn malformed_as(code: Code) -> impl Fn(Refusal) -> Failure {
    move |refusal| match refusal.status {
        StatusCode::BAD_REQUEST => Failure::because(code, refusal),
        _ => refusal.into(),
    }
}
