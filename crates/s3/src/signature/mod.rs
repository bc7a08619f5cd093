//! Who sent a request: signature versions 4 and 2, in a header or in a presigned URL.

pub(crate) mod v2;
pub(crate) mod v4;

use std::time::SystemTime;

pub use v4::SigningKeys;

use crate::error::{Code, Error, Result};
use crate::limits::{CLOCK_SKEW_SECONDS, PRESIGNED_SECONDS};
use crate::request::Request;
use crate::text;

/// A request's claim about its sender. It is well-formed and in date, but not yet verified.
pub struct Signature<'a>(Version<'a>);

enum Version<'a> {
    Two(v2::Claim<'a>),
    Four(v4::Claim<'a>),
}

/// Proof that a request's head was signed. A body with signed chunks continues from it.
pub struct Verified {
    pub(crate) chain: Option<Box<v4::Chain>>,
}

impl<'a> Signature<'a> {
    /// `None` for an anonymous request.
    pub fn of(request: &'a Request<'a>, now: SystemTime) -> Result<Option<Self>> {
        let now = text::unix_seconds(now);
        let has = |names: [&str; 2]| names.iter().any(|it| request.parameter(it).is_some());
        let header = request.header("authorization").filter(|it| !it.is_empty());
        let in_v4_url = has(["X-Amz-Signature", "X-Amz-Credential"]);
        let in_v2_url = has(["Signature", "AWSAccessKeyId"]);
        let version = match (header, in_v4_url, in_v2_url) {
            (None, false, false) => return Ok(None),
            (None, true, false) => Version::Four(v4::Claim::in_url(request, now)?),
            (None, false, true) => Version::Two(v2::Claim::in_url(request, now)?),
            (Some(header), false, false) => match header.split_once(' ') {
                Some((v4::ALGORITHM, rest)) => {
                    Version::Four(v4::Claim::in_header(request, rest, now)?)
                }
                Some(("AWS", rest)) => Version::Two(v2::Claim::in_header(request, rest, now)?),
                _ => {
                    let message = "Unsupported Authorization Type. Sign with AWS4-HMAC-SHA256.";
                    return Code::InvalidArgument.because(message);
                }
            },
            _ => {
                let message = "Only one auth mechanism allowed. Sign in the header or in the URL.";
                return Code::InvalidArgument.because(message);
            }
        };
        Ok(Some(Self(version)))
    }

    pub fn access_key(&self) -> &'a str {
        match &self.0 {
            Version::Two(claim) => claim.access_key,
            Version::Four(claim) => claim.credential.access_key,
        }
    }

    /// Compares in constant time.
    pub fn verify(&self, secret: &str, keys: &SigningKeys) -> Result<Verified> {
        let chain = match &self.0 {
            Version::Two(claim) => claim.verify(secret).map(|()| None)?,
            Version::Four(claim) => claim.verify(secret, keys)?,
        };
        Ok(Verified { chain })
    }
}

/// Reads `Thu, 24 Dec 2026 23:00:00 GMT`, also with the zones that some clients put for `GMT`.
fn http_date(date: &str) -> Option<u64> {
    let (time, "GMT" | "UTC" | "+0000" | "-0000") = date.rsplit_once(' ')? else {
        return None;
    };
    let time = httpdate::parse_http_date(&format!("{time} GMT")).ok()?;
    Some(text::unix_seconds(time))
}

fn no_date() -> Error {
    let message = "AWS authentication requires a valid Date or x-amz-date header";
    Error::new(Code::AccessDenied, message)
}

fn check_skew(signed_at: u64, now: u64) -> Result<()> {
    match signed_at.abs_diff(now) > CLOCK_SKEW_SECONDS {
        true => Err(Code::RequestTimeTooSkewed.into()),
        false => Ok(()),
    }
}

fn check_expiry(expires_at: u64, now: u64) -> Result<()> {
    match now < expires_at {
        true => Ok(()),
        false => Code::AccessDenied.because("Request has expired"),
    }
}

fn lives_too_long() -> Error {
    let message = format!("A presigned URL may live from 1 to {PRESIGNED_SECONDS} seconds.");
    Error::new(Code::AccessDenied, message)
}

/// `signed` holds only what the client sent, and shows its author where the two sides differ.
fn mismatch(element: &'static str, signed: &[u8]) -> Error {
    Error::from(Code::SignatureDoesNotMatch).with(element, String::from_utf8_lossy(signed))
}
