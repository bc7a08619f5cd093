//! Signature version 2, which boto3 still uses for presigned URLs and forms.

use base64::Engine;
use hmac::{Hmac, KeyInit, Mac};
use sha1::Sha1;

use super::{check_expiry, check_skew, http_date, lives_too_long, mismatch, no_date};
use crate::error::{Code, Result};
use crate::limits::{CLOCK_SKEW_SECONDS, PRESIGNED_SECONDS};
use crate::request::Request;
use crate::text::{self, BASE64};

/// The parameters that a signature covers, in the order in which it covers them.
#[rustfmt::skip]
const SIGNED_PARAMETERS: [&str; 34] = [
    "accelerate", "acl", "analytics", "cors", "delete", "inventory", "lifecycle", "location",
    "logging", "metrics", "notification", "object-lock", "partNumber", "policy", "replication",
    "requestPayment", "response-cache-control", "response-content-disposition",
    "response-content-encoding", "response-content-language", "response-content-type",
    "response-expires", "restore", "select", "select-type", "storageClass", "tagging", "torrent",
    "uploadId", "uploads", "versionId", "versioning", "versions", "website",
];

pub struct Claim<'a> {
    request: &'a Request<'a>,
    pub access_key: &'a str,
    signature: &'a str,
    /// The `Date` header, or a URL's `Expires`.
    date: &'a str,
}

impl<'a> Claim<'a> {
    pub fn in_header(request: &'a Request<'a>, header: &'a str, now: u64) -> Result<Self> {
        let Some((access_key, signature)) = header.trim().rsplit_once(':') else {
            return Code::InvalidArgument.because("Authorization must be AWS KEY_ID:SIGNATURE.");
        };
        let (time, date) = match (request.header("x-amz-date"), request.header("date")) {
            (Some(time), _) => (time, ""),
            (None, date) => (date.unwrap_or_default(), date.unwrap_or_default()),
        };
        check_skew(http_date(time).ok_or_else(no_date)?, now)?;
        Ok(Self {
            request,
            access_key,
            signature,
            date,
        })
    }

    pub fn in_url(request: &'a Request<'a>, now: u64) -> Result<Self> {
        let parts = ["AWSAccessKeyId", "Signature", "Expires"].map(|it| request.parameter(it));
        let [Some(access_key), Some(signature), Some(date)] = parts else {
            let message = "A presigned URL needs AWSAccessKeyId, Signature and Expires.";
            return Code::AccessDenied.because(message);
        };
        let Some(expires_at) = text::number(date) else {
            return Code::AccessDenied.because("Expires must be in seconds since 1970.");
        };
        check_expiry(expires_at, now)?;
        // The URL does not say when it was signed, so the limit is on the life that it has left.
        if expires_at - now > PRESIGNED_SECONDS + CLOCK_SKEW_SECONDS {
            return Err(lives_too_long());
        }
        Ok(Self {
            request,
            access_key,
            signature,
            date,
        })
    }

    pub fn verify(&self, secret: &str) -> Result<()> {
        let signed = self.string_to_sign("");
        // botocore sends `/bucket` and signs `/bucket/`.
        let may_lack_slash = self.request.key().is_empty() && !self.request.path.ends_with(b"/");
        let signs = |message: &[u8]| signs(self.signature, secret, message);
        match signs(&signed) || (may_lack_slash && signs(&self.string_to_sign("/"))) {
            true => Ok(()),
            false => Err(mismatch("StringToSign", &signed)),
        }
    }

    fn string_to_sign(&self, after_path: &str) -> Vec<u8> {
        let (request, headers) = (self.request, self.request.headers());
        let header = |name| headers.get(name).map_or(&[][..], |it| it.as_bytes());
        let mut out = Vec::with_capacity(256);
        for line in [
            request.method().as_str().as_bytes(),
            header("content-md5"),
            header("content-type"),
            self.date.as_bytes(),
        ] {
            out.extend(line.trim_ascii());
            out.push(b'\n');
        }

        let names = headers.keys().map(|name| name.as_str());
        let mut names: Vec<_> = names.filter(|it| it.starts_with("x-amz-")).collect();
        names.sort_unstable();
        for name in names {
            out.extend(name.as_bytes());
            for (index, value) in headers.get_all(name).iter().enumerate() {
                out.push(if index == 0 { b':' } else { b',' });
                out.extend(value.as_bytes().trim_ascii());
            }
            out.push(b'\n');
        }

        if request.is_virtual_host {
            out.push(b'/');
            out.extend(request.bucket().as_bytes());
        }
        out.extend(request.path);
        out.extend(after_path.as_bytes());
        let parameters = SIGNED_PARAMETERS.iter();
        let parameters = parameters.filter_map(|name| Some((name, request.parameter(name)?)));
        for (index, (name, value)) in parameters.enumerate() {
            out.push(if index == 0 { b'?' } else { b'&' });
            out.extend(name.as_bytes());
            if !value.is_empty() {
                out.push(b'=');
                out.extend(value.as_bytes());
            }
        }
        out
    }
}

/// Whether `signature` is this secret's for `message`. Compares in constant time.
pub fn signs(signature: &str, secret: &str, message: &[u8]) -> bool {
    let mac = Hmac::<Sha1>::new_from_slice(secret.as_bytes());
    let mac = mac.expect("HMAC takes a key of any length");
    // A `+` that was left unescaped in a URL has become a space.
    let given = BASE64.decode(signature.replace(' ', "+"));
    given.is_ok_and(|given| mac.chain_update(message).verify_slice(&given).is_ok())
}
