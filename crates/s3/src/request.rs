//! A request's head: which bucket and key it names, and its parameters.

use std::borrow::Cow;

use http::header::{self, HeaderName};
use http::{HeaderMap, HeaderValue, Method};

use crate::error::{Code, Error, Result};
use crate::limits::{KEY_BYTES, PARTS, QUERY_PARAMETERS};
use crate::text::{self, Pair};

/// The `x-amz-*` parameters that make up a presigned URL. The others stand for headers.
const SIGNATURE_PARAMETERS: [&str; 6] = [
    "algorithm",
    "credential",
    "date",
    "expires",
    "signature",
    "signedheaders",
];

/// The JavaScript SDK presigns an upload with the checksum of no bytes, which Amazon ignores.
const PLACEHOLDER: (&str, &str) = ("checksum-crc32", "AAAAAA==");

const RESPONSE_OVERRIDES: [(&str, HeaderName); 6] = [
    ("response-cache-control", header::CACHE_CONTROL),
    ("response-content-disposition", header::CONTENT_DISPOSITION),
    ("response-content-encoding", header::CONTENT_ENCODING),
    ("response-content-language", header::CONTENT_LANGUAGE),
    ("response-content-type", header::CONTENT_TYPE),
    ("response-expires", header::EXPIRES),
];

/// A parsed head. An ordinary request is borrowed whole, with no allocation.
pub struct Request<'a> {
    method: &'a Method,
    pub(crate) path: &'a [u8],
    pub(crate) host: &'a str,
    pub(crate) is_virtual_host: bool,
    pub(crate) parameters: Vec<Pair<'a>>,
    /// Without the ones that came as parameters.
    pub(crate) sent_headers: &'a HeaderMap,
    headers: Cow<'a, HeaderMap>,
    bucket: Cow<'a, str>,
    key: Cow<'a, str>,
}

impl<'a> Request<'a> {
    /// `path` and `query` are as they were sent. `host` is the `Host` header or HTTP/2's authority.
    /// A host under `domain` names the bucket. Otherwise the path's first segment does.
    pub fn parse(
        method: &'a Method,
        path: &'a [u8],
        query: &'a [u8],
        host: Option<&'a str>,
        headers: &'a HeaderMap,
        domain: Option<&str>,
    ) -> Result<Self> {
        let host = host.unwrap_or_default();
        let rest = path.strip_prefix(b"/").ok_or(Code::InvalidURI)?;
        let in_host = domain.and_then(|domain| bucket_in_host(host, domain));
        let is_virtual_host = in_host.is_some();
        let (bucket, key) = match in_host {
            Some(bucket) => (bucket, text::decode_path(rest).ok_or(Code::InvalidURI)?),
            None => split_path(rest).ok_or(Code::InvalidURI)?,
        };
        if bucket.contains('/') || (bucket.is_empty() && !key.is_empty()) {
            return Err(Code::InvalidBucketName.into());
        }
        if key.len() > KEY_BYTES {
            return Err(Code::KeyTooLongError.into());
        }
        let parameters = parameters(query)?;
        Ok(Self {
            method,
            path,
            host,
            is_virtual_host,
            sent_headers: headers,
            headers: with_parameters(headers, &parameters)?,
            parameters,
            bucket,
            key,
        })
    }

    pub fn method(&self) -> &Method {
        self.method
    }

    /// Empty if the request is for the service as a whole.
    pub fn bucket(&self) -> &str {
        &self.bucket
    }

    /// Decoded, and otherwise exact. Empty if the request names no object.
    pub fn key(&self) -> &str {
        &self.key
    }

    /// With the parameters by which a presigned URL carries headers.
    pub fn headers(&self) -> &HeaderMap {
        &self.headers
    }

    /// The first value. One that is not UTF-8 reads as U+FFFD, so it never passes for absent.
    pub fn header(&self, name: &str) -> Option<&str> {
        header_text(&self.headers, name)
    }

    /// Decoded. A name with no `=` has an empty value.
    pub fn parameter(&self, name: &str) -> Option<&str> {
        let found = self.parameters.iter().find(|(it, _)| it == name);
        found.map(|(_, value)| &**value)
    }

    /// Empty if there is none.
    pub fn upload_id(&self) -> &str {
        self.parameter("uploadId").unwrap_or_default()
    }

    pub fn part_number(&self) -> Result<Option<u16>> {
        let Some(given) = self.parameter("partNumber") else {
            return Ok(None);
        };
        match text::number(given) {
            Some(number @ 1..=PARTS) => Ok(Some(number)),
            _ => Code::InvalidArgument.because(format!("partNumber must be from 1 to {PARTS}.")),
        }
    }

