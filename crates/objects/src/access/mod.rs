//! Who a request is from, and whether it may write a key or read a private one.
//!
//! This file checks what a request on the plain listener offers as proof. It does no I/O.
//!
//! - `paths`: rules by prefix, which say what is private
//! - `credential`: a named secret, with rights by prefix
//! - `rights`: what a caller may do with buckets and their objects

mod credential;
mod paths;
mod rights;

use std::collections::BTreeMap;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use subtle::ConstantTimeEq;
use thumbring_config::Secret;
use thumbring_protocol::query;
use thumbring_ring::{Key, Namespace};

use crate::error::{Error, TokenError};
use crate::signing;
pub use credential::{Credential, Right};
pub use paths::{Paths, Rule};
pub use rights::{Action, Caller};

/// The default lets anyone read, and nobody write.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct AccessRules {
    /// Says which keys are private, and which headers their replies have.
    pub paths: Paths,
    /// Whether anyone may write.
    pub anonymous_uploads: bool,
    /// Lets its bearer write, and read private keys.
    pub upload_token: Option<Secret>,
    /// Lets its bearer read private keys.
    pub read_token: Option<Secret>,
    /// A URL that any of these has signed may do what it names.
    pub signing_keys: Vec<Secret>,
    /// By id. Each has its own rights, on every listener but the admin's.
    pub credentials: BTreeMap<String, Arc<Credential>>,
}

/// What a request offers as proof of its rights.
#[derive(Clone, Copy, Default)]
pub struct Credentials<'a> {
    authorization: Option<&'a [u8]>,
    url: Option<Url<'a>>,
}

/// What the check of a signature needs, besides the key.
#[derive(Clone, Copy)]
struct Url<'a> {
    method: &'a str,
    query: &'a [u8],
    now_seconds: u64,
}

impl<'a> Credentials<'a> {
    /// Takes the value of the request's `Authorization` header.
    pub fn new(authorization: Option<&'a [u8]>) -> Self {
        Self {
            authorization,
            url: None,
        }
    }

    /// Adds the request's query, which may carry a signature. `now_seconds` counts from 1970.
    pub fn with_query(self, method: &'a str, query: &'a [u8], now_seconds: u64) -> Self {
        let url = Some(Url {
            method,
            query,
            now_seconds,
        });
        Self { url, ..self }
    }

    /// Succeeds if the request bears one of `tokens`. The error calls the token `name`.
    pub fn check_token<'t>(
        &self,
        name: &'static str,
        tokens: impl IntoIterator<Item = &'t Secret>,
    ) -> Result<(), Error> {
        let given = self.authorization.ok_or(TokenError::Missing(name))?;
        match tokens.into_iter().any(|token| token.authorizes(given)) {
            true => Ok(()),
            false => Err(TokenError::Wrong(name).into()),
        }
    }
}

impl AccessRules {
    /// Returns the key's rule if the request may read the key. `credentials` is called only if the
    /// key is private.
    pub fn check_read<'c>(
        &self,
        key: &Key,
        credentials: impl FnOnce() -> Credentials<'c>,
    ) -> Result<&Rule, Error> {
        let rule = self.paths.rule(key);
        if rule.private {
            let credentials = credentials();
            self.check_read_token(credentials)
                .or_else(|error| self.check_signature(key, credentials).unwrap_or(Err(error)))?;
        }
        Ok(rule)
    }

    /// The credential with this access key id.
    pub fn credential(&self, id: &str) -> Option<&Arc<Credential>> {
        self.credentials.get(id)
    }

    /// The credential that the request bears, as a bearer token or by Basic authentication.
    pub fn credential_in(&self, credentials: Credentials<'_>) -> Option<&Arc<Credential>> {
        let header = credentials.authorization?;
        let (scheme, encoded) = header.split_at_checked(6)?;
        if !scheme.eq_ignore_ascii_case(b"basic ") {
            let mut all = self.credentials.values();
            return all.find(|credential| credential.secret.authorizes(header));
        }
        let pair = String::from_utf8(STANDARD.decode(encoded.trim_ascii()).ok()?).ok()?;
        let (id, password) = pair.split_once(':')?;
        let credential = self.credential(id)?;
        let secret = credential.secret.expose().as_bytes();
        bool::from(secret.ct_eq(password.as_bytes())).then_some(credential)
    }

    /// Who is reading the key. The error says why the request counts as anonymous.
    ///
    /// A signature speaks for each path that the URL names in `reveal`. It speaks for the key itself
    /// only if the URL has no query of its own. Sites sign a query merely to allow a size or a card,
    /// and publish such URLs, which must stop working when the object is made private.
    pub fn identify_reader(
        &self,
        key: &Key,
        credentials: Credentials<'_>,
    ) -> Result<Caller, Error> {
        let Err(error) = self.check_read_token(credentials) else {
            return Ok(Caller::Operator);
        };
        let signature = self.check_signature(key, credentials);
        if let (Some(Ok(())), Some(url)) = (&signature, credentials.url) {
            let revealed = query::values(url.query, "reveal").filter_map(|path| {
                Key::exact(Namespace::Public, query::decode(path).strip_prefix(b"/")?).ok()
            });
            let is_proof =
                |pair: &[u8]| pair.starts_with(b"expires=") || pair.starts_with(b"signature=");
            let is_bare = url.query.split(|&byte| byte == b'&').all(is_proof);
            let keys: Vec<_> = revealed.chain(is_bare.then(|| key.clone())).collect();
            if !keys.is_empty() {
                return Ok(Caller::Signed(keys));
            }
        }
        let credential = self.credential_in(credentials).cloned();
        let error = signature.and_then(Result::err).unwrap_or(error);
        credential.map(Caller::Credential).ok_or(error)
    }

    /// Who is writing or deleting the key. Unless that is the operator, it remains for
    /// [`Objects::check_plain_write`](crate::Objects::check_plain_write) to check their rights.
    pub fn identify_writer(
        &self,
        key: &Key,
        credentials: Credentials<'_>,
    ) -> Result<Caller, Error> {
        let by_operator = credentials
            .check_token("upload", &self.upload_token)
            .or_else(|error| self.check_signature(key, credentials).unwrap_or(Err(error)));
        let Err(error) = by_operator else {
            return Ok(Caller::Operator);
        };
        match self.credential_in(credentials) {
            Some(credential) => Ok(Caller::Credential(Arc::clone(credential))),
            None if self.anonymous_uploads => Ok(Caller::Anonymous),
            None => Err(error),
        }
    }

    /// Succeeds if the request bears a token that reads every private key.
    pub fn check_read_token(&self, credentials: Credentials<'_>) -> Result<(), Error> {
        credentials.check_token("read", self.read_token.iter().chain(&self.upload_token))
    }

    /// `None` if the URL is not signed.
    pub fn check_signature(
        &self,
        key: &Key,
        credentials: Credentials<'_>,
    ) -> Option<Result<(), Error>> {
        let (url, secrets) = (credentials.url?, &self.signing_keys);
        let result = signing::verify(secrets, url.method, key, url.query, url.now_seconds)?;
        Some(result.map_err(Error::from))
    }

    /// A redirect from the origin must not make a private object readable under a public key.
    pub(crate) fn check_redirect(&self, from: &Key, to: &Key) -> Result<(), Error> {
        match self.paths.rule(to).private && !self.paths.rule(from).private {
            true => Err(Error::Forbidden(
                "the origin redirects this public file to a private one",
            )),
            false => Ok(()),
        }
    }
}

