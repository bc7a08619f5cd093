//! Reading a request's credentials, for the access rules to check.

use http::{Method, StatusCode, header};
use thumbring_objects::{AccessRules, Credentials};
use thumbring_protocol::time::now_millis;
use thumbring_ring::Key;

use super::{Request, cors};
use crate::http::rate::Client;
use crate::http::refusal::Refusal;

impl<'a> Request<'a> {
    pub(super) fn access(&self) -> &'a AccessRules {
        &self.config.objects.access
    }

    pub(super) fn credentials(&self) -> Credentials<'_> {
        let (credentials, method) = (self.exchange.credentials(), self.exchange.method());
        match self.exchange.target().1 {
            [] => credentials,
            query => credentials.with_query(method.as_str(), query, now_millis() / 1000),
        }
    }

    /// Whose rate limit the request counts against.
    pub(super) fn charged_to(&self) -> Client {
        let given = self.exchange.header(header::AUTHORIZATION);
        let given = given.unwrap_or_default();
        let tokens = [&self.config.uploads.token, &self.config.read_token];
        let token = tokens
            .iter()
            .position(|token| token.as_ref().is_some_and(|it| it.authorizes(given)));
        token.map_or_else(|| Client::Address(self.client()), Client::Token)
    }

    pub(super) fn check_write(&self, key: &Key) -> Result<(), Refusal> {
        // A browser posts a form to any address that it can reach, without a preflight.
        if self.access().anonymous_uploads
            && self.exchange.method() == Method::POST
            && cors::is_foreign(self)
        {
            let cause = "a page of another origin may post here only if `cors` lists it";
            return Err(Refusal::new(StatusCode::FORBIDDEN, cause));
        }
        Ok(self.access().check_write(key, self.credentials())?)
    }

    /// `None` if the URL is not signed.
    pub(super) fn check_signature(&self, key: &Key) -> Option<Result<(), Refusal>> {
        let result = self.access().check_signature(key, self.credentials())?;
        Some(result.map_err(Refusal::from))
    }
}
