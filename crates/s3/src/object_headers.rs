//! What an upload's headers say about the object.

use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue};

use crate::error::{Code, Result};
use crate::limits::METADATA_BYTES;
use crate::request::{Request, header_value};
use crate::settings::{Acl, Tags};

const STORED: [HeaderName; 5] = [
    header::CACHE_CONTROL,
    header::CONTENT_DISPOSITION,
    header::CONTENT_ENCODING,
    header::CONTENT_LANGUAGE,
    header::EXPIRES,
];

/// What PutObject, CopyObject, CreateMultipartUpload or a form asks to have kept with an object.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectHeaders {
    /// Exactly as given. An empty one counts as none.
    pub content_type: Option<HeaderValue>,
    /// The other standard headers that a read gives back.
    pub stored: Vec<(HeaderName, HeaderValue)>,
    /// By name, in lower case and without `x-amz-meta-`. Each value is valid in a header.
    pub metadata: Vec<(String, Vec<u8>)>,
    pub acl: Acl,
    pub tags: Tags,
}

impl ObjectHeaders {
    pub fn of(request: &Request) -> Result<Self> {
        Self::from_headers(request.headers())
    }

    pub(crate) fn from_headers(headers: &HeaderMap) -> Result<Self> {
        let mut found = Self::default();
        let mut metadata_bytes = 0;
        for name in headers.keys() {
            if let Some(short) = name.as_str().strip_prefix("x-amz-meta-") {
                let value = joined(headers, name);
                metadata_bytes += short.len() + value.len();
                found.metadata.push((short.to_owned(), value));
            } else if STORED.contains(name) {
                let mut value = joined(headers, name);
                if name == header::CONTENT_ENCODING {
                    value = without_aws_chunked(&value);
                }
                if !value.is_empty() {
                    let value = header_value(name.as_str(), &value)?;
                    found.stored.push((name.clone(), value));
                }
            } else if name == header::CONTENT_TYPE {
                found.content_type = headers.get(name).filter(|it| !it.is_empty()).cloned();
            } else if name == "x-amz-acl" {
                found.acl = Acl::in_headers(headers)?.unwrap_or_default();
            } else if name == "x-amz-tagging" {
                found.tags = Tags::from_query(&joined(headers, name))?;
            }
        }
        if metadata_bytes > METADATA_BYTES {
            return Err(Code::MetadataTooLarge.into());
        }
        found.metadata.sort_unstable();
        Ok(found)
    }
}

/// A repeated header means the same as one with commas.
fn joined(headers: &HeaderMap, name: &HeaderName) -> Vec<u8> {
    let values = headers.get_all(name).iter();
    let values: Vec<_> = values.map(|it| it.as_bytes().trim_ascii()).collect();
    values.join(&b',')
}

/// `aws-chunked` describes the request's framing, and not the object.
fn without_aws_chunked(codings: &[u8]) -> Vec<u8> {
    let is_kept = |it: &&[u8]| !it.trim_ascii().eq_ignore_ascii_case(b"aws-chunked");
    let kept: Vec<_> = codings.split(|&it| it == b',').filter(is_kept).collect();
    kept.join(&b',')
}
