//! Signed URLs. `docs/http.md` gives the recipe and a test vector.

use std::fmt::Write;

use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;
use subtle::ConstantTimeEq;
use thumbring_config::Secret;
use thumbring_protocol::query;
use thumbring_ring::Key;

/// Why a signed URL is refused.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum SignatureError {
    /// `signature` or `expires` is repeated, or `expires` is missing or no number.
    #[error("a signed URL has one `signature` and one `expires`, in seconds since 1970")]
    Malformed,
    /// No signing key gives this signature.
    #[error("the signature does not match this method, path and query")]
    Wrong,
    /// The signature is right, but `expires` has passed.
    #[error("the signature has expired")]
    Expired,
}

/// The path and query of a signed URL. `query` is already percent-encoded, and may be empty.
pub fn sign(secret: &Secret, method: &str, key: &Key, query: &str, expires: u64) -> String {
    let signature = signature(secret, method, key, query.as_bytes(), expires);
    let joint = if query.is_empty() { "" } else { "&" };
    format!(
        "/{}?{query}{joint}expires={expires}&signature={signature}",
        key.encoded_name()
    )
}

/// Checks a request's query against each of `secrets`. `None` if the query has no signature.
/// `now` is in seconds since 1970.
pub fn verify(
    secrets: &[Secret],
    method: &str,
    key: &Key,
    query: &[u8],
    now: u64,
) -> Option<Result<(), SignatureError>> {
    let (mut signatures, mut expiries, mut rest) = (Vec::new(), Vec::new(), Vec::new());
    for pair in query::pairs(query) {
        match (pair.name, pair.value) {
            (b"signature", Some(signature)) => signatures.push(signature.to_ascii_lowercase()),
            (b"expires", Some(expires)) => {
                expiries.push(str::from_utf8(expires).ok().and_then(|e| e.parse().ok()))
            }
            _ => rest.push(pair.raw),
        }
    }
    let (given, expires) = match (&signatures[..], &expiries[..]) {
        ([], _) => return None,
        ([given], &[Some(expires)]) => (given, expires),
        _ => return Some(Err(SignatureError::Malformed)),
    };
    let query = rest.join(&b'&');
    let matches = |secret| {
        let expected = signature(secret, method, key, &query, expires);
        bool::from(expected.as_bytes().ct_eq(given))
    };
    Some(match secrets.iter().any(matches) {
        false => Err(SignatureError::Wrong),
        true if now >= expires => Err(SignatureError::Expired),
        true => Ok(()),
    })
}

/// The path is signed decoded, so a front server may encode it differently. Only the path can hold
/// a newline, so no two requests share a message.
fn signature(secret: &Secret, method: &str, key: &Key, query: &[u8], expires: u64) -> String {
    let method = if method == "HEAD" { "GET" } else { method };
    let mac = Hmac::<Sha256>::new_from_slice(secret.expose().as_bytes());
    let mut mac = mac.expect("HMAC takes a key of any length");
    let expires = expires.to_string();
    for part in [
        method.as_bytes(),
        b"\n/",
        key.name(),
        b"\n",
        query,
        b"\n",
        expires.as_bytes(),
    ] {
        mac.update(part);
    }
    mac.finalize()
        .into_bytes()
        .iter()
        .fold(String::new(), |mut hex, byte| {
            let _ = write!(hex, "{byte:02x}");
            hex
        })
}
