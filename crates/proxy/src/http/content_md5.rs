//! Checking a request's body against its `Content-MD5`.

use base64::Engine;
use md5::{Digest, Md5};

use super::exchange::Exchange;
use super::refusal::Refusal;

/// The expected digest and the digest so far. With no such header, it computes nothing.
pub struct ContentMd5(Option<([u8; 16], Md5)>);

impl ContentMd5 {
    pub fn of(exchange: &Exchange) -> Result<Self, Refusal> {
        let Some(given) = exchange.header_text("content-md5") else {
            return Ok(Self(None));
        };
        let digest = base64::engine::general_purpose::STANDARD.decode(given).ok();
        match digest.and_then(|digest| digest.try_into().ok()) {
            Some(expected) => Ok(Self(Some((expected, Md5::new())))),
            None => Err(Refusal::bad_request(
                "Content-MD5 is not 16 bytes in base64",
            )),
        }
    }

    pub fn update(&mut self, chunk: &[u8]) {
        if let Some((_, md5)) = &mut self.0 {
            md5.update(chunk);
        }
    }

    /// Call once the whole body has come.
    pub fn check(self) -> Result<(), Refusal> {
        match self
            .0
            .is_none_or(|(expected, md5)| md5.finalize()[..] == expected)
        {
            true => Ok(()),
            false => Err(Refusal::bad_request(
                "the body does not match its Content-MD5",
            )),
        }
    }
}
