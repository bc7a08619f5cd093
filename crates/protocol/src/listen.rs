//! Opening a listening socket, with an error that a person can act on.

use std::io;
use std::net::ToSocketAddrs;

use tokio::net::{TcpListener, TcpSocket};

const BACKLOG: u32 = 8192;

/// Binds the first of the addresses that `host:port` resolves to. Needs a Tokio runtime.
pub fn bind(address: &str) -> io::Result<TcpListener> {
    let bind = || {
        // `localhost` may resolve to ::1 first, on a machine that has no IPv6.
        let resolved = address.to_socket_addrs()?.min_by_key(|each| each.is_ipv6());
        let resolved = resolved.ok_or(io::ErrorKind::AddrNotAvailable)?;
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
