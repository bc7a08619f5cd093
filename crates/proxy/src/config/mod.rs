//! `proxy.yaml`.

mod credentials;
pub(crate) mod headers;
mod log;
mod origin;
mod paths;
mod prefix;
mod s3;
#[cfg(test)]
mod s3_tests;
mod sections;
mod snapshot;
#[cfg(test)]
mod tests;
mod tls;
mod warnings;

use std::ops::Deref;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use ipnet::IpNet;
use rustls::sign::CertifiedKey;
use serde::Deserialize;
use thumbring_config::{Address, Error, Secret, Source, Value, Warning, one_or_more, setting};
use thumbring_protocol::config::NodesConfig;

pub(crate) use log::STDERR;
pub use log::{LogConfig, LogFormat, LogTarget};
pub(crate) use paths::set_private;
pub use s3::S3Config;
pub use sections::{AdminConfig, Cors, Limits, Uploads};
pub(crate) use snapshot::{LiveConfig, Snapshot};
pub use thumbring_cluster::WaitFor;
pub use thumbring_objects::origin::OriginUrl;
pub use thumbring_objects::{CacheConfig, Credential, Paths, Rule};
use thumbring_variants::RenderSection;
#[doc(hidden)]
pub use thumbring_variants::ThrottlePolicy as Patience;
pub use thumbring_variants::{Capacity, Parameters, RenderConfig};

/// All of a `proxy.yaml`.
#[derive(Debug)]
#[non_exhaustive]
pub struct Config {
    /// `Config` derefs to this.
    pub base: ProxyConfig,
    pub credentials: Vec<Arc<Credential>>,
    pub s3: Option<Arc<S3Config>>,
}

/// The settings of the first release. Callers can build and match this struct, so it cannot grow.
/// [`Config`] has the later settings too.
#[derive(Debug)]
pub struct ProxyConfig {
    /// The file that this was read from.
    pub path: PathBuf,
    pub listen: Address,
    pub tls: Option<Tls>,
    /// `None` for a proxy that only caches its origin.
    pub nodes: Option<(PathBuf, NodesConfig)>,
    /// Holds the ring, and uploads too large for memory.
    pub state: PathBuf,
    pub admin: AdminConfig,
    pub uploads: Uploads,
    pub cache: CacheConfig,
    pub access_log: LogConfig,
    /// The first signs, and all verify.
    pub signing_keys: Vec<Secret>,
    pub read_token: Option<Secret>,
    pub origin: Option<OriginUrl>,
    pub render: Option<RenderConfig>,
    pub paths: Paths,
    pub cors: Option<Cors>,
    pub trusted_proxies: Vec<IpNet>,
    pub limits: Limits,
    /// Lets the status page store pictures. `thumbring dev` sets it.
    pub dev: bool,
}

#[derive(Debug)]
pub struct Tls {
    pub listen: Address,
    pub key: Arc<CertifiedKey>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a mapping of proxy settings")]
struct File {
    listen: Option<Value<Address>>,
    tls: Option<tls::TlsFiles>,
    #[serde(default, deserialize_with = "setting")]
    nodes: Option<PathBuf>,
    #[serde(default, deserialize_with = "setting")]
    state: Option<PathBuf>,
    admin: AdminConfig,
    #[serde(default)]
    uploads: Uploads,
    #[serde(default)]
    cache: CacheConfig,
    #[serde(default, deserialize_with = "LogConfig::read")]
    access_log: LogConfig,
    #[serde(default)]
    signing_keys: Vec<Value<Secret>>,
    #[serde(default, deserialize_with = "setting")]
    read_token: Option<Secret>,
    #[serde(default, deserialize_with = "origin::read")]
    origin: Option<OriginUrl>,
    #[serde(default)]
    paths: Vec<paths::Entry>,
    render: Option<RenderSection>,
    cors: Option<Cors>,
    #[serde(default, deserialize_with = "one_or_more")]
    trusted_proxies: Vec<Value<sections::Network>>,
    #[serde(default)]
    limits: Limits,
    #[serde(default, deserialize_with = "setting")]
    dev: bool,
    #[serde(default)]
    credentials: Vec<credentials::Entry>,
    s3: Option<s3::Section>,
}

impl ProxyConfig {
    /// Reads the file, and each file that it names.
    pub fn load(path: &Path) -> Result<Self, Error> {
        Ok(Self::load_with_warnings(path)?.0)
    }

    /// As [`Config::load_with_warnings`]. A proxy that runs with the result has no `credentials`
    /// and no `s3` section.
    pub fn load_with_warnings(path: &Path) -> Result<(Self, Vec<Warning>), Error> {
        Config::load_with_warnings(path).map(|(config, warnings)| (config.base, warnings))
    }
}

impl From<ProxyConfig> for Config {
    fn from(base: ProxyConfig) -> Self {
        Self {
            base,
            credentials: Vec::new(),
            s3: None,
        }
    }
}

impl Deref for Config {
    type Target = ProxyConfig;

