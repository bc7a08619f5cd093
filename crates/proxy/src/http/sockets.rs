//! The listening sockets: bound here, or handed over by the proxy that this one replaces.

use std::collections::HashSet;
use std::io;
use std::os::fd::IntoRawFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use http::Version;
use pingora_core::listeners::tls::Acceptor;
use pingora_core::server::{Fds, ListenFds};
use thumbring_config::Address;
use thumbring_protocol::listen;

use super::tls::Certificate;
use crate::config::{Config, Tls};

/// In the state folder: the addresses of the last proxy to start.
pub const LISTENERS: &str = "listeners";
/// Pingora waits about five seconds each time.
const TAKE_OVER_TRIES: usize = 12;

/// One front end's sockets, as `serve` takes them.
pub struct Listeners {
    pub sockets: Vec<(String, Option<Acceptor>)>,
    /// For a reload to replace.
    pub certificate: Option<Arc<Certificate>>,
}

impl Listeners {
    /// `newest` is the highest version of HTTP that is offered over TLS.
    pub fn claim(
        all: &mut Sockets,
        plain: Option<&Address>,
        tls: Option<&Tls>,
        newest: Version,
    ) -> io::Result<Self> {
        let (mut sockets, mut certificate) = (Vec::new(), None);
        if let Some(address) = plain {
            sockets.push((all.claim(address)?, None));
        }
        if let Some(tls) = tls {
            let certificate = certificate.insert(Certificate::new(Arc::clone(&tls.key)));
            sockets.push((all.claim(&tls.listen)?, Some(certificate.acceptor(newest)?)));
        }
        Ok(Self {
            sockets,
            certificate,
        })
    }
}

pub struct Sockets {
    pub table: ListenFds,
    claimed: HashSet<String>,
}

impl Sockets {
    pub fn none() -> Self {
        Self::with(Fds::new())
    }

    /// Waits up to a minute for a running proxy to be sent SIGQUIT.
    pub async fn take_over(config: &Config) -> io::Result<Self> {
        let path = upgrade_socket(&config.state)?;
        // Once the old proxy has handed over it stops, so whatever could fail must fail now.
        let inherited = std::fs::read_to_string(config.state.join(LISTENERS)).unwrap_or_default();
        for address in config.listeners() {
            let name = listen::resolve(&address.0)?.to_string();
            if !inherited.lines().any(|line| line == name) {
                listen::bind(&address.0)?;
            }
        }
        // Pingora panics if it cannot make the socket, so that is tried first.
        let _ = std::fs::remove_file(&path);
        let probe = std::os::unix::net::UnixDatagram::bind(&path);
        probe.map_err(|error| io::Error::other(format!("cannot make {path}: {error}")))?;
        tracing::info!("ready to take over; send SIGQUIT to the running proxy");
        let receive = move || {
            let mut table = Fds::new();
            let received = (0..TAKE_OVER_TRIES).any(|_| table.get_from_sock(path.as_str()).is_ok());
            let none = || io::Error::other("no proxy handed over its sockets within a minute");
            received.then_some(table).ok_or_else(none)
        };
        Ok(Self::with(tokio::task::spawn_blocking(receive).await??))
    }

    /// Gives the sockets to a proxy that was started with `--upgrade`.
    pub async fn hand_over(&self, state: &Path) -> io::Result<()> {
        let (path, (names, descriptors)) = (upgrade_socket(state)?, self.table.lock().serialize());
        let send = move || {
            let mut table = Fds::new();
            table.deserialize(names, descriptors);
            table
                .send_to_sock(path.as_str())
                .map(drop)
                .map_err(io::Error::from)
        };
        tokio::task::spawn_blocking(send).await?
    }

    /// Makes sure of a socket for an address. Returns the name under which Pingora finds it.
    pub fn claim(&mut self, address: &Address) -> io::Result<String> {
        let name = listen::resolve(&address.0)?.to_string();
        let mut table = self.table.lock();
        if table.get(&name).is_none() || self.claimed.contains(&name) {
            table.add(
                name.clone(),
                listen::bind(&address.0)?.into_std()?.into_raw_fd(),
            );
        }
        self.claimed.insert(name.clone());
        Ok(name)
    }

    /// Closes inherited sockets that the new settings do not use, and notes the rest for a successor.
    pub fn close_unused(&self, state: &Path) {
        let names: Vec<_> = self.claimed.iter().map(String::as_str).collect();
        let _ = std::fs::write(state.join(LISTENERS), names.join("\n"));
        self.table.lock().close_unclaimed(&self.claimed);
    }

    fn with(table: Fds) -> Self {
        Self {
            table: Arc::new(table.into()),
            claimed: HashSet::new(),
        }
    }
}

fn upgrade_socket(state: &Path) -> io::Result<String> {
    let path: PathBuf = state.join("upgrade.sock");
    let text = path
        .to_str()
        .filter(|text| text.len() < 100)
        .map(str::to_owned);
    text.ok_or_else(|| {
        io::Error::other("an upgrade needs a `state` path of under 87 bytes of UTF-8")
    })
}
