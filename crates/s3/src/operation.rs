//! Which operation a request asks for.
//!
//! A request that changes something may have only parameters that its operation takes. So one for
//! an operation that Amazon adds later gets `NotImplemented`, and never overwrites or deletes.

use http::{Method, header};

use crate::error::{Code, Result};
use crate::feature::Feature;
use crate::request::{Request, is_standard_header};
use crate::{limits, text, unsupported};

macro_rules! operations {
    ($($name:ident)*) => {
        /// Named as in Amazon's reference. A server matches on all of them, so this is exhaustive.
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        pub enum Operation {
            $($name,)*
            /// Asks about a feature that is off.
            GetFeature(Feature),
            /// Turns off a feature that is off already.
            DeleteFeature(Feature),
        }

        impl Operation {
            /// One of a small fixed set, so it can label a metric.
            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$name => stringify!($name),)*
                    Self::GetFeature(_) => "GetFeature",
                    Self::DeleteFeature(_) => "DeleteFeature",
                }
            }
        }
    };
}

operations! {
    ListBuckets CreateBucket DeleteBucket HeadBucket GetBucketLocation
    ListObjects ListObjectsV2 ListObjectVersions ListMultipartUploads
    DeleteObjects PostObject
    GetBucketAcl PutBucketAcl
    GetBucketCors PutBucketCors DeleteBucketCors
    GetBucketLifecycle PutBucketLifecycle DeleteBucketLifecycle
    GetBucketPolicy PutBucketPolicy DeleteBucketPolicy GetBucketPolicyStatus
    PutObject GetObject HeadObject DeleteObject CopyObject GetObjectAttributes
    GetObjectAcl PutObjectAcl
    GetObjectTagging PutObjectTagging DeleteObjectTagging
    CreateMultipartUpload UploadPart UploadPartCopy CompleteMultipartUpload AbortMultipartUpload
    ListParts
    Preflight
}

/// Whether a parameter selects an operation.
fn is_subresource(name: &str) -> bool {
    #[rustfmt::skip]
    let is_listed = matches!(
        name,
        "acl" | "attributes" | "cors" | "delete" | "lifecycle" | "location" | "policy"
            | "policyStatus" | "uploadId" | "uploads" | "versions"
            // Those that Thumbring does not implement.
            | "abac" | "analytics" | "annotation" | "events" | "intelligent-tiering" | "inventory"
            | "legal-hold" | "metadataConfiguration" | "metadataInventoryTable"
            | "metadataJournalTable" | "metadataTable" | "metrics" | "renameObject" | "restore"
            | "retention" | "select" | "session" | "torrent"
    );
    is_listed || Feature::named(name).is_some()
}

/// Whether any operation may have this parameter: a part of a signature, a header, or a note for logs.
fn is_neutral(name: &str) -> bool {
    matches!(name, "AWSAccessKeyId" | "Expires" | "Signature")
        || is_standard_header(name)
        || text::strip_prefix_in_any_case(name, "x-").is_some()
}

impl Operation {
    /// Also refuses a request for something that Thumbring lacks, such as encryption.
    pub fn of(request: &Request) -> Result<Self> {
        let method = request.method();
        if method == Method::OPTIONS {
            return Ok(Self::Preflight);
        }
        let names = request.parameters.iter().map(|(name, _)| &**name);
        let mut subresources = names.filter(|name| is_subresource(name));
        let subresource = subresources.next().unwrap_or_default();
        if let Some(other) = subresources.find(|it| *it != subresource) {
            let message = format!("Conflicting query string parameters: {subresource}, {other}");
            return Code::InvalidArgument.because(message);
        }
        let operation = match (request.bucket(), request.key()) {
            ("", _) => {
                (method == Method::GET && subresource.is_empty()).then_some(Self::ListBuckets)
            }
            (_, "") => Self::on_bucket(request, subresource)?,
            _ => Self::on_object(request, subresource),
        };
        let Some(operation) = operation else {
            return match subresource {
                "" => Err(Code::MethodNotAllowed.into()),
                _ => not_implemented(method, subresource),
            };
        };
        operation.check_parameters(request, subresource)?;
        operation.check_headers(request)?;
        Ok(operation)
    }

