//! What signals mean to the commands that keep running.

use std::io;

use thumbring_proxy::Order;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

/// Resolves at SIGTERM or SIGINT. The handlers are in place on return.
pub fn stop() -> io::Result<impl Future<Output = ()>> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

/// Turns signals into orders, with the meanings that NGINX and Pingora give them.
pub fn proxy_orders() -> io::Result<mpsc::Receiver<Order>> {
    let (sender, orders) = mpsc::channel(8);
    for (kind, order) in [
        (SignalKind::terminate(), Order::Stop),
        (SignalKind::interrupt(), Order::Stop),
        (SignalKind::hangup(), Order::Reload),
        (SignalKind::user_defined1(), Order::ReopenLog),
        (SignalKind::quit(), Order::HandOver),
    ] {
        let (mut signals, sender) = (signal(kind)?, sender.clone());
        tokio::spawn(async move {
            while signals.recv().await.is_some() && sender.send(order).await.is_ok() {}
        });
    }
    Ok(orders)
}
