//! Whether a request may write, or read a private file: by a token or by a signed URL.

use http::{Method, StatusCode};
use thumbring_protocol::time::now_millis;
use thumbring_ring::Key;

use super::{Request, cors};
use crate::http::refusal::Refusal;
use crate::signing;

impl Request<'_> {
    pub(super) fn may_write(&self, key: &Key) -> Result<(), Refusal> {
        match self.config.uploads.anonymous {
            // A browser posts a form to any address that it can reach, without asking first.
            true if self.exchange.method() == Method::POST && cors::is_foreign(self) => {
                let cause = "a page of another origin may post here only if `cors` lists it";
                Err(Refusal::new(StatusCode::FORBIDDEN, cause))
            }
            true => Ok(()),
            false => {
                let token = self.config.uploads.token.iter();
                self.or_signed(self.exchange.require_token(token, "upload"), key)
            }
        }
    }

    pub(super) fn may_read_private(&self, key: &Key) -> Result<(), Refusal> {
        self.or_signed(self.has_read_token(), key)
    }

    pub(super) fn has_read_token(&self) -> Result<(), Refusal> {
        let tokens = [&self.config.read_token, &self.config.uploads.token];
        (self.exchange).require_token(tokens.into_iter().flatten(), "read")
    }

    fn or_signed(&self, by_token: Result<(), Refusal>, key: &Key) -> Result<(), Refusal> {
        by_token.or_else(|refusal| self.signature(key).unwrap_or(Err(refusal)))
    }

    /// `None` if the URL is not signed.
    pub(super) fn signature(&self, key: &Key) -> Option<Result<(), Refusal>> {
        let (method, query) = (self.exchange.method().as_str(), self.exchange.target().1);
        let (secrets, now) = (&self.config.signing_keys, now_millis() / 1000);
        let verdict = signing::verify(secrets, method, key, query, now)?;
        Some(verdict.map_err(|error| Refusal::new(StatusCode::FORBIDDEN, error)))
    }
}
