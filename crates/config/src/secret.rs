//! Tokens and secrets, which are never printed and are compared in constant time.

use std::fmt;
use std::sync::Arc;

use subtle::ConstantTimeEq;

use crate::Setting;

/// A token or a password that travels in a header.
#[derive(Clone)]
pub struct Secret(Arc<str>);

impl Secret {
    /// Whether an `Authorization` header's value carries this secret as a bearer token.
    pub fn authorizes(&self, header: &[u8]) -> bool {
        header.split_at_checked(7).is_some_and(|(scheme, token)| {
            scheme.eq_ignore_ascii_case(b"bearer ")
                && bool::from(token.trim_ascii().ct_eq(self.0.as_bytes()))
        })
    }

    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl Setting for Secret {
    const IS_SECRET: bool = true;

    fn parse(text: &str) -> Result<Self, String> {
        // A secret read from a file usually ends in a newline.
        match text.trim() {
            "" | "~" | "null" => Err("it is empty; make one with `openssl rand -hex 16`".into()),
            text if text.len() <= 1024 && text.bytes().all(|b| (b' '..=b'~').contains(&b)) => {
                Ok(Self(text.into()))
            }
            _ => Err("it travels in a header; use up to 1024 printable ASCII characters".into()),
        }
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("<secret>")
    }
}