    fn on_bucket(request: &Request, subresource: &str) -> Result<Option<Self>> {
        let feature = Feature::named(subresource);
        Ok(Some(match (request.method().as_str(), subresource) {
            ("GET", "") => match request.parameter("list-type") {
                None | Some("1") => Self::ListObjects,
                Some("2") => Self::ListObjectsV2,
                Some(_) => return Code::InvalidArgument.because("list-type must be 2."),
            },
            ("HEAD", "") => Self::HeadBucket,
            ("PUT", "") => Self::CreateBucket,
            ("DELETE", "") => Self::DeleteBucket,
            ("POST", "") => Self::PostObject,
            ("POST", "delete") => Self::DeleteObjects,
            ("GET", "location") => Self::GetBucketLocation,
            ("GET", "versions") => Self::ListObjectVersions,
            ("GET", "uploads") => Self::ListMultipartUploads,
            ("GET", "acl") => Self::GetBucketAcl,
            ("PUT", "acl") => Self::PutBucketAcl,
            ("GET", "cors") => Self::GetBucketCors,
            ("PUT", "cors") => Self::PutBucketCors,
            ("DELETE", "cors") => Self::DeleteBucketCors,
            ("GET", "lifecycle") => Self::GetBucketLifecycle,
            ("PUT", "lifecycle") => Self::PutBucketLifecycle,
            ("DELETE", "lifecycle") => Self::DeleteBucketLifecycle,
            ("GET", "policy") => Self::GetBucketPolicy,
            ("PUT", "policy") => Self::PutBucketPolicy,
            ("DELETE", "policy") => Self::DeleteBucketPolicy,
            ("GET", "policyStatus") => Self::GetBucketPolicyStatus,
            ("GET", _) => return Ok(feature.map(Self::GetFeature)),
            ("DELETE", _) => {
                let feature = feature.filter(|it| it.can_be_deleted());
                return Ok(feature.map(Self::DeleteFeature));
            }
            _ => return Ok(None),
        }))
    }

    fn on_object(request: &Request, subresource: &str) -> Option<Self> {
        let is_copy = || request.headers().contains_key("x-amz-copy-source");
        Some(match (request.method().as_str(), subresource) {
            ("GET", "") => Self::GetObject,
            ("HEAD", "") => Self::HeadObject,
            ("PUT", "") if is_copy() => Self::CopyObject,
            ("PUT", "") => Self::PutObject,
            ("DELETE", "") => Self::DeleteObject,
            ("GET", "attributes") => Self::GetObjectAttributes,
            ("GET", "acl") => Self::GetObjectAcl,
            ("PUT", "acl") => Self::PutObjectAcl,
            ("GET", "tagging") => Self::GetObjectTagging,
            ("PUT", "tagging") => Self::PutObjectTagging,
            ("DELETE", "tagging") => Self::DeleteObjectTagging,
            ("POST", "uploads") => Self::CreateMultipartUpload,
            ("PUT", "uploadId") if is_copy() => Self::UploadPartCopy,
            ("PUT", "uploadId") => Self::UploadPart,
            ("POST", "uploadId") => Self::CompleteMultipartUpload,
            ("DELETE", "uploadId") => Self::AbortMultipartUpload,
            ("GET", "uploadId") => Self::ListParts,
            _ => return None,
        })
    }

    fn check_parameters(self, request: &Request, subresource: &str) -> Result<()> {
        let method = request.method();
        let is_part = matches!(self, Self::UploadPart | Self::UploadPartCopy);
        let is_listing = matches!(self, Self::ListObjects | Self::ListObjectsV2);
        for (name, value) in &request.parameters {
            let is_taken = match &**name {
                _ if name == subresource || is_neutral(name) => true,
                "partNumber" => is_part || method.is_safe(),
                "versionId" => !request.key().is_empty(),
                "prefix" | "delimiter" | "marker" | "start-after" | "continuation-token"
                | "max-keys" | "encoding-type" | "fetch-owner" => method.is_safe(),
                // On a bucket, a bare name is how Amazon spells a subresource.
                _ if is_listing => !value.is_empty(),
                // Pages add parameters to an object's URL to get past caches.
                _ => method.is_safe(),
            };
            if !is_taken && name == "partNumber" {
                return Code::InvalidArgument.because("partNumber needs an uploadId and a PUT.");
            } else if !is_taken {
                return not_implemented(method, name);
            }
        }
        match request.part_number()? {
            None if is_part => return Code::InvalidArgument.because("A part needs a partNumber."),
            Some(_) if request.headers().contains_key(header::RANGE) => {
                return Code::InvalidRequest.because("Send either Range or partNumber, not both.");
            }
            _ => {}
        }
        unsupported::check_version(request.parameter("versionId"))
    }

    fn check_headers(self, request: &Request) -> Result<()> {
        if self == Self::PutObject && request.headers().contains_key(header::CONTENT_RANGE) {
            let message = "A PUT replaces the whole object. Leave out Content-Range.";
            return Code::NotImplemented.because(message);
        }
        unsupported::check_headers(request.headers())
    }

    /// The most bytes of XML or JSON that this operation's body may have.
    pub fn document_limit(self) -> usize {
        match self {
            Self::DeleteObjects | Self::CompleteMultipartUpload => limits::LIST_DOCUMENT_BYTES,
            Self::PutBucketLifecycle => limits::LIFECYCLE_BYTES,
            Self::PutBucketPolicy => limits::POLICY_BYTES,
            _ => limits::DOCUMENT_BYTES,
        }
    }
}

fn not_implemented<T>(method: &Method, parameter: &str) -> Result<T> {
    let message = format!("Thumbring does not implement {method} with ?{parameter:.64} here.");
    Code::NotImplemented.because(message)
}
