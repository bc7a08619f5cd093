//! Running a handler as a Pingora service.
//!
//! Handlers answer for themselves rather than through Pingora's proxying. Its retries would close a
//! node's connection at each 404, and cannot send again a body of more than 64 KiB.

use std::io;
use std::os::fd::IntoRawFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use pingora_core::apps::{HttpServerApp, ReusedHttpStream};
use pingora_core::listeners::ListenerConfig;
use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::l4::stream::L4BufferSettings;
use pingora_core::server::{Fds, ShutdownWatch};
use pingora_core::services::Service as _;
use pingora_core::services::listening::Service;
use tokio::net::TcpListener;
use tokio::time::{Instant, sleep};

use super::exchange::Exchange;

const READ_BUFFER_BYTES: usize = 4 * 1024;
/// A reply's head and a thumbnail fit, and so leave in one write.
const WRITE_BUFFER_BYTES: usize = 32 * 1024;
const DRAIN_LIMIT: Duration = Duration::from_secs(30);

pub trait Handler: Send + Sync + 'static {
    fn handle(&self, exchange: &mut Exchange) -> impl Future<Output = ()> + Send;
}

/// Counts the requests being answered.
#[derive(Default)]
pub struct InFlight(AtomicUsize);

impl InFlight {
    /// Waits until there are none, or for half a minute.
    pub async fn drain(&self) {
        let deadline = Instant::now() + DRAIN_LIMIT;
        while self.0.load(Ordering::Acquire) > 0 && Instant::now() < deadline {
            sleep(Duration::from_millis(10)).await;
        }
    }
}

struct Counted<'a>(&'a InFlight);

impl Drop for Counted<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Ordering::Release);
    }
}

struct App<H> {
    handler: H,
    in_flight: Arc<InFlight>,
}

#[async_trait]
impl<H: Handler> HttpServerApp for App<H> {
    async fn process_new_http(
        self: &Arc<Self>,
        session: ServerSession,
        shutdown: &ShutdownWatch,
    ) -> Option<ReusedHttpStream> {
        let mut exchange = Exchange::begin(session).await?;
        self.in_flight.0.fetch_add(1, Ordering::Relaxed);
        let _counted = Counted(&self.in_flight);
        if *shutdown.borrow() {
            exchange.close_after();
        }
        self.handler.handle(&mut exchange).await;
        exchange.end().await
    }
}

/// Serves on a socket that is bound already, since Pingora panics on one that it cannot bind.
pub fn serve<H: Handler>(
    handler: H,
    socket: TcpListener,
    in_flight: &Arc<InFlight>,
    shutdown: ShutdownWatch,
) -> io::Result<impl Future<Output = ()> + use<H>> {
    let address = socket.local_addr()?.to_string();
    let mut sockets = Fds::new();
    sockets.add(address.clone(), socket.into_std()?.into_raw_fd());
    let in_flight = Arc::clone(in_flight);
    let mut service = Service::new(address.clone(), App { handler, in_flight });
    let buffers = L4BufferSettings::new(READ_BUFFER_BYTES, WRITE_BUFFER_BYTES);
    service.add_listener(ListenerConfig::tcp(&address).l4_buffer(buffers));
    Ok(async move {
        let sockets = Some(Arc::new(sockets.into()));
        service.start_service(sockets, shutdown, 1).await;
    })
}
