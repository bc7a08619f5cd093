//! Signature version 4, for any region: a request's head, its chunks, and a form's policy.

use std::borrow::Cow;

use hmac::{Hmac, KeyInit, Mac};
use percent_encoding::{percent_decode, percent_encode, utf8_percent_encode};
use quick_cache::sync::Cache;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::{check_expiry, check_skew, http_date, lives_too_long, mismatch, no_date};
use crate::error::{Code, Error, Result};
use crate::limits::{CLOCK_SKEW_SECONDS, PRESIGNED_SECONDS, SIGNING_KEYS};
use crate::request::Request;
use crate::text::{self, COMPONENT, PATH, hex_digest};

pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";
pub const PAYLOAD_HEADER: &str = "x-amz-content-sha256";
const SHA256_OF_NOTHING: &[u8] =
    b"e3b0c44298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855";

/// An HMAC that has taken in its key, so that each use saves two rounds of SHA-256.
#[derive(Clone)]
struct Key(Hmac<Sha256>);

impl Key {
    fn new(bytes: &[u8]) -> Self {
        Self(Hmac::new_from_slice(bytes).expect("HMAC takes a key of any length"))
    }

    fn derive(secret: &str, scope: &str) -> Self {
        let first = Self::new(&[b"AWS4", secret.as_bytes()].concat());
        (scope.split('/')).fold(first, |key, part| Self::new(&key.sign(&[part.as_bytes()])))
    }

    fn sign(&self, lines: &[&[u8]]) -> [u8; 32] {
        let mut mac = self.0.clone();
        for (index, line) in lines.iter().enumerate() {
            if index > 0 {
                mac.update(b"\n");
            }
            mac.update(line);
        }
        mac.finalize().into_bytes().into()
    }

    /// Compares in constant time.
    fn verify(&self, signature: &str, lines: &[&[u8]]) -> Option<[u8; 32]> {
        let given: [u8; 32] = text::from_hex(signature)?;
        bool::from(self.sign(lines)[..].ct_eq(&given)).then_some(given)
    }
}

/// A bounded cache of derived keys. Only a request that verifies can add to it.
///
/// A key is found by a hash of its secret and scope, so a changed secret takes effect at once.
pub struct SigningKeys(Cache<[u8; 32], Key>);

impl Default for SigningKeys {
    fn default() -> Self {
        Self(Cache::new(SIGNING_KEYS))
    }
}

/// `KEY_ID/20261224/region/s3/aws4_request`.
pub struct Credential<'a> {
    pub access_key: &'a str,
    scope: &'a str,
}

impl<'a> Credential<'a> {
    /// `code` is the one for a malformed credential, which depends on where it was sent.
    pub fn parse(credential: &'a str, code: Code) -> Result<Self> {
        let mut parts = credential.rsplitn(5, '/');
        match std::array::from_fn(|_| parts.next()) {
            [Some("aws4_request"), Some("s3"), _, Some(day), Some(id)] if day.len() == 8 => {
                Ok(Self {
                    access_key: id,
                    scope: &credential[id.len() + 1..],
                })
            }
            _ => code.because("The credential must be KEY_ID/YYYYMMDD/REGION/s3/aws4_request."),
        }
    }

    /// Whether `signature` is this secret's for a form's policy.
    pub fn signs(&self, signature: &str, secret: &str, policy: &[u8]) -> bool {
        let key = Key::derive(secret, self.scope);
        key.verify(signature, &[policy]).is_some()
    }
}

pub struct Claim<'a> {
    request: &'a Request<'a>,
    pub credential: Credential<'a>,
    /// As `20261224T230000Z`.
    time: Cow<'a, str>,
    signed_headers: &'a str,
    signature: &'a str,
    payload: &'a str,
}

impl<'a> Claim<'a> {
    pub fn in_header(request: &'a Request<'a>, header: &'a str, now: u64) -> Result<Self> {
        let code = Code::AuthorizationHeaderMalformed;
        let mut parts = [None; 3];
        for part in text::items(header) {
            match part.split_once('=') {
                Some(("Credential", value)) => parts[0] = Some(value),
                Some(("SignedHeaders", value)) => parts[1] = Some(value),
                Some(("Signature", value)) => parts[2] = Some(value),
                _ => return Err(code.into()),
            }
        }
        let [Some(credential), Some(signed_headers), Some(signature)] = parts else {
            return code.because("Authorization needs Credential, SignedHeaders and Signature.");
        };
        let credential = Credential::parse(credential, code)?;
        let time = request
            .header("x-amz-date")
            .or_else(|| request.header("date"));
        let (time, signed_at) = time.and_then(either_time).ok_or_else(no_date)?;
        check_skew(signed_at, now)?;
        let Some(payload) = request.header(PAYLOAD_HEADER) else {
            let message = "Missing required header for this request: x-amz-content-sha256";
            return Code::InvalidRequest.because(message);
        };
        let claim = Self {
            request,
            credential,
            time,
            signed_headers,
            signature,
            payload,
        };
        claim.checked(code)
    }

