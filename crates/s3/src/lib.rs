//! S3's wire protocol, as pure functions: bytes in, checked values out, and the reverse for replies.
//!
//! This crate must not know any I/O, clock or other crate of Thumbring. A server takes these steps:
//!
//! 1. [`Request::parse`] finds the bucket and the key.
//! 2. [`Signature`] says who sent the request. A browser's upload is signed in its [`Form`].
//! 3. [`Operation::of`] says what is asked. It refuses whatever Thumbring would otherwise ignore.
//! 4. A [`BodyReader`] strips the `aws-chunked` framing, and checks every digest and signature.
//! 5. [`ObjectHeaders`], [`ListQuery`], [`Cors`] and their like parse the operation's arguments.
//! 6. [`reply`] writes the answer, and [`Error`] writes a refusal.
//!
//! [`limits`] names every bound.
//!
//! ```
//! use http::{HeaderMap, Method};
//! use thumbring_s3::{Operation, Request};
//!
//! let headers = HeaderMap::new();
//! let (host, domain) = (Some("photos.s3.example.com"), Some("s3.example.com"));
//! let request = Request::parse(&Method::GET, b"/a//b%20c", b"acl", host, &headers, domain)?;
//! assert_eq!((request.bucket(), request.key()), ("photos", "a//b c"));
//! assert_eq!(Operation::of(&request)?, Operation::GetObjectAcl);
//! # Ok::<(), thumbring_s3::Error>(())
//! ```

mod body;
mod checksum;
mod completion;
mod copy_source;
mod crc;
mod delete;
mod error;
mod feature;
mod form;
pub mod limits;
mod listing;
mod object_headers;
mod operation;
pub mod reply;
mod request;
mod settings;
mod signature;
mod text;
mod unsupported;
mod xml_reader;
mod xml_writer;

pub use body::BodyReader;
pub use checksum::{
    Algorithm, Checksum, ChecksumType, Digests, Hasher, ObjectChecksum, etag, parse_etag,
};
pub use completion::{CompletedPart, Completion};
pub use copy_source::CopySource;
pub use delete::{DeleteObjects, ObjectToDelete};
pub use error::{Code, Error, Result};
pub use feature::Feature;
pub use form::{Form, FormSuccess, FormUpload};
pub use listing::{BucketsQuery, ListQuery, PartsQuery};
pub use object_headers::ObjectHeaders;
pub use operation::Operation;
pub use request::Request;
pub use settings::{
    Acl, Cors, Lifecycle, LifecycleRule, Policy, Tags, check_bucket_configuration,
    check_bucket_name,
};
pub use signature::{Signature, SigningKeys, Verified};
