//! Choosing the ports of a new `thumbring dev` cluster, and keeping others from choosing them too.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use thumbring_protocol::listen;
use tokio::net::TcpSocket;

/// Below the range from which systems pick ports for outgoing connections.
const RANGE: std::ops::Range<u16> = 30_000..32_700;

/// Sockets that are bound and do not listen. Linux lets a server listen on such a port, but
/// [`Ports::choose`] in another `dev` passes over it, even while that server is not running.
#[derive(Default)]
pub struct Ports(Vec<TcpSocket>);

impl Ports {
    pub fn choose(&mut self) -> io::Result<u16> {
        let bind = |_| {
            let address = SocketAddr::from((Ipv4Addr::LOCALHOST, fastrand::u16(RANGE)));
            let socket = TcpSocket::new_v4().ok()?;
            // Shared only once it is bound, so that the bind fails if anyone else has the port.
            socket.bind(address).ok()?;
            socket.set_reuseaddr(true).ok()?;
            Some((socket, address.port()))
        };
        let (socket, port) = (0..1000)
            .find_map(bind)
            .ok_or(io::ErrorKind::AddrNotAvailable)?;
        self.0.push(socket);
        Ok(port)
    }

    /// Holds a port that was chosen earlier. If it is taken, its server will say so.
    pub fn keep(&mut self, address: &str) {
        let bind = || {
            let socket = TcpSocket::new_v4()?;
            socket.set_reuseaddr(true)?;
            socket.bind(listen::resolve(address)?).map(|()| socket)
        };
        self.0.extend(bind());
    }

    /// Call this before the servers start. Other systems would not let them have the ports.
    pub fn release_for_servers(&mut self) {
        if !cfg!(target_os = "linux") {
            self.0.clear();
        }
    }
}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn a_chosen_port_is_its_servers_alone() {
        let (mut one, mut another) = (Ports::default(), Ports::default());
        // With the same seed, each first tries the very ports that the other has.
        let chosen = [&mut one, &mut another].map(|ports| {
            fastrand::seed(1);
            let chosen: BTreeSet<_> = (0..4).map(|_| ports.choose().unwrap()).collect();
            ports.release_for_servers();
            chosen
        });

        assert!(chosen[0].is_disjoint(&chosen[1]), "{chosen:?}");
        for &port in &chosen[0] {
            std::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).unwrap();
        }
    }
}
