//! A proxy that is not part of a [`Cluster`](thumbring_integration::Cluster), with its own settings.

use std::fs;

use tempfile::TempDir;
use thumbring_integration::{ADMIN_TOKEN, Cli, Client, Port, Process, UPLOAD_TOKEN};

pub struct Proxy {
    pub client: Client,
    pub admin: Client,
    process: Process,
    _ports: [Port; 2],
    _folder: TempDir,
}

impl Proxy {
    /// `yaml` is all of its `proxy.yaml` but the listeners.
    pub async fn start(yaml: &str) -> Self {
        let folder = tempfile::tempdir().expect("a folder");
        let ports = [Port::reserve(), Port::reserve()];
        let (public, admin) = (ports[0].address(), ports[1].address());
        let config = format!(
            "listen: \"{public}\"\nadmin: {{ listen: \"{admin}\", token: {ADMIN_TOKEN} }}\n{yaml}\n"
        );
        fs::write(folder.path().join("proxy.yaml"), config).expect("write the config");
        let cli = Cli::in_folder(folder.path());
        let process = cli.spawn("proxy", &["proxy", "--config", "proxy.yaml"]);
        process.wait_for_log("proxy listens on").await;
        Self {
            client: Client::new(public).with_token(UPLOAD_TOKEN),
            admin: Client::new(admin).with_token(ADMIN_TOKEN),
            process,
            _ports: ports,
            _folder: folder,
        }
    }
}

impl Drop for Proxy {
    /// A panic in a task does not end its process, so only the log shows it.
    fn drop(&mut self) {
        let log = self.process.log();
        assert!(
            std::thread::panicking() || !log.contains("panicked at"),
            "{log}"
        );
    }
}