    pub fn in_url(request: &'a Request<'a>, now: u64) -> Result<Self> {
        let code = Code::AuthorizationQueryParametersError;
        let get = |name| {
            let missing = || Error::new(code, format!("A presigned URL needs {name}."));
            request.parameter(name).ok_or_else(missing)
        };
        if get("X-Amz-Algorithm")? != ALGORITHM {
            return code.because("X-Amz-Algorithm must be AWS4-HMAC-SHA256.");
        }
        let (time, life) = (get("X-Amz-Date")?, get("X-Amz-Expires")?);
        let (Some(signed_at), Ok(life)) = (basic_time(time), life.parse::<i64>()) else {
            return code
                .because("X-Amz-Date must be YYYYMMDDTHHMMSSZ, and X-Amz-Expires a number.");
        };
        let Ok(life @ 1..=PRESIGNED_SECONDS) = u64::try_from(life) else {
            return Err(lives_too_long());
        };
        if signed_at > now + CLOCK_SKEW_SECONDS {
            return Code::AccessDenied.because("Request is not valid yet. Check the clocks.");
        }
        check_expiry(signed_at + life, now)?;
        let claim = Self {
            request,
            credential: Credential::parse(get("X-Amz-Credential")?, code)?,
            time: time.into(),
            signed_headers: get("X-Amz-SignedHeaders")?,
            signature: get("X-Amz-Signature")?,
            payload: (request.parameter("X-Amz-Content-Sha256")).unwrap_or("UNSIGNED-PAYLOAD"),
        };
        claim.checked(code)
    }

    /// Checks that the signature would cover all that it must.
    fn checked(self, code: Code) -> Result<Self> {
        if self.time.as_bytes()[..8] != self.credential.scope.as_bytes()[..8] {
            return code.because("The credential's day is not the day of the request.");
        }
        let signed = || self.signed_headers.split(';');
        // A name that could be repeated would let a small request cost a great deal of hashing.
        if !signed().is_sorted_by(|a, b| a < b) || !signed().any(|it| it == "host") {
            return code.because("SignedHeaders must be sorted, and must include host.");
        }
        // A header that only repeats a parameter is covered by the parameter's signature.
        let is_parameter = |name: &str| {
            self.request.parameters.iter().any(|(it, value)| {
                let mut sent = self.request.sent_headers.get_all(name).iter();
                it.eq_ignore_ascii_case(name) && sent.all(|sent| sent == value.as_bytes())
            })
        };
        for name in self.request.sent_headers.keys().map(|it| it.as_str()) {
            let needs_signing = name.starts_with("x-amz-") && name != PAYLOAD_HEADER;
            if needs_signing && !signed().any(|it| it == name) && !is_parameter(name) {
                let message = "There were headers present in the request which were not signed";
                return Err(Error::new(Code::AccessDenied, message).with("HeadersNotSigned", name));
            }
        }
        Ok(self)
    }

    pub fn verify(&self, secret: &str, keys: &SigningKeys) -> Result<Option<Box<Chain>>> {
        let scope = self.credential.scope;
        // A scope holds no NUL, so no two pairs give the same bytes.
        let id = Sha256::new().chain_update(scope).chain_update([0]);
        let id: [u8; 32] = id.chain_update(secret).finalize().into();
        let cached = keys.0.get(&id);
        let is_cached = cached.is_some();
        let key = cached.unwrap_or_else(|| Key::derive(secret, scope));

        let verify = |canonical: &[u8]| {
            let hash = hex_digest(&Sha256::digest(canonical).into());
            let (time, scope) = (self.time.as_bytes(), scope.as_bytes());
            key.verify(self.signature, &[ALGORITHM.as_bytes(), time, scope, &hash])
        };
        // Amazon encodes the path afresh. Simple signers take it as sent, which names the same key.
        let sent = self.request.path;
        let decoded: Cow<[u8]> = percent_decode(sent).into();
        let path: Cow<str> = percent_encode(&decoded, PATH).into();
        let canonical = self.canonical_request(path.as_bytes());
        let as_sent =
            || (path.as_bytes() != sent).then(|| verify(&self.canonical_request(sent)))?;
        let Some(signature) = verify(&canonical).or_else(as_sent) else {
            return Err(mismatch("CanonicalRequest", &canonical));
        };

        if !is_cached {
            keys.0.insert(id, key.clone());
        }
        Ok(self.payload.starts_with("STREAMING-AWS4-").then(|| {
            Box::new(Chain {
                key,
                time_and_scope: format!("{}\n{scope}", self.time),
                previous: signature,
            })
        }))
    }

