//! Loopback ports that stay reserved while the process that uses them is dead.

use std::fs::{self, File};
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::ops::Range;

use rustix::net::{Shutdown, shutdown};
use tokio::net::TcpSocket;

/// Below every system's ephemeral range, so an outgoing connection never takes one.
const RANGE: Range<u16> = 10_000..19_000;

/// A port that no other test, in this process or another, is given until this is dropped.
#[derive(Debug)]
pub struct Port {
    address: SocketAddr,
    _lock: File,
}

impl Port {
    /// Reserves a port that nothing listens on.
    pub fn reserve() -> Self {
        let user = rustix::process::getuid().as_raw();
        let folder = std::env::temp_dir().join(format!("thumbring-test-ports-{user}"));
        fs::create_dir_all(&folder).expect("create the folder of port locks");
        // A generator of its own, because a seeded test must not draw the same ports as its twin.
        let first = fastrand::Rng::with_seed(std::process::id().into()).u16(RANGE);
        (first..RANGE.end)
            .chain(RANGE.start..first)
            .find_map(|number| {
                let lock = File::create(folder.join(number.to_string())).ok()?;
                lock.try_lock().ok()?;
                let address = SocketAddr::from((Ipv4Addr::LOCALHOST, number));
                is_free(address).then_some(Self {
                    address,
                    _lock: lock,
                })
            })
            .expect("a free loopback port")
    }

    /// Listens on an address and answers nobody, as another program would, until the result is
    /// dropped. Use this in place of a plain listener wherever the port is needed again.
    pub fn occupy(address: SocketAddr) -> impl Drop {
        Squatter(TcpListener::bind(address).expect("occupy the port"))
    }

    /// The port on 127.0.0.1.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// The port's number.
    pub fn number(&self) -> u16 {
        self.address.port()
    }
}

struct Squatter(TcpListener);

impl Drop for Squatter {
    /// Closing is not enough. A child that another test has just forked has a copy of the socket
    /// until its `exec`, and that copy would go on listening.
    fn drop(&mut self) {
        let _ = shutdown(&self.0, Shutdown::Read);
    }
}

/// Binds without listening: a child forked meanwhile would keep a listener alive until its `exec`.
fn is_free(address: SocketAddr) -> bool {
    TcpSocket::new_v4()
        .and_then(|socket| {
            socket
                .set_reuseaddr(true)
                .and_then(|()| socket.bind(address))
        })
        .is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_squatter_frees_its_port_though_a_copy_of_its_socket_lives_on() {
        let port = Port::reserve();
        let squatter = Squatter(TcpListener::bind(port.address()).unwrap());
        let _in_a_forked_child = squatter.0.try_clone().unwrap();
        assert!(!is_free(port.address()));

        drop(squatter);

        assert!(is_free(port.address()));
    }
}
