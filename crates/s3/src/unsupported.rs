//! Headers that ask for something which Thumbring does not give. To ignore one would mislead.

use http::HeaderMap;

use crate::error::{Code, Error, Result};

/// What the header `x-amz-{name}` asks for, if Thumbring lacks it.
fn lacking(name: &str, value: &[u8]) -> Option<&'static str> {
    let is = |off: &str| value.eq_ignore_ascii_case(off.as_bytes());
    let begins = |start: &str| name.starts_with(start);
    match name {
        "server-side-encryption-bucket-key-enabled" if is("false") => None,
        "bucket-object-lock-enabled" if is("false") => None,
        "object-lock-legal-hold" if is("off") => None,
        "object-ownership" if is("ObjectWriter") || is("BucketOwnerPreferred") => None,
        "object-ownership" => Some("ownership controls"),
        "bucket-object-lock-enabled" => Some("object lock"),
        "expected-bucket-owner" | "source-expected-bucket-owner" => Some("account ids"),
        "mfa" => Some("multi-factor authentication"),
        "rename-source" => Some("renaming"),
        "website-redirect-location" => Some("website redirects"),
        "write-offset-bytes" => Some("appending"),
        _ if name.contains("server-side-encryption") && !begins("meta-") => Some("encryption"),
        _ if begins("object-lock-") => Some("object lock"),
        _ if begins("grant-") => Some("grants"),
        _ if begins("if-") => Some("this condition"),
        _ => None,
    }
}

pub fn check_headers(headers: &HeaderMap) -> Result<()> {
    for (header, value) in headers {
        let value = value.as_bytes().trim_ascii();
        let name = header.as_str().strip_prefix("x-amz-");
        // Some clients send an empty header for an option that is not set.
        let Some(name) = name.filter(|_| !value.is_empty()) else {
            continue;
        };
        match (name, value) {
            ("security-token", _) => return Err(Code::InvalidToken.into()),
            ("storage-class", b"STANDARD" | b"REDUCED_REDUNDANCY") => {}
            ("storage-class", _) => return Err(Code::InvalidStorageClass.into()),
            _ => {}
        }
        if let Some(what) = lacking(name, value) {
            let message = format!("Thumbring does not implement {what}. Leave out {header}.");
            return Err(Error::new(Code::NotImplemented, message).with("Header", header.as_str()));
        }
    }
    Ok(())
}

/// Every object has the one version that Amazon calls `null`.
pub fn check_version(version_id: Option<&str>) -> Result<()> {
    match version_id {
        None | Some("null") => Ok(()),
        Some(_) => Code::InvalidArgument
            .because("Invalid version id specified. The bucket has no versioning."),
    }
}