    fn canonical_request(&self, path: &[u8]) -> Vec<u8> {
        let mut out = Vec::with_capacity(512);
        for line in [self.request.method().as_str().as_bytes(), path] {
            out.extend_from_slice(line);
            out.push(b'\n');
        }
        self.write_query(&mut out);
        out.push(b'\n');
        for name in self.signed_headers.split(';') {
            out.extend_from_slice(name.as_bytes());
            out.push(b':');
            self.write_header(name, &mut out);
            out.push(b'\n');
        }
        for line in [self.signed_headers, self.payload] {
            out.push(b'\n');
            out.extend_from_slice(line.as_bytes());
        }
        out
    }

    fn write_query(&self, out: &mut Vec<u8>) {
        let encode = |text| Cow::<str>::from(utf8_percent_encode(text, COMPONENT));
        let mut pairs: Vec<_> = (self.request.parameters.iter())
            .filter(|(name, _)| name != "X-Amz-Signature")
            .map(|(name, value)| (encode(name), encode(value)))
            .collect();
        pairs.sort_unstable();
        for (index, (name, value)) in pairs.iter().enumerate() {
            let separator = if index == 0 { "" } else { "&" };
            for part in [separator, name, "=", value] {
                out.extend_from_slice(part.as_bytes());
            }
        }
    }

    fn write_header(&self, name: &str, out: &mut Vec<u8>) {
        let headers = self.request.sent_headers;
        match name {
            "host" => return out.extend_from_slice(self.request.host.as_bytes()),
            // A server in front answers this header itself, and does not pass it on.
            "expect" if !headers.contains_key(name) => return out.extend(b"100-continue"),
            _ => {}
        }
        for (index, value) in headers.get_all(name).iter().enumerate() {
            if index > 0 {
                out.push(b',');
            }
            let words = value.as_bytes().split(u8::is_ascii_whitespace);
            for (index, word) in words.filter(|it| !it.is_empty()).enumerate() {
                if index > 0 {
                    out.push(b' ');
                }
                out.extend_from_slice(word);
            }
        }
    }
}

/// The signatures of a body's chunks. Each covers the one before, starting from the head's.
pub struct Chain {
    key: Key,
    time_and_scope: String,
    previous: [u8; 32],
}

impl Chain {
    pub fn verify_chunk(&mut self, signature: &str, hash: &[u8; 32]) -> Result<()> {
        let hashes = [SHA256_OF_NOTHING, b"\n", &hex_digest(hash)].concat();
        self.advance("AWS4-HMAC-SHA256-PAYLOAD", signature, &hashes)
    }

    pub fn verify_trailers(&mut self, signature: &str, hash: &[u8; 32]) -> Result<()> {
        self.advance("AWS4-HMAC-SHA256-TRAILER", signature, &hex_digest(hash))
    }

    fn advance(&mut self, kind: &str, signature: &str, hashes: &[u8]) -> Result<()> {
        let (context, previous) = (self.time_and_scope.as_bytes(), hex_digest(&self.previous));
        let lines = [kind.as_bytes(), context, &previous, hashes];
        let Some(verified) = self.key.verify(signature, &lines) else {
            let message = "A signature in the body does not match. Send the request again.";
            return Code::SignatureDoesNotMatch.because(message);
        };
        self.previous = verified;
        Ok(())
    }
}

/// Reads `20261224T230000Z`.
fn basic_time(time: &str) -> Option<u64> {
    let (time, mut extended) = (time.as_bytes(), *b"0000-00-00T00:00:00Z");
    if time.len() != 16 || time[8] != b'T' || time[15] != b'Z' {
        return None;
    }
    let slots = extended.iter_mut().filter(|it| **it == b'0');
    for (slot, digit) in slots.zip(time[..8].iter().chain(&time[9..15])) {
        *slot = *digit;
    }
    let time = humantime::parse_rfc3339(str::from_utf8(&extended).ok()?).ok()?;
    Some(text::unix_seconds(time))
}

/// A header's time in the form that is signed, and in seconds.
fn either_time(time: &str) -> Option<(Cow<'_, str>, u64)> {
    if let Some(seconds) = basic_time(time) {
        return Some((time.into(), seconds));
    }
    let seconds = http_date(time)?;
    let time = std::time::UNIX_EPOCH + std::time::Duration::from_secs(seconds);
    let extended = humantime::format_rfc3339_seconds(time).to_string();
    Some((extended.replace(['-', ':'], "").into(), seconds))
}
