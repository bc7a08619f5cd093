//! Opening a listening socket, with an error that a person can act on.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};

use tokio::net::{TcpListener, TcpSocket};

const BACKLOG: u32 = 8192;

/// The address that listening on `host:port` means. IPv4 is preferred, since `localhost` may give
/// `::1` first on a machine that has no IPv6.
pub fn resolve(address: &str) -> io::Result<SocketAddr> {
    let resolved = address.to_socket_addrs().and_then(|all| {
        all.min_by_key(SocketAddr::is_ipv6)
            .ok_or(io::ErrorKind::AddrNotAvailable.into())
    });
    resolved.map_err(|error| io::Error::other(format!("cannot listen on {address}: {error}")))
}

/// Needs a Tokio runtime.
pub fn bind(address: &str) -> io::Result<TcpListener> {
    let resolved = resolve(address)?;
    let bind = || {
        let socket = match resolved.is_ipv4() {
            true => TcpSocket::new_v4()?,
            false => TcpSocket::new_v6()?,
        };
        socket.set_reuseaddr(true)?;
        socket.set_keepalive(true)?;
        socket.bind(resolved)?;
        socket.listen(BACKLOG)
    };
    bind().map_err(|error| {
        let cause = match error.kind() {
            io::ErrorKind::AddrInUse => {
                "the port is already in use; stop what holds it, or choose another".into()
            }
            _ => error.to_string(),
        };
        io::Error::new(error.kind(), format!("cannot listen on {address}: {cause}"))
    })
}
