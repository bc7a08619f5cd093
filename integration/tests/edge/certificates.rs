//! Certificates made by `openssl`, and a TLS listener asked with `curl`.

use std::fs;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, RootCertStore};
use tempfile::TempDir;
use thumbring_integration::{Port, UPLOAD_TOKEN};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

/// The certificates `first` and `second`, of which `first` is in use to begin with.
pub struct Tls {
    folder: TempDir,
    port: Port,
}

impl Tls {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().expect("a folder");
        for name in ["first", "second"] {
            let arguments = format!(
                "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 \
                 -subj /CN={name} -addext subjectAltName=IP:127.0.0.1 \
                 -addext basicConstraints=critical,CA:FALSE \
                 -keyout {name}.key -out {name}.pem"
            );
            let mut openssl = Command::new("openssl");
            openssl.args(arguments.split(' ')).current_dir(&folder);
            let output = openssl.output().expect("openssl is missing: install it");
            assert!(output.status.success(), "{output:?}");
        }
        let port = Port::reserve();
        let tls = Self { folder, port };
        tls.install("first.pem", "first.key");
        tls
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Copies these files to where the proxy reads its own.
    pub fn install(&self, certificate: &str, key: &str) {
        for (from, to) in [(certificate, "live.pem"), (key, "live.key")] {
            fs::copy(self.path(from), self.path(to)).expect("copy");
        }
    }

    /// The line of `proxy.yaml` for this listener.
    pub fn setting(&self) -> String {
        format!(
            r#"tls: {{ listen: "{}", certificate: "{}", key: "{}" }}"#,
            self.port.address(),
            self.path("live.pem").display(),
            self.path("live.key").display(),
        )
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }

    /// Starts TLS on a connection to the listener, trusting `first` and asking for HTTP/2.
    pub async fn secure<S: AsyncRead + AsyncWrite + Unpin>(&self, link: S) -> TlsStream<S> {
        let certificate = CertificateDer::from_pem_file(self.path("first.pem")).expect("read");
        let mut roots = RootCertStore::empty();
        roots.add(certificate).expect("a certificate");
        // Deprecated for its lack of post-quantum key exchange, but it is the one that is built.
        #[allow(deprecated)]
        let provider = rustls::crypto::ring::default_provider();
        let config = ClientConfig::builder_with_provider(Arc::new(provider));
        let config = config.with_safe_default_protocol_versions().expect("TLS");
        let config = config.with_root_certificates(roots);
        let mut config = config.with_no_client_auth();
        config.alpn_protocols = vec![b"h2".to_vec()];
        let name = ServerName::from(self.address().ip());
        let handshake = TlsConnector::from(Arc::new(config)).connect(name, link);
        handshake.await.expect("a TLS handshake")
    }

    /// Asks for `key`, trusting one certificate. Returns the HTTP version and the status, such as
    /// `2 200`, or else curl's complaint. The body is left for [`Tls::received`].
    pub async fn curl(&self, trusted: &str, key: &str, flags: &[&str]) -> Result<String, String> {
        let mut curl = Command::new("curl");
        curl.current_dir(&self.folder)
            .args(["-q", "-sS", "--noproxy", "*", "--max-time", "30"])
            .args(["--cacert", &format!("{trusted}.pem"), "-o", "received"])
            .args(["-w", "%{http_version} %{http_code}"])
            .args(["-H", &format!("Authorization: Bearer {UPLOAD_TOKEN}")])
            .args(flags)
            .arg(format!("https://{}/{key}", self.port.address()));
        let output = tokio::task::spawn_blocking(move || curl.output()).await;
        let output = output
            .expect("the task")
            .expect("curl is missing: install it");
        match output.status.success() {
            true => Ok(String::from_utf8_lossy(&output.stdout).into_owned()),
            false => Err(String::from_utf8_lossy(&output.stderr).into_owned()),
        }
    }

    /// As [`Tls::curl`] trusting `first`, and asserts the version and the status.
    pub async fn expect(&self, key: &str, flags: &[&str], outcome: &str) {
        assert_eq!(self.curl("first", key, flags).await.as_deref(), Ok(outcome));
    }

    pub fn received(&self) -> Vec<u8> {
        fs::read(self.path("received")).expect("curl's output")
    }
}