    fn deref(&self) -> &ProxyConfig {
        &self.base
    }
}

impl Config {
    /// The address of every listener. A start and a take-over check each before they rely on it.
    pub(crate) fn listeners(&self) -> impl Iterator<Item = &Address> {
        self.listeners_by_setting().map(|(_, address)| address)
    }

    fn listeners_by_setting(&self) -> impl Iterator<Item = (&'static str, &Address)> {
        let s3 = self.s3.as_deref();
        let s3_tls = s3.and_then(|s3| s3.tls.as_ref());
        let all = [
            ("listen", Some(&self.listen)),
            ("tls.listen", self.tls.as_ref().map(|tls| &tls.listen)),
            ("admin.listen", Some(&self.admin.listen)),
            ("s3.listen", s3.and_then(|s3| s3.listen.as_ref())),
            ("s3.tls.listen", s3_tls.map(|tls| &tls.listen)),
        ];
        all.into_iter().filter_map(|(name, it)| Some((name, it?)))
    }

    fn check_listeners(&self, source: &Source) -> Result<(), Error> {
        for (index, (name, address)) in self.listeners_by_setting().enumerate() {
            if self.listeners().take(index).any(|other| other == address) {
                let message = format!("{name} is another listener's address; give it its own");
                return Err(source.error_at(&Vec::from_iter(name.split('.')), message));
            }
        }
        Ok(())
    }

    /// Reads the file, and each file that it names. The warnings include those of its `nodes.yaml`.
    pub fn load_with_warnings(path: &Path) -> Result<(Self, Vec<Warning>), Error> {
        let source = Source::read(path)?;
        source.review_values(&["headers"])?;
        let mut file: File = source.parse()?;
        let listen = file
            .listen
            .map_or(Address("127.0.0.1:8080".into()), |listen| listen.0);
        let tls = file
            .tls
            .map(|tls| tls.load(&source, &["tls"]))
            .transpose()?;
        let credentials = credentials::resolve(&source, file.credentials)?;
        let s3 = file.s3.map(|s3| s3.resolve(&source)).transpose()?;
        let mut warnings = Vec::new();
        let nodes = file
            .nodes
            .map(|path| load_nodes(&source, &path, &mut warnings))
            .transpose()?;
        match &nodes {
            Some((_, nodes)) => {
                let has_credentials = !credentials.is_empty();
                (file.uploads).check(&source, nodes.layout.copies, has_credentials)?;
            }
            None if s3.is_some() => {
                let message = "S3 needs `nodes`; add `nodes: nodes.yaml`, or remove `s3`";
                return Err(source.error_at(&["s3"], message));
            }
            None if file.origin.is_some() => {}
            None => {
                let message =
                    "missing key `nodes`; add `nodes: nodes.yaml`, or an `origin` to cache";
                return Err(source.error_at(&["nodes"], message));
            }
        }
        file.limits.check(&source, file.uploads.max_size)?;
        if let LogTarget::File(path) = &mut file.access_log.to {
            *path = source.resolve_at(log::key(&source), path);
        }
        let can_authorize = !file.signing_keys.is_empty()
            || !credentials.is_empty()
            || file.read_token.is_some()
            || file.uploads.token.is_some();
        let state = source.resolve_at(&["state"], &file.state.unwrap_or("data/proxy".into()));
        let render = file.render.map(|render| render.resolve(&source, &state));
        let base = ProxyConfig {
            path: std::path::absolute(path).unwrap_or(path.to_owned()),
            listen,
            tls,
            nodes,
            state,
            render: render.transpose()?,
            admin: file.admin,
            uploads: file.uploads,
            cache: file.cache,
            access_log: file.access_log,
            signing_keys: file.signing_keys.into_iter().map(|key| key.0).collect(),
            read_token: file.read_token,
            origin: file.origin,
            paths: paths::resolve(&source, file.paths, can_authorize)?,
            cors: file.cors,
            trusted_proxies: file
                .trusted_proxies
                .into_iter()
                .map(|net| net.0.0)
                .collect(),
            limits: file.limits,
            dev: file.dev,
        };
        let config = Self {
            base,
            credentials,
            s3: s3.map(Arc::new),
        };
        config.check_listeners(&source)?;
        warnings::review(&source, &config);
        warnings.extend(source.take_warnings());
        Ok((config, warnings))
    }
}

/// What `thumbring sign` needs of a `proxy.yaml`, so that it needs no other secret.
#[derive(Debug, Deserialize)]
pub struct SigningConfig {
    #[serde(default)]
    pub signing_keys: Vec<Value<Secret>>,
}

fn load_nodes(
    source: &Source,
    path: &Path,
    warnings: &mut Vec<Warning>,
) -> Result<(PathBuf, NodesConfig), Error> {
    let path = source.resolve_at(&["nodes"], path);
    let loaded = NodesConfig::load_with_warnings(&path);
    let (nodes, its_warnings) = loaded.map_err(|error| match error.line {
        Some(_) => error,
        None => source.error_at(&["nodes"], error),
    })?;
    warnings.extend(its_warnings);
    Ok((path, nodes))
}
