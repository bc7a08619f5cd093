//! Reading `proxy.yaml` again, and giving the new settings to each part of a running proxy.

use std::sync::Arc;

use parking_lot::Mutex;
use thumbring_objects::Objects;
use thumbring_variants::Variants;

use crate::access_log::AccessLog;
use crate::config::{Config, LiveConfig, ProxyConfig, Snapshot};
use crate::http::tls::Certificate;
use crate::metrics::METRICS;

/// Holds each part that a reload changes. Its methods block.
pub struct Reloader {
    pub started_with: Arc<Snapshot>,
    pub config: LiveConfig,
    pub objects: Arc<Objects>,
    pub variants: Option<Arc<Variants>>,
    pub certificate: Option<Arc<Certificate>>,
    pub s3_certificate: Option<Arc<Certificate>>,
    pub log: Arc<AccessLog>,
    pub one_at_a_time: Mutex<()>,
}

impl Reloader {
    pub fn reopen_log(&self) {
        if let Err(error) = self.log.reopen(&self.config.load().access_log.to) {
            tracing::error!("{error}");
        }
    }

    /// Applies the new settings only if all of them are good.
    pub fn reload(&self) {
        let (_lock, started_with) = (self.one_at_a_time.lock(), &self.started_with);
        let load = || -> Result<_, Box<dyn std::error::Error>> {
            let (config, warnings) = Config::load_with_warnings(&started_with.path)?;
            self.log.reopen(&config.access_log.to)?;
            Ok((config, warnings))
        };
        let (mut config, warnings) = match load() {
            Ok(loaded) => loaded,
            Err(problem) => {
                METRICS.failed_reloads.inc();
                return tracing::error!("the old settings stay in force: {problem}");
            }
        };
        for warning in warnings {
            tracing::warn!("{warning}");
        }
        for name in changes_that_need_a_restart(started_with, &config) {
            tracing::warn!(
                "a change to `{name}` needs a restart or an upgrade, and is not applied"
            );
        }
        config.base.state.clone_from(&started_with.state);
        // S3's listeners stay open until a restart, so their buckets and limits stay too.
        if config.s3.is_none() && started_with.s3.is_some() {
            config.s3.clone_from(&self.config.load().s3);
        }
        let s3_tls = config.s3.as_ref().and_then(|s3| s3.tls.as_ref());
        for (certificate, tls) in [
            (&self.certificate, config.tls.as_ref()),
            (&self.s3_certificate, s3_tls),
        ] {
            if let Some((certificate, tls)) = certificate.as_ref().zip(tls) {
                certificate.replace(Arc::clone(&tls.key));
            }
        }
        let config = Snapshot::new(config);
        self.objects.reload(Arc::clone(&config.objects));
        if let Some(variants) = &self.variants {
            variants.reload(config.render.as_ref());
        }
        self.config.store(Arc::new(config));
        tracing::info!("reloaded {}", started_with.path.display());
    }
}

/// The names of the settings.
fn changes_that_need_a_restart(old: &Config, new: &Config) -> impl Iterator<Item = &'static str> {
    let tls_listen = |config: &ProxyConfig| config.tls.as_ref().map(|tls| tls.listen.clone());
    let s3_listen = |config: &Config| config.s3.as_ref()?.listen.clone();
    let s3_tls_listen = |config: &Config| Some(config.s3.as_ref()?.tls.as_ref()?.listen.clone());
    let nodes = |config: &ProxyConfig| config.nodes.as_ref().map(|nodes| nodes.0.clone());
    let capacity = |config: &ProxyConfig| config.render.as_ref().map(|it| it.capacity.clone());
    let fixed = [
        ("listen", new.listen != old.listen),
        ("admin.listen", new.admin.listen != old.admin.listen),
        ("tls.listen", tls_listen(new) != tls_listen(old)),
        ("s3.listen", s3_listen(new) != s3_listen(old)),
        ("s3.tls.listen", s3_tls_listen(new) != s3_tls_listen(old)),
        ("nodes", nodes(new) != nodes(old)),
        ("state", new.state != old.state),
        ("cache", new.cache != old.cache),
        ("origin", new.origin != old.origin),
        ("render", capacity(new) != capacity(old)),
    ];
    let changed = fixed.into_iter().filter(|&(_, has_changed)| has_changed);
    changed.map(|(name, _)| name)
}