#[cfg(test)]
mod tests {
    use thumbring_config::Setting;

    use super::*;
    use crate::signing::SignatureError;

    fn rules() -> AccessRules {
        let secret = |text| Secret::parse(text).unwrap();
        let mut rules = AccessRules {
            upload_token: Some(secret("writer")),
            read_token: Some(secret("reader")),
            signing_keys: vec![secret("signer")],
            ..AccessRules::default()
        };
        let private = Rule {
            private: true,
            ..Rule::default()
        };
        rules.paths.insert(b"private/".into(), private);
        rules
    }

    /// Whether the credentials may read a private key, and whether they may write it.
    fn rights(rules: &AccessRules, credentials: Credentials<'_>) -> (bool, bool) {
        let key = Key::public(b"private/a");
        (
            rules.check_read(&key, || credentials).is_ok(),
            rules.identify_writer(&key, credentials).is_ok(),
        )
    }

    #[test]
    fn each_token_has_its_own_rights() {
        let mut rules = rules();
        let bearer = |header: &'static str| Credentials::new(Some(header.as_bytes()));
        assert_eq!(rights(&rules, bearer("Bearer writer")), (true, true));
        assert_eq!(rights(&rules, bearer("Bearer reader")), (true, false));
        assert_eq!(rights(&rules, bearer("Bearer signer")), (false, false));
        assert_eq!(rights(&rules, Credentials::default()), (false, false));
        let public = Key::public(b"a");
        assert!(rules.check_read(&public, || unreachable!()).is_ok());

        rules.anonymous_uploads = true;
        assert_eq!(rights(&rules, Credentials::default()), (false, true));
    }

    #[test]
    fn a_credential_is_known_as_a_bearer_token_and_by_basic_authentication() {
        let mut rules = rules();
        let app = Credential::new("app".into(), Secret::parse("a:secret").unwrap());
        rules.credentials.insert(app.id.clone(), Arc::new(app));
        let is_known = |header: &str| {
            let credentials = Credentials::new(Some(header.as_bytes()));
            rules.credential_in(credentials).is_some()
        };
        let basic = |pair: &str| format!("basic {}", STANDARD.encode(pair));

        assert!(is_known("Bearer a:secret") && is_known(&basic("app:a:secret")));
        for pair in ["app:a", "app:", "app", "other:a:secret", ":a:secret"] {
            assert!(!is_known(&basic(pair)), "{pair}");
        }
        for header in ["Bearer app", "Basic a:secret", "Basic", "a:secret", ""] {
            assert!(!is_known(header), "{header}");
        }
    }

    #[test]
    fn a_signature_covers_one_key_and_method_until_it_expires() {
        let (rules, key) = (rules(), Key::public(b"private/a"));
        let url = signing::sign(&rules.signing_keys[0], "GET", &key, "", 100);
        let query = url.split_once('?').unwrap().1.as_bytes();
        let signed = |method, now| Credentials::default().with_query(method, query, now);
        let fault = |result: Result<(), Error>| match result {
            Err(Error::Signature(fault)) => Some(fault),
            other => other.map(|()| None).unwrap(),
        };
        let read = |key, now| fault(rules.check_read(key, || signed("GET", now)).map(drop));
        let other = Key::public(b"private/b");

        assert_eq!(read(&key, 99), None);
        assert_eq!(read(&key, 100), Some(SignatureError::Expired));
        assert_eq!(read(&other, 99), Some(SignatureError::Wrong));
        let write = rules.identify_writer(&key, signed("PUT", 99)).map(drop);
        assert_eq!(fault(write), Some(SignatureError::Wrong));
    }
}
