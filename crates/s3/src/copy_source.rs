//! The source of CopyObject and UploadPartCopy.

use crate::error::{Code, Error, Result};
use crate::limits::KEY_BYTES;
use crate::request::Request;
use crate::{text, unsupported};

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct CopySource {
    pub bucket: String,
    pub key: String,
    /// The first and the last byte of a part.
    pub range: Option<(u64, u64)>,
    /// Whether the copy takes its content type, stored headers and metadata from the request.
    pub replaces_metadata: bool,
    pub replaces_tags: bool,
}

impl CopySource {
    pub fn of(request: &Request) -> Result<Self> {
        let malformed = || {
            let message = "x-amz-copy-source must be BUCKET/KEY, percent-encoded.";
            Error::new(Code::InvalidArgument, message)
        };
        let source = request.headers().get("x-amz-copy-source");
        let source = source.and_then(|it| str::from_utf8(it.as_bytes()).ok());
        let mut source = source.ok_or_else(malformed)?;
        if let Some((path, version)) = source.split_once("?versionId=") {
            unsupported::check_version(Some(version))?;
            source = path;
        }
        // Some SDKs encode the slash after the bucket too, so the decoding comes first.
        let source = text::decode_path(source.as_bytes()).ok_or_else(malformed)?;
        let source = source.strip_prefix('/').unwrap_or(&source);
        let (bucket, key) = source.split_once('/').ok_or_else(malformed)?;
        if bucket.is_empty() || key.is_empty() {
            return Err(malformed());
        } else if key.len() > KEY_BYTES {
            return Err(Code::KeyTooLongError.into());
        }
        let range = request.header("x-amz-copy-source-range");
        if range.is_some() && request.parameter("uploadId").is_none() {
            return Code::InvalidArgument.because("Only UploadPartCopy can copy a range.");
        }
        Ok(Self {
            bucket: bucket.to_owned(),
            key: key.to_owned(),
            range: range.map(parse_range).transpose()?,
            replaces_metadata: replaces(request, "x-amz-metadata-directive")?,
            replaces_tags: replaces(request, "x-amz-tagging-directive")?,
        })
    }
}

fn parse_range(range: &str) -> Result<(u64, u64)> {
    let ends = range
        .strip_prefix("bytes=")
        .and_then(|it| it.split_once('-'));
    match ends.map(|(first, last)| (text::number(first), text::number(last))) {
        Some((Some(first), Some(last))) if first <= last && last < u64::MAX => Ok((first, last)),
        _ => Code::InvalidArgument.because("x-amz-copy-source-range must be bytes=FIRST-LAST."),
    }
}

fn replaces(request: &Request, directive: &str) -> Result<bool> {
    match request.header(directive) {
        None | Some("" | "COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Code::InvalidArgument.because(format!("{directive} must be COPY or REPLACE.")),
    }
}
