//! The proxy: every request enters here and is routed to the nodes that own its key.
//!
//! - `cluster`: the ring, each node's standing, and reads and writes with failover. It knows
//!   nothing of clients.
//! - `http`: what the two Pingora listeners share.
//! - `public` and `admin`: their routes.

mod access_log;
mod admin;
mod cluster;
pub mod config;
mod http;
mod metrics;
mod public;

use std::io;
use std::sync::Arc;

use thumbring_protocol::listen;
use tokio::sync::watch;
use tokio::task::JoinSet;

use crate::cluster::Cluster;
use crate::config::ProxyConfig;
use crate::http::server::{InFlight, serve};

/// Runs a proxy until `shutdown`, then lets the requests in progress finish.
pub async fn run(config: ProxyConfig, shutdown: impl Future<Output = ()>) -> io::Result<()> {
    let public_socket = listen::bind(&config.listen.0)?;
    let admin_socket = listen::bind(&config.admin.listen.0)?;
    let cluster = Cluster::open(&config).await?;
    metrics::declare();
    tracing::info!(
        "proxy listens on {}, with its admin listener on {}",
        config.listen,
        config.admin.listen
    );
    if config.uploads.token.is_none() {
        tracing::warn!("uploads are anonymous: anyone who can read can also write and delete");
    }

    let config = Arc::new(config);
    let public = public::Public::new(Arc::clone(&config), Arc::clone(&cluster))?;
    let log = public.log();
    let admin = admin::Admin::new(config, Arc::clone(&cluster));
    let (stop, stopping) = watch::channel(false);
    let in_flight = Arc::new(InFlight::default());

    let mut tasks = JoinSet::new();
    tasks.spawn(cluster::coordinate(Arc::clone(&cluster)));
    tasks.spawn(cluster::follow(cluster));
    tasks.spawn(serve(public, public_socket, &in_flight, stopping.clone())?);
    tasks.spawn(serve(admin, admin_socket, &in_flight, stopping)?);
    tokio::select! {
        () = shutdown => {}
        _ = tasks.join_next() => return Err(io::Error::other("a part of the proxy has stopped")),
    }
    stop.send_replace(true);
    in_flight.drain().await;
    log.flush();
    Ok(())
}
