//! Starting a proxy, and carrying out what its operator asks of it while it runs.

use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use futures_util::future::join_all;
use http::Version;
use thumbring_cluster::{Cluster, Settings};
use thumbring_objects::{Objects, Observer};
use thumbring_variants::Variants;
use tokio::sync::{mpsc, watch};
use tokio::task::{JoinSet, spawn_blocking};

use crate::access_log::AccessLog;
use crate::admin::Admin;
use crate::config::{Config, ProxyConfig, Snapshot};
use crate::http::in_flight::InFlight;
use crate::http::refusal::describe_render_error;
use crate::http::server::serve;
use crate::http::sockets::{Listeners, Sockets};
use crate::origin::OriginClient;
use crate::reload::Reloader;
use crate::s3::S3;
use crate::web::Web;
use crate::{metrics, preflight, writable};

/// How long an open connection gets to send one more request, whose reply then closes it. A request
/// may be on its way at any moment, and closing under it would fail it.
const STOP_GRACE: Duration = Duration::from_millis(250);
const UPGRADE_GRACE: Duration = Duration::from_secs(5);
/// After an upgrade nothing waits for the old proxy, so long transfers may finish.
const UPGRADE_DRAIN: Duration = Duration::from_secs(3600);

/// What an operator asks of a running proxy, by a signal.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// Finish the requests in progress, and return. A second `Stop` returns at once.
    Stop,
    /// Read the settings and certificates again.
    Reload,
    /// Open the access log afresh, as after a rotation.
    ReopenLog,
    /// Give the sockets to a proxy that is waiting for them, then stop.
    HandOver,
}

/// Runs a proxy. With `take_over`, it gets its sockets from a running one.
pub async fn run(
    config: impl Into<Config>,
    take_over: bool,
    mut orders: mpsc::Receiver<Order>,
) -> io::Result<()> {
    let config = config.into();
    if !take_over {
        // Before any task runs, so that nothing is logged after the cause of a failed start.
        preflight::listeners(&config, &[])?;
    }
    prepare_state_folder(&config)?;
    let log = AccessLog::open(&config.access_log.to)?;
    let config = Arc::new(Snapshot::new(config));
    let cluster = open_cluster(&config).await?;
    let variants = config.render.as_ref().map(Variants::builder);
    let observer = variants.as_ref().map(|builder| builder.observer());
    let objects = build_objects(&config, cluster.clone(), observer);
    metrics::declare(&config, &objects);
    let variants = variants.map(|it| it.build(Arc::clone(&objects), describe_render_error));
    let variants = variants.transpose()?;
    let mut tasks = JoinSet::new();
    tasks.spawn(Arc::clone(&objects).run());
    if let Some(cluster) = &cluster {
        tasks.spawn(Arc::clone(cluster).run());
    }
    if let Some(variants) = &variants {
        tasks.spawn(Arc::clone(variants).run(take_over));
    }
    let mut sockets = match take_over {
        false => Sockets::none(),
        true => tokio::select! {
            sockets = Sockets::take_over(&config) => sockets?,
            () = told_to_stop(&mut orders) => return Ok(()),
        },
    };

    let web_listeners = Listeners::claim(
        &mut sockets,
        Some(&config.listen),
        config.tls.as_ref(),
        Version::HTTP_2,
    )?;
    // As at Amazon. Several uploads on one HTTP/2 connection would share its window.
    let s3_listeners = config.s3.as_ref().map(|s3| {
        Listeners::claim(
            &mut sockets,
            s3.listen.as_ref(),
            s3.tls.as_ref(),
            Version::HTTP_11,
        )
    });
    let s3_listeners = s3_listeners.transpose()?;
    let admin_sockets = vec![(sockets.claim(&config.admin.listen)?, None)];
    sockets.close_unused(&config.state);
    let _running = preflight::note_running(&config.state);
    announce(&config);

    let live_config = Arc::new(ArcSwap::new(Arc::clone(&config)));
    let web = Web::new(
        Arc::clone(&live_config),
        Arc::clone(&objects),
        variants.clone(),
        Arc::clone(&log),
    );
    let admin = Admin::new(Arc::clone(&live_config), Arc::clone(&objects), cluster);
    let reloader = Arc::new(Reloader {
        started_with: Arc::clone(&config),
        config: Arc::clone(&live_config),
        objects: Arc::clone(&objects),
        variants,
        certificate: web_listeners.certificate,
        s3_certificate: s3_listeners.as_ref().and_then(|it| it.certificate.clone()),
        log: Arc::clone(&log),
        one_at_a_time: Default::default(),
    });
    let (stop, stopping) = watch::channel(false);
    let in_flight = [(); 3].map(|()| Arc::<InFlight>::default());
    tasks.spawn(serve(
        web,
        web_listeners.sockets,
        Arc::clone(&sockets.table),
        Arc::clone(&in_flight[0]),
        stopping.clone(),
    ));
    if let Some(listeners) = s3_listeners {
        tasks.spawn(serve(
            S3::new(Arc::clone(&live_config), objects, Arc::clone(&log)),
            listeners.sockets,
            Arc::clone(&sockets.table),
            Arc::clone(&in_flight[2]),
            stopping.clone(),
        ));
    }
    tasks.spawn(serve(
        admin,
        admin_sockets,
        Arc::clone(&sockets.table),
        Arc::clone(&in_flight[1]),
        stopping,
    ));

    let (grace, at_least) = loop {
        let order = tokio::select! {
            order = orders.recv() => order.unwrap_or(Order::Stop),
            _ = tasks.join_next() => return Err(io::Error::other("a part of the proxy has stopped")),
        };
        match order {
            Order::Stop => break (STOP_GRACE, Duration::ZERO),
            Order::HandOver => match sockets.hand_over(&config.state).await {
                Ok(()) => break (UPGRADE_GRACE, UPGRADE_DRAIN),
                Err(error) => tracing::error!(
                    "no proxy started with --upgrade took over, so this one stays: {error}"
                ),
            },
            Order::Reload | Order::ReopenLog => {
                let reloader = Arc::clone(&reloader);
                spawn_blocking(move || match order {
                    Order::Reload => reloader.reload(),
                    _ => reloader.reopen_log(),
                });
            }
        }
    };
    tracing::info!("finishing the requests in progress");
    stop.send_replace(true);
    let limit = live_config.load().limits.drain_timeout.max(at_least);
    let drains = in_flight.iter().map(|it| it.drain(grace, limit));
    tokio::select! {
        _ = join_all(drains) => {}
        () = told_to_stop(&mut orders) => {}
    }
    let flush = spawn_blocking(move || log.flush());
    let _ = tokio::time::timeout(Duration::from_secs(1), flush).await;
    Ok(())
}

