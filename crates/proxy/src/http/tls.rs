//! The TLS certificate, which can be replaced while the proxy runs.

use std::path::Path;
use std::sync::Arc;

use arc_swap::ArcSwap;
use pingora_core::listeners::tls::{Acceptor, TlsSettings};
use rustls::pki_types::pem::{self, PemObject};
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

/// Reads a PEM chain and its key, and checks that they belong together.
pub fn load(certificate: &Path, key: &Path) -> Result<CertifiedKey, String> {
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

#[derive(Debug)]
pub struct Certificate(ArcSwap<CertifiedKey>);

impl Certificate {
    pub fn new(key: Arc<CertifiedKey>) -> Arc<Self> {
        Arc::new(Self(ArcSwap::new(key)))
    }

    pub fn replace(&self, key: Arc<CertifiedKey>) {
        self.0.store(key);
    }

    pub fn acceptor(self: &Arc<Self>) -> std::io::Result<Acceptor> {
        let mut settings = TlsSettings::intermediate("", "").map_err(std::io::Error::other)?;
        settings.set_cert_resolver(Arc::clone(self) as Arc<dyn ResolvesServerCert>);
        settings.enable_h2();
        Ok(settings.build())
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.load_full())
    }
}
