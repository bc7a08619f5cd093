//! The TLS certificate, which can be replaced while the proxy runs.

use std::sync::Arc;

use arc_swap::ArcSwap;
use http::Version;
use pingora_core::listeners::tls::{Acceptor, TlsSettings};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;

#[derive(Debug)]
pub struct Certificate(ArcSwap<CertifiedKey>);

impl Certificate {
    pub fn new(key: Arc<CertifiedKey>) -> Arc<Self> {
        Arc::new(Self(ArcSwap::new(key)))
    }

    pub fn replace(&self, key: Arc<CertifiedKey>) {
        self.0.store(key);
    }

    /// `newest` is the highest version of HTTP that clients are offered.
    pub fn acceptor(self: &Arc<Self>, newest: Version) -> std::io::Result<Acceptor> {
        let mut settings = TlsSettings::intermediate("", "").map_err(std::io::Error::other)?;
        settings.set_cert_resolver(Arc::clone(self) as Arc<dyn ResolvesServerCert>);
        if newest >= Version::HTTP_2 {
            settings.enable_h2();
        }
        Ok(settings.build())
    }
}

impl ResolvesServerCert for Certificate {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.0.load_full())
    }
}
