//! Reading a request's credentials, for the access rules to check.

use http::{Method, StatusCode, header};
use thumbring_objects::{AccessRules, Caller, Credentials, Error, Objects, Right, Rule};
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
        match (token, self.access().credential_in(self.credentials())) {
            (Some(token), _) => Client::Token(token),
            (_, Some(credential)) => Client::Credential(credential.id.clone()),
            _ => Client::Address(self.client()),
        }
    }

    /// Returns the key's rule, unless its prefix is private and the request has no right to it.
    /// Whether an object in a bucket is private is checked by the read itself.
    pub(super) fn check_prefix<'r>(
        &self,
        objects: &Objects,
        access: &'r AccessRules,
        key: &Key,
    ) -> Result<&'r Rule, Refusal> {
        let checked = access.check_read(key, || self.credentials());
        Ok(checked.or_else(|error| {
            let by_credential = self.check_credential(objects, key).unwrap_or(Err(error));
            by_credential.map(|()| access.paths.rule(key))
        })?)
    }

    /// Whether the request's credential may read the key. `None` if it bears none.
    pub(super) fn check_credential(
        &self,
        objects: &Objects,
        key: &Key,
    ) -> Option<Result<(), Error>> {
        let credential = self.access().credential_in(self.credentials())?;
        Some(objects.check_right(&Caller::Credential(credential.clone()), Right::Read, key))
    }

    pub(super) fn reader(&self, key: &Key) -> Caller {
        let reader = self.access().identify_reader(key, self.credentials());
        reader.unwrap_or_default()
    }

    /// A read that is denied to an anonymous request gets the reply that a private prefix gives.
    pub(super) fn refuse_read(&self, key: &Key, error: Error) -> Refusal {
        let Error::AccessDenied(cause) = error else {
            return error.into();
        };
        match self.access().identify_reader(key, self.credentials()) {
            Err(why @ Error::Unauthenticated(_)) => {
                Refusal::new(StatusCode::UNAUTHORIZED, format_args!("{cause}: {why}"))
            }
            identified => identified.err().unwrap_or(error).into(),
        }
    }

    /// Who is writing. [`check_write`] then says whether they may.
    pub(super) fn writer(&self, key: &Key) -> Result<Caller, Refusal> {
        // A browser posts a form to any address that it can reach, without a preflight.
        if self.access().anonymous_uploads
            && self.exchange.method() == Method::POST
            && cors::is_foreign(self)
        {
            let cause = "a page of another origin may post here only if `cors` lists it";
            return Err(Refusal::new(StatusCode::FORBIDDEN, cause));
        }
        Ok(self.access().identify_writer(key, self.credentials())?)
    }

    /// `None` if the URL is not signed.
    pub(super) fn check_signature(&self, key: &Key) -> Option<Result<(), Refusal>> {
        let result = self.access().check_signature(key, self.credentials())?;
        Some(result.map_err(Refusal::from))
    }
}

/// An upload calls this before its body and again after it, since a bucket may have been created or
/// replaced meanwhile.
pub(super) async fn check_write(
    objects: &Objects,
    writer: &Caller,
    right: Right,
    key: &Key,
) -> Result<(), Refusal> {
    match (objects.check_plain_write(writer, right, key).await, writer) {
        (Err(Error::AccessDenied(cause)), Caller::Anonymous) => Err(Refusal::new(
            StatusCode::UNAUTHORIZED,
            format_args!("{cause}; send a credential"),
        )),
        (result, _) => Ok(result?),
    }
}