    /// Whether a read asks for the object's checksum.
    pub fn wants_checksum(&self) -> bool {
        let mode = self.header("x-amz-checksum-mode");
        mode.is_some_and(|it| it.eq_ignore_ascii_case("enabled"))
    }

    /// The headers that the `response-*` parameters ask for. Only a signed request may use them.
    pub fn response_overrides(&self) -> Result<Vec<(HeaderName, HeaderValue)>> {
        let mut overrides = Vec::new();
        for (parameter, name) in RESPONSE_OVERRIDES {
            if let Some(value) = self.parameter(parameter) {
                overrides.push((name, header_value(parameter, value.as_bytes())?));
            }
        }
        Ok(overrides)
    }
}

pub fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    let value = headers.get(name)?.as_bytes();
    Some(str::from_utf8(value).unwrap_or("\u{fffd}").trim_ascii())
}

pub fn header_name(name: &str) -> Result<HeaderName> {
    let refusal = |_| {
        Error::new(
            Code::InvalidArgument,
            format!("{name} cannot name a header."),
        )
    };
    HeaderName::from_bytes(name.as_bytes()).map_err(refusal)
}

pub fn header_value(name: &str, value: &[u8]) -> Result<HeaderValue> {
    HeaderValue::from_bytes(value.trim_ascii()).map_err(|_| {
        let message = format!("{name} becomes a header, so it may not hold control characters.");
        Error::new(Code::InvalidArgument, message)
    })
}

/// The bucket and the key in `bucket/key`.
fn split_path(path: &[u8]) -> Option<(Cow<'_, str>, Cow<'_, str>)> {
    let mut halves = path.splitn(2, |&byte| byte == b'/');
    let (bucket, key) = (halves.next()?, halves.next().unwrap_or_default());
    Some((text::decode_path(bucket)?, text::decode_path(key)?))
}

fn bucket_in_host<'a>(host: &'a str, domain: &str) -> Option<Cow<'a, str>> {
    let name = host.split(':').next()?.trim_end_matches('.');
    let (labels, suffix) = name.split_at_checked(name.len().checked_sub(domain.len())?)?;
    let bucket = labels.strip_suffix('.')?;
    if bucket.is_empty() || !suffix.eq_ignore_ascii_case(domain) {
        return None;
    }
    Some(match bucket.bytes().any(|it| it.is_ascii_uppercase()) {
        true => bucket.to_ascii_lowercase().into(),
        false => bucket.into(),
    })
}

fn parameters(query: &[u8]) -> Result<Vec<Pair<'_>>> {
    let mut parameters: Vec<Pair> = Vec::new();
    for pair in text::pairs(query) {
        let (name, value) = pair.ok_or(Code::InvalidURI)?;
        if parameters.len() == QUERY_PARAMETERS {
            let message = format!("A query may have at most {QUERY_PARAMETERS} parameters.");
            return Code::InvalidArgument.because(message);
        }
        // A signature does not cover the parameters' order, so the order must not matter.
        if parameters.iter().any(|it| it.0 == name && it.1 != value) {
            return Code::InvalidArgument.because(format!("{name} has two values."));
        }
        parameters.push((name, value));
    }
    Ok(parameters)
}

/// Whether a presigned URL may carry this standard header as a parameter.
pub fn is_standard_header(parameter: &str) -> bool {
    let names = ["cache-control", "content-md5", "content-type"];
    names.iter().any(|it| it.eq_ignore_ascii_case(parameter))
}

fn stands_for_header(name: &str, value: &str) -> bool {
    let Some(rest) = text::strip_prefix_in_any_case(name, "x-amz-") else {
        return is_standard_header(name);
    };
    let is_rest = |it: &&str| it.eq_ignore_ascii_case(rest);
    !SIGNATURE_PARAMETERS.iter().any(is_rest) && (rest, value) != PLACEHOLDER
}

fn with_parameters<'a>(sent: &'a HeaderMap, parameters: &[Pair]) -> Result<Cow<'a, HeaderMap>> {
    let mut headers = Cow::Borrowed(sent);
    for (name, value) in parameters {
        if !stands_for_header(name, value) {
            continue;
        }
        let (header, value) = (header_name(name)?, header_value(name, value.as_bytes())?);
        // A browser chooses these two by itself, so they may differ from the URL's.
        let is_browsers = header == header::CONTENT_TYPE || header == header::CACHE_CONTROL;
        if is_browsers && sent.contains_key(&header) {
            continue;
        } else if headers.get_all(&header).iter().any(|it| *it != value) {
            return Code::InvalidArgument.because(format!("{name} has two values."));
        }
        headers.to_mut().insert(header, value);
    }
    Ok(headers)
}
