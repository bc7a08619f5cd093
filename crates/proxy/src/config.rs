//! `proxy.yaml`.

use std::path::{Path, PathBuf};

use serde::Deserialize;
use thumbring_protocol::Secret;
use thumbring_protocol::config::{Address, Error, NodesConfig, Setting, Size, Source, setting};
use thumbring_ring::MAX_FILE_BYTES;

#[derive(Debug)]
pub struct ProxyConfig {
    pub listen: Address,
    pub nodes: NodesConfig,
    pub nodes_path: PathBuf,
    /// Holds the ring, and uploads too large for memory.
    pub state: PathBuf,
    pub admin: AdminConfig,
    pub uploads: Uploads,
    pub cache: Cache,
    pub access_log: LogTarget,
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a mapping with listen and token")]
pub struct AdminConfig {
    #[serde(default = "default_admin_listen", deserialize_with = "setting")]
    pub listen: Address,
    #[serde(deserialize_with = "setting")]
    pub token: Secret,
}

impl AdminConfig {
    /// Reads only this part of a `proxy.yaml`, so that a command needs no other secret.
    pub fn load(path: &Path) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct File {
            admin: AdminConfig,
        }
        Ok(Source::read(path)?.parse::<File>()?.admin)
    }
}

#[derive(Debug, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a mapping of upload settings"
)]
pub struct Uploads {
    /// `None` exactly when `anonymous` is set.
    #[serde(deserialize_with = "setting")]
    pub token: Option<Secret>,
    #[serde(deserialize_with = "setting")]
    anonymous: bool,
    #[serde(deserialize_with = "setting")]
    pub max_size: Size,
    #[serde(deserialize_with = "setting")]
    pub wait_for: WaitFor,
    #[serde(deserialize_with = "setting")]
    pub min_copies: u16,
}

impl Default for Uploads {
    fn default() -> Self {
        Self {
            token: None,
            anonymous: false,
            max_size: Size(64 << 20),
            wait_for: WaitFor::All,
            min_copies: 1,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum WaitFor {
    All,
    One,
}

impl Setting for WaitFor {
    fn parse(text: &str) -> Result<Self, String> {
        match text {
            "all" => Ok(Self::All),
            "one" => Ok(Self::One),
            _ => Err(format!("found {text:?}, expected all or one")),
        }
    }
}

#[derive(Debug, Deserialize)]
#[serde(
    default,
    deny_unknown_fields,
    expecting = "a mapping of cache settings"
)]
pub struct Cache {
    #[serde(deserialize_with = "setting")]
    pub memory: Size,
}

impl Default for Cache {
    fn default() -> Self {
        Self {
            memory: Size(256 << 20),
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub enum LogTarget {
    Off,
    #[default]
    Stdout,
    File(PathBuf),
}

impl Setting for LogTarget {
    fn parse(text: &str) -> Result<Self, String> {
        Ok(match text {
            "off" | "false" => Self::Off,
            "stdout" => Self::Stdout,
            _ => Self::File(PathBuf::parse(text)?),
        })
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a mapping of proxy settings")]
struct File {
    #[serde(default = "default_listen", deserialize_with = "setting")]
    listen: Address,
    #[serde(deserialize_with = "setting")]
    nodes: PathBuf,
    #[serde(default, deserialize_with = "setting")]
    state: Option<PathBuf>,
    admin: AdminConfig,
    #[serde(default)]
    uploads: Uploads,
    #[serde(default)]
    cache: Cache,
    #[serde(default, deserialize_with = "setting")]
    access_log: LogTarget,
}

fn default_listen() -> Address {
    Address("127.0.0.1:8080".into())
}

fn default_admin_listen() -> Address {
    Address("127.0.0.1:8081".into())
}

impl ProxyConfig {
    /// Reads the file, and the `nodes.yaml` that it names.
    pub fn load(path: &Path) -> Result<Self, Error> {
        let source = Source::read(path)?;
        let file: File = source.parse()?;
        if file.listen == file.admin.listen {
            let message = "the admin listener has the public one's address; give it its own";
            return Err(source.error_at(&["admin", "listen"], message));
        }
        let nodes_path = source.resolve(&file.nodes);
        let nodes = NodesConfig::load(&nodes_path).map_err(|error| match error.line {
            Some(_) => error,
            None => source.error_at(&["nodes"], error),
        })?;
        check_uploads(&file.uploads, nodes.layout.copies)
            .map_err(|(key, message)| source.error_at(&["uploads", key], message))?;
        Ok(Self {
            listen: file.listen,
            nodes,
            nodes_path,
            state: source.resolve(&file.state.unwrap_or("data/proxy".into())),
            admin: file.admin,
            uploads: file.uploads,
            cache: file.cache,
            access_log: match file.access_log {
                LogTarget::File(path) => LogTarget::File(source.resolve(&path)),
                other => other,
            },
        })
    }
}

fn check_uploads(uploads: &Uploads, copies: usize) -> Result<(), (&'static str, String)> {
    let largest = Size(MAX_FILE_BYTES);
    if uploads.token.is_some() == uploads.anonymous {
        Err((
            "token",
            "set either uploads.token or `uploads.anonymous: true`".into(),
        ))
    } else if !(Size(1)..=largest).contains(&uploads.max_size) {
        Err((
            "max_size",
            format!("max_size must be from 1 byte to {largest}"),
        ))
    } else if !(1..=copies).contains(&uploads.min_copies.into()) {
        Err((
            "min_copies",
            format!("min_copies must be from 1 to copies, which is {copies}"),
        ))
    } else {
        Ok(())
    }
}
