//! Starting a proxy, and carrying out what its operator asks of it while it runs.

use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use thumbring_cluster::{Cluster, Settings};
use thumbring_objects::{Objects, Observer};
use thumbring_variants::Variants;
use tokio::sync::{mpsc, watch};
use tokio::task::{JoinSet, spawn_blocking};

use crate::access_log::AccessLog;
use crate::admin::Admin;
use crate::config::{ProxyConfig, Snapshot};
use crate::http::in_flight::InFlight;
use crate::http::refusal::describe_render_error;
use crate::http::server::serve;
use crate::http::sockets::Sockets;
use crate::http::tls::Certificate;
use crate::origin::OriginClient;
use crate::web::Web;
use crate::{Shared, metrics, preflight, writable};

/// How long an open connection gets to send one more request, whose reply then closes it. A request
/// may be on its way at any moment, and closing under it would fail it.
const STOP_GRACE: Duration = Duration::from_millis(250);
const UPGRADE_GRACE: Duration = Duration::from_secs(5);
/// After an upgrade nothing waits for the old proxy, so long transfers may finish.
const UPGRADE_DRAIN: Duration = Duration::from_secs(3600);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// Finish the requests in progress, and return. A second one returns at once.
    Stop,
    /// Read the settings and certificates again.
    Reload,
    ReopenLog,
    /// Give the sockets to a proxy that is waiting for them, then stop.
    HandOver,
}

/// Runs a proxy. With `take_over`, it gets its sockets from a running one.
pub async fn run(
    config: ProxyConfig,
    take_over: bool,
    mut orders: mpsc::Receiver<Order>,
) -> io::Result<()> {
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
    let shared = Arc::new(Shared {
        config: ArcSwap::new(Arc::clone(&config)),
        objects,
        cluster,
        variants: variants.transpose()?,
        log,
    });
    let mut tasks = JoinSet::new();
    tasks.spawn(Arc::clone(&shared.objects).run());
    if let Some(cluster) = &shared.cluster {
        tasks.spawn(Arc::clone(cluster).run());
    }
    if let Some(variants) = &shared.variants {
        tasks.spawn(Arc::clone(variants).run(take_over));
    }
    let mut sockets = match take_over {
        false => Sockets::none(),
        true => tokio::select! {
            sockets = Sockets::take_over(&config) => sockets?,
            () = told_to_stop(&mut orders) => return Ok(()),
        },
    };

    let certificate = config
        .tls
        .as_ref()
        .map(|tls| Certificate::new(Arc::clone(&tls.key)));
    let mut public = vec![(sockets.claim(&config.listen)?, None)];
    if let Some((tls, certificate)) = config.tls.as_ref().zip(certificate.as_ref()) {
        public.push((sockets.claim(&tls.listen)?, Some(certificate.acceptor()?)));
    }
    let admin = vec![(sockets.claim(&config.admin.listen)?, None)];
    sockets.close_unused(&config.state);
    let _running = preflight::note_running(&config.state);
    announce(&config);

    let (stop, stopping) = watch::channel(false);
    let in_flight = [Arc::<InFlight>::default(), Arc::default()];
    let table = || Arc::clone(&sockets.table);
    tasks.spawn(serve(
        Web::new(Arc::clone(&shared)),
        public,
        table(),
        Arc::clone(&in_flight[0]),
        stopping.clone(),
    ));
    tasks.spawn(serve(
        Admin::new(Arc::clone(&shared)),
        admin,
        table(),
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
                let (shared, started_with, certificate) = (
                    Arc::clone(&shared),
                    Arc::clone(&config),
                    certificate.clone(),
                );
                spawn_blocking(move || match order {
                    Order::Reload => reload(&shared, &started_with, certificate.as_deref()),
                    _ => reopen_log(&shared),
                });
            }
        }
    };
    tracing::info!("finishing the requests in progress");
    stop.send_replace(true);
    let limit = shared.config.load().limits.drain_timeout.max(at_least);
    tokio::select! {
        _ = async { tokio::join!(in_flight[0].drain(grace, limit), in_flight[1].drain(grace, limit)) } => {}
        () = told_to_stop(&mut orders) => {}
    }
    let flush = spawn_blocking(move || shared.log.flush());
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

fn announce(config: &ProxyConfig) {
    let tls = config
        .tls
        .as_ref()
        .map(|tls| format!(", with TLS on {}", tls.listen));
    let (listen, admin) = (&config.listen, &config.admin.listen);
    tracing::info!(
        "proxy listens on {listen}{}; its admin listener is on {admin}",
        tls.unwrap_or_default()
    );
}

fn reopen_log(shared: &Shared) {
    if let Err(error) = shared.log.reopen(&shared.config.load().access_log.to) {
        tracing::error!("{error}");
    }
}

/// Takes up the new settings only if all of them are good.
fn reload(shared: &Shared, started_with: &ProxyConfig, certificate: Option<&Certificate>) {
    static ONE_AT_A_TIME: parking_lot::Mutex<()> = parking_lot::Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock();
    let load = || -> Result<_, Box<dyn std::error::Error>> {
        let (config, warnings) = ProxyConfig::load_with_warnings(&started_with.path)?;
        shared.log.reopen(&config.access_log.to)?;
        Ok((config, warnings))
    };
    let (mut config, warnings) = match load() {
        Ok(loaded) => loaded,
        Err(problem) => {
            metrics::METRICS.failed_reloads.inc();
            return tracing::error!("the old settings stay in force: {problem}");
        }
    };
    for warning in warnings {
        tracing::warn!("{warning}");
    }
    let tls_listen = |config: &ProxyConfig| config.tls.as_ref().map(|tls| tls.listen.clone());
    let nodes = |config: &ProxyConfig| config.nodes.as_ref().map(|nodes| nodes.0.clone());
    let capacity = |config: &ProxyConfig| config.render.as_ref().map(|it| it.capacity.clone());
    let fixed = [
        ("listen", config.listen != started_with.listen),
        (
            "admin.listen",
            config.admin.listen != started_with.admin.listen,
        ),
        (
            "tls.listen",
            tls_listen(&config) != tls_listen(started_with),
        ),
        ("nodes", nodes(&config) != nodes(started_with)),
        ("state", config.state != started_with.state),
        ("cache", config.cache != started_with.cache),
        ("origin", config.origin != started_with.origin),
        ("render", capacity(&config) != capacity(started_with)),
    ];
    for (name, _) in fixed.iter().filter(|(_, changed)| *changed) {
        tracing::warn!("a change to `{name}` needs a restart or an upgrade, and is not applied");
    }
    config.state.clone_from(&started_with.state);
    if let Some((certificate, tls)) = certificate.zip(config.tls.as_ref()) {
        certificate.replace(Arc::clone(&tls.key));
    }
    let config = Snapshot::new(config);
    shared.objects.reload(Arc::clone(&config.objects));
    if let Some(variants) = &shared.variants {
        variants.reload(config.render.as_ref());
    }
    shared.config.store(Arc::new(config));
    tracing::info!("reloaded {}", started_with.path.display());
}
