//! Why an operation was not carried out. Each message is one line that a client can be shown.

use std::io;

use thumbring_cluster::{ListError, Unavailable, WriteError};
use thumbring_config::Size;
use thumbring_ring::{
    MAX_ATTRIBUTE_BYTES, MAX_CONTENT_TYPE_BYTES, MAX_EXACT_KEY_BYTES, NeedsUpgrade,
};
use thumbring_s3::Algorithm;
use thumbring_s3::limits::PARTS;

use crate::signing::SignatureError;

/// Each front end has one `match` that turns this into its own reply.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The request needs a token, and has no good one.
    #[error(transparent)]
    Unauthenticated(#[from] TokenError),
    /// The URL is signed, and the signature is not good.
    #[error(transparent)]
    Signature(#[from] SignatureError),
    /// No credential would help.
    #[error("{0}")]
    Forbidden(&'static str),
    /// The [`Caller`](crate::Caller) has no right to this. Another caller may have.
    #[error("{0}")]
    AccessDenied(&'static str),
    /// The bucket does not exist, or cannot be created or deleted.
    #[error(transparent)]
    Bucket(#[from] BucketError),
    /// A step of a multipart upload was refused.
    #[error(transparent)]
    Multipart(#[from] MultipartError),
    /// A copy asks for bytes that its source, of this length, does not have.
    #[error("the range must lie within the source, which has {0} bytes")]
    InvalidRange(u64),
    /// The operation needs an object, and the key has none.
    #[error("there is no such object")]
    NoSuchObject,
    /// The bucket's prefix and the object's name do not fit in a key.
    #[error("with its bucket's prefix, the key is longer than {MAX_EXACT_KEY_BYTES} bytes")]
    KeyTooLong,
    /// The object's [`Properties`](crate::Properties) cannot be stored.
    #[error("the headers, metadata and tags take more than {MAX_ATTRIBUTE_BYTES} bytes together")]
    PropertiesTooLarge,
    /// The cluster is still in a format that cannot store this.
    #[error(transparent)]
    NeedsUpgrade(#[from] NeedsUpgrade),
    /// The upload's content type cannot be stored.
    #[error("Content-Type must be at most {MAX_CONTENT_TYPE_BYTES} printable ASCII characters")]
    BadContentType,
    /// The upload is larger than this limit.
    #[error("the body is larger than the limit of {0}")]
    TooLarge(Size),
    /// The object is not what the request's [`Conditions`](crate::Conditions) require.
    #[error("{0}")]
    PreconditionFailed(String),
    /// The operation needs nodes.
    #[error("this proxy only caches its origin, and has no nodes")]
    NoNodes,
    /// A read failed. It may succeed later.
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
    /// A listing cannot go on without leaving keys out. It may succeed later.
    #[error(transparent)]
    Unlistable(#[from] ListError),
    /// A budget of this proxy is used up. The request may succeed later.
    #[error("{0}")]
    Overloaded(&'static str),
    /// A write was not acknowledged, though it may yet take effect. It may succeed later.
    #[error(transparent)]
    NotStored(WriteError),
    /// The key's owners have no room.
    #[error("{}", WriteError::Full)]
    NodesFull,
    /// The proxy's own disk failed, or is full.
    #[error("the proxy cannot hold the upload: {0}")]
    Spool(io::ErrorKind),
    /// The origin was needed, and gave no usable reply.
    #[error(transparent)]
    Origin(#[from] OriginError),
    /// The request is one that this proxy, or another of its cluster, sent to the origin.
    #[error("this request came from here; the origin must not lead back to Thumbring")]
    OriginLoop,
}

impl Error {
    /// Whether the fault lies with the proxy, the nodes or the origin, and not with the request.
    pub fn is_server_fault(&self) -> bool {
        match self {
            Self::Unauthenticated(_)
            | Self::Signature(_)
            | Self::Forbidden(_)
            | Self::AccessDenied(_)
            | Self::Bucket(_)
            | Self::Multipart(_)
            | Self::InvalidRange(_)
            | Self::NoSuchObject
            | Self::KeyTooLong
            | Self::PropertiesTooLarge
            | Self::NeedsUpgrade(_)
            | Self::BadContentType
            | Self::TooLarge(_)
            | Self::PreconditionFailed(_)
            | Self::NoNodes => false,
            Self::Unavailable(_)
            | Self::Unlistable(_)
            | Self::Overloaded(_)
            | Self::NotStored(_)
            | Self::NodesFull
            | Self::Spool(_)
            | Self::Origin(_)
            | Self::OriginLoop => true,
        }
    }
}

impl From<WriteError> for Error {
    fn from(error: WriteError) -> Self {
        match error {
            WriteError::PreconditionFailed => Self::PreconditionFailed(error.to_string()),
            WriteError::Full => Self::NodesFull,
            WriteError::NeedsUpgrade(needed) => Self::NeedsUpgrade(needed),
            _ => Self::NotStored(error),
        }
    }
}

/// Why an operation on a bucket was refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum BucketError {
    /// The bucket was never created, or has been deleted.
    #[error("there is no such bucket")]
    NotFound,
    /// No bucket can have this name.
    #[error("a bucket's name is 3 to 63 lower-case letters, digits, dots and dashes")]
    BadName,
    /// The bucket exists, and the caller owns it or has rights in it.
    #[error("the bucket exists, and you can use it")]
    AlreadyOwned,
    /// The bucket exists, and is someone else's.
    #[error("the bucket exists, and is someone else's; choose another name")]
    Taken,
    /// The name's prefix has another use. The field is a clause that says which.
    #[error(
        "the bucket cannot be created, because {0}; choose another name, or bind it in `s3.buckets`"
    )]
    Reserved(&'static str),
    /// There are objects under the bucket's prefix.
    #[error("the bucket is not empty; delete its objects first")]
    NotEmpty,
    /// The config binds the bucket, so only a change to the config removes it.
    #[error("the bucket is bound in `s3.buckets`; remove it there")]
    Bound,
    /// There are as many buckets as this limit allows.
    #[error("there may be {0} buckets; delete one, or raise `s3.max_buckets`")]
    TooMany(usize),
    /// The setting's document is over the limit for a stored setting.
    #[error("the setting is too large to store")]
    SettingTooLarge,
    /// Another request changed the bucket at the same moment.
    #[error("another request changed the bucket at the same moment; try again")]
    Changed,
}

/// Why a step of a multipart upload was refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum MultipartError {
    /// The id is unknown, or belongs to another key, or its upload has ended.
    #[error("there is no such upload; it may have been completed, aborted or abandoned")]
    NoSuchUpload,
    /// No part can have this number.
    #[error("a part's number must be from 1 to {PARTS}")]
    BadPartNumber,
    /// The part with this number is missing, or is not the one that the client describes.
    #[error("part {0} was not uploaded, or has another ETag or checksum; see ListParts")]
    InvalidPart(u16),
    /// The list of parts is empty, or is out of order.
    #[error("list at least one part, each once and in ascending order")]
    InvalidPartOrder,
    /// The part with this number is below this limit.
    #[error("part {0} is smaller than {1}, which only the last part may be")]
    PartTooSmall(u16, Size),
    /// The part lacks a checksum by its upload's algorithm.
    #[error("the upload was created with {}, so each part needs that checksum", .0.name())]
    WrongChecksum(Algorithm),
    /// The key was written or deleted after an earlier attempt at completion, whose outcome is unknown.
    #[error(
        "the key has changed since an earlier attempt to complete the upload; start a new upload"
    )]
    Superseded,
    /// Another request changed the upload at the same moment.
    #[error("another request is completing or aborting the upload; try again")]
    Busy,
}

/// Why a bearer token was not accepted. The field names the token, such as `upload`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum TokenError {
    /// The request has no `Authorization`.
    #[error("the {0} token is missing; send Authorization: Bearer <token>")]
    Missing(&'static str),
    /// The request's `Authorization` carries something else.
    #[error("the {0} token is wrong")]
    Wrong(&'static str),
}

/// Why the origin gave no usable reply.
#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum OriginError {
    /// The origin refuses connections, as a server does that is switched off.
    #[error("the origin cannot be reached")]
    Unreachable,
    /// This proxy cannot connect, but the origin may well be serving others.
    #[error("the origin cannot be reached: {0}")]
    Unusable(&'static str),
    /// The head of the reply did not come in time.
    #[error("the origin did not answer in time")]
    Timeout,
    /// The field says what the origin did, such as "answered 500".
    #[error("the origin {0}")]
    BadReply(String),
}

impl OriginError {
    pub(crate) fn bad_reply(what_it_did: impl ToString) -> Self {
        Self::BadReply(what_it_did.to_string())
    }

    pub(crate) fn broke_off() -> Self {
        Self::bad_reply("broke off its reply")
    }

    pub(crate) fn too_many_redirects() -> Self {
        Self::bad_reply("redirects too many times")
    }

    pub(crate) fn redirects_elsewhere() -> Self {
        Self::bad_reply(
            "redirects elsewhere, which is not followed; check origin.url and origin.host",
        )
    }
}