/// `None` for a proxy that only caches its origin.
async fn open_cluster(config: &ProxyConfig) -> io::Result<Option<Arc<Cluster>>> {
    let Some((path, nodes)) = &config.nodes else {
        return Ok(None);
    };
    let name = config.listen.to_string();
    let settings = Settings::new(nodes.clone(), path, &config.state, name);
    Cluster::open(settings).await.map(Some)
}

fn build_objects(
    config: &Snapshot,
    cluster: Option<Arc<Cluster>>,
    observer: Option<Arc<dyn Observer>>,
) -> Arc<Objects> {
    let mut builder = Objects::builder(Arc::clone(&config.objects));
    if let Some(url) = config.origin.clone() {
        builder = builder.origin(url, Arc::new(OriginClient::default()));
    }
    let builder = builder.cluster(cluster).cache(&config.cache);
    builder.observer(observer).build()
}

async fn told_to_stop(orders: &mut mpsc::Receiver<Order>) {
    while orders
        .recv()
        .await
        .is_some_and(|order| order != Order::Stop)
    {}
}

fn prepare_state_folder(config: &ProxyConfig) -> io::Result<()> {
    let folder = &config.state;
    let parents = folder.parent().map_or(Ok(()), std::fs::create_dir_all);
    // Private, since whoever can reach the upgrade socket in it can hand the proxy its listeners.
    let made = parents.and_then(|()| {
        std::fs::DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(folder)
    });
    let usable = made.and_then(|()| tempfile::tempfile_in(folder)).map(drop);
    usable.map_err(|error| writable::cannot_use(folder, &error))
}

fn announce(config: &Config) {
    let tls = config
        .tls
        .as_ref()
        .map(|tls| format!(", with TLS on {}", tls.listen));
    let (listen, admin) = (&config.listen, &config.admin.listen);
    tracing::info!(
        "proxy listens on {listen}{}; its admin listener is on {admin}",
        tls.unwrap_or_default()
    );
    if let Some(s3) = &config.s3 {
        let plain = s3.listen.iter().map(|address| format!("on {address}"));
        let secure = s3
            .tls
            .iter()
            .map(|tls| format!("with TLS on {}", tls.listen));
        let both: Vec<_> = plain.chain(secure).collect();
        tracing::info!("S3 listens {}", both.join(", and "));
    }
}
