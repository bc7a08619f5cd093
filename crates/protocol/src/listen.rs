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
    let listener = bound(resolve(address)?).and_then(|socket| socket.listen(BACKLOG));
    listener.map_err(|error| explained(address, &error))
}

/// Fails as [`bind`] would. It never listens, so it takes no connection and is in nobody's way.
pub fn probe(address: &str) -> io::Result<()> {
    let socket = bound(resolve(address)?);
    socket.map(drop).map_err(|error| explained(address, &error))
}

/// Whether two listeners would need the same port on some interface.
pub fn overlap(a: SocketAddr, b: SocketAddr) -> bool {
    // `[::]` takes IPv4 connections too.
    let covers =
        |a: SocketAddr, b: SocketAddr| a.ip().is_unspecified() && (a.is_ipv6() || b.is_ipv4());
    a.port() == b.port() && (a.ip() == b.ip() || covers(a, b) || covers(b, a))
}

fn bound(address: SocketAddr) -> io::Result<TcpSocket> {
    let socket = match address.is_ipv4() {
        true => TcpSocket::new_v4()?,
        false => TcpSocket::new_v6()?,
    };
    socket.set_reuseaddr(true)?;
    socket.set_keepalive(true)?;
    socket.bind(address)?;
    Ok(socket)
}

fn explained(address: &str, error: &io::Error) -> io::Error {
    let cause = match error.kind() {
        io::ErrorKind::AddrInUse => {
            "the port is already in use; stop what holds it, or choose another".into()
        }
        io::ErrorKind::AddrNotAvailable => {
            "this machine has no such address; set `listen` to one of its own, or to 0.0.0.0".into()
        }
        io::ErrorKind::PermissionDenied => {
            format!("{error}; a port below 1024 needs root or CAP_NET_BIND_SERVICE")
        }
        _ => error.to_string(),
    };
    io::Error::new(error.kind(), format!("cannot listen on {address}: {cause}"))
}
