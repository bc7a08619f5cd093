//! Whether a request may write, or read a private file: by a token or by a signed URL.

use http::{Method, StatusCode};
use thumbring_protocol::Secret;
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
            false => self.prove(key, &[&self.config.uploads.token], "upload"),
        }
    }

    pub(super) fn may_read_private(&self, key: &Key) -> Result<(), Refusal> {
        self.prove(
            key,
            &[&self.config.read_token, &self.config.uploads.token],
            "read",
        )
    }

    fn prove(&self, key: &Key, tokens: &[&Option<Secret>], name: &str) -> Result<(), Refusal> {
        let exchange = &*self.exchange;
        let by_token = exchange.require_token(tokens.iter().copied().flatten(), name);
        by_token.or_else(|refusal| {
            let (method, query) = (exchange.method().as_str(), exchange.target().1);
            let signed = signing::verify(
                &self.config.signing_keys,
                method,
                key,
                query,
                now_millis() / 1000,
            );
            signed
                .ok_or(refusal)?
                .map_err(|error| Refusal::new(StatusCode::FORBIDDEN, error))
        })
    }
}
