//! The parameters of each kind of listing.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;

use crate::error::{Code, Error, Result};
use crate::limits::{PAGE_BUCKETS, PAGE_ENTRIES};
use crate::operation::Operation;
use crate::request::Request;
use crate::text;

/// A request for a page of objects or of uploads.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ListQuery {
    pub prefix: String,
    /// Empty if there is none.
    pub delimiter: String,
    /// The page starts after this key or common prefix. Empty for the first page.
    pub after: String,
    /// If it is not empty, the key `after` is listed too, with its uploads after this one.
    pub upload_id_marker: String,
    pub max: usize,
    pub(crate) operation: Operation,
    pub(crate) is_url_encoded: bool,
    pub(crate) shows_owner: bool,
    pub(crate) token: Option<String>,
    pub(crate) start_after: Option<String>,
}

impl ListQuery {
    /// For ListObjects, ListObjectsV2, ListObjectVersions and ListMultipartUploads.
    pub fn of(request: &Request, operation: Operation) -> Result<Self> {
        let given = |name| request.parameter(name).map(String::from);
        let text = |name| given(name).unwrap_or_default();
        let is_v2 = operation == Operation::ListObjectsV2;
        let after = match (operation, request.parameter("continuation-token")) {
            (Operation::ListObjects, _) => text("marker"),
            (Operation::ListObjectsV2, None | Some("")) => text("start-after"),
            (Operation::ListObjectsV2, Some(token)) => from_token(token)?,
            _ => text("key-marker"),
        };
        let is_of_uploads = operation == Operation::ListMultipartUploads;
        let max = if is_of_uploads {
            "max-uploads"
        } else {
            "max-keys"
        };
        let is_url_encoded = match request.parameter("encoding-type") {
            None | Some("") => false,
            Some(it) if it.eq_ignore_ascii_case("url") => true,
            Some(_) => return Code::InvalidArgument.because("encoding-type must be url."),
        };
        Ok(Self {
            prefix: text("prefix"),
            delimiter: text("delimiter"),
            upload_id_marker: match is_of_uploads && !after.is_empty() {
                true => text("upload-id-marker"),
                false => String::new(),
            },
            after,
            max: count(max, request.parameter(max), PAGE_ENTRIES)?.unwrap_or(PAGE_ENTRIES),
            operation,
            is_url_encoded,
            shows_owner: !is_v2 || text("fetch-owner").eq_ignore_ascii_case("true"),
            token: given("continuation-token"),
            start_after: given("start-after"),
        })
    }
}

/// A request for a page of an upload's or an object's parts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct PartsQuery {
    /// The page starts after the part with this number.
    pub after: u16,
    pub max: usize,
}

impl PartsQuery {
    /// ListParts has these in its query, and GetObjectAttributes in its headers.
    pub fn of(request: &Request, operation: Operation) -> Result<Self> {
        let get = |name: &str, most| match operation {
            Operation::ListParts => count(name, request.parameter(name), most),
            _ => count(name, request.header(&format!("x-amz-{name}")), most),
        };
        Ok(Self {
            after: get("part-number-marker", u16::MAX.into())?.unwrap_or(0) as u16,
            max: get("max-parts", PAGE_ENTRIES)?.unwrap_or(PAGE_ENTRIES),
        })
    }
}

/// A request for a page of buckets.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct BucketsQuery {
    pub prefix: String,
    pub after: String,
    pub max: usize,
}

impl BucketsQuery {
    pub fn of(request: &Request) -> Result<Self> {
        let max = count(
            "max-buckets",
            request.parameter("max-buckets"),
            PAGE_BUCKETS,
        )?;
        if max == Some(0) {
            return Code::InvalidArgument.because("max-buckets must be at least 1.");
        }
        Ok(Self {
            prefix: request.parameter("prefix").unwrap_or_default().to_owned(),
            after: from_token(request.parameter("continuation-token").unwrap_or_default())?,
            max: max.unwrap_or(PAGE_BUCKETS),
        })
    }
}

/// A larger count is lowered to `most`.
fn count(name: &str, given: Option<&str>, most: usize) -> Result<Option<usize>> {
    let Some(given) = given.filter(|it| !it.is_empty()) else {
        return Ok(None);
    };
    match text::number::<usize>(given) {
        Some(count) => Ok(Some(count.min(most))),
        None => Code::InvalidArgument.because(format!("{name} must be a whole number.")),
    }
}

/// A token holds only the last name that was examined, so any proxy can continue from it.
pub fn to_token(last: &str) -> String {
    URL_SAFE_NO_PAD.encode(last)
}

fn from_token(token: &str) -> Result<String> {
    let name = URL_SAFE_NO_PAD.decode(token).ok();
    name.and_then(|it| String::from_utf8(it).ok())
        .ok_or_else(|| {
            let message = "The continuation token provided is incorrect";
            Error::new(Code::InvalidArgument, message)
        })
}
