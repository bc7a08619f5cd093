//! The `tls` setting, and the files that it names.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use serde::Deserialize;
use thumbring_config::{Address, Error, Source, Value};

use super::Tls;

#[derive(Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a mapping with listen, certificate and key"
)]
pub(super) struct TlsFiles {
    listen: Value<Address>,
    certificate: Value<PathBuf>,
    key: Value<PathBuf>,
}

impl TlsFiles {
    /// `section` is where the setting stands in the file.
    pub fn load(self, source: &Source, section: &[&'static str]) -> Result<Tls, Error> {
        let at = |key: &'static str| [section, &[key]].concat();
        let (certificate, key) = (
            source.resolve_at(&at("certificate"), &self.certificate.0),
            source.resolve_at(&at("key"), &self.key.0),
        );
        let key = read_pem(&certificate, &key);
        Ok(Tls {
            listen: self.listen.0,
            key: Arc::new(key.map_err(|problem| source.error_at(&at("certificate"), problem))?),
        })
    }
}

/// Reads a PEM chain and its key, and checks that they belong together.
fn read_pem(certificate: &Path, key: &Path) -> Result<CertifiedKey, String> {
    // The parser's own errors quote the file, which may be a key.
    let problem = |path: &Path, what: &str, error: pem::Error| match error {
        pem::Error::Io(error) => format!("{} cannot be read: {error}", path.display()),
        _ => format!("{} is not {what} in PEM form", path.display()),
    };
    let chain = CertificateDer::pem_file_iter(certificate).and_then(Iterator::collect);
    let chain: Vec<_> = chain.map_err(|error| problem(certificate, "a certificate", error))?;
    if chain.is_empty() {
        return Err(problem(
            certificate,
            "a certificate",
            pem::Error::NoItemsFound,
        ));
    }
    let secret = PrivateKeyDer::from_pem_file(key);
    let secret = secret.map_err(|error| problem(key, "an unencrypted private key", error))?;
    // Deprecated for its lack of post-quantum key exchange, but it is the one that Pingora uses.
    #[allow(deprecated)]
    let provider = rustls::crypto::ring::default_provider();
    CertifiedKey::from_der(chain, secret, &provider).map_err(|error| {
        format!(
            "{} is not the key of {}: {error}",
            key.display(),
            certificate.display()
        )
    })
}
