//! The simpler sections of `proxy.yaml`.

use std::net::IpAddr;
use std::path::Path;
use std::time::Duration;

use ipnet::IpNet;
use serde::Deserialize;
use thumbring_cluster::{Durability, WaitFor};
use thumbring_config::{
    Address, Error, Secret, Setting, Size, Source, Value, one_or_more, setting,
};
use thumbring_ring::MAX_FILE_BYTES;

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a mapping with listen and token")]
pub struct AdminConfig {
    #[serde(default = "default_admin_listen", deserialize_with = "setting")]
    pub listen: Address,
    #[serde(deserialize_with = "setting")]
    pub token: Secret,
}

fn default_admin_listen() -> Address {
    Address("127.0.0.1:8081".into())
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
    #[serde(deserialize_with = "setting")]
    pub token: Option<Secret>,
    #[serde(deserialize_with = "setting")]
    pub anonymous: bool,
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

impl Uploads {
    pub(crate) fn durability(&self) -> Durability {
        Durability::new(self.wait_for, self.min_copies)
    }

    pub(super) fn check(
        &self,
        source: &Source,
        copies: usize,
        has_credentials: bool,
    ) -> Result<(), Error> {
        let largest = Size(MAX_FILE_BYTES);
        let has_token = self.token.is_some();
        let (key, message) = if has_token == self.anonymous && (has_token || !has_credentials) {
            (
                "token",
                "set either uploads.token or `uploads.anonymous: true`".into(),
            )
        } else if !(Size(1)..=largest).contains(&self.max_size) {
            (
                "max_size",
                format!("max_size must be from 1 byte to {largest}"),
            )
        } else if !(1..=copies).contains(&self.min_copies.into()) {
            (
                "min_copies",
                format!("min_copies must be from 1 to copies, which is {copies}"),
            )
        } else {
            return Ok(());
        };
        Err(source.error_at(&["uploads", key], message))
    }
}

#[derive(Debug, Clone, Copy, Deserialize)]
#[serde(default, deny_unknown_fields, expecting = "a mapping of limits")]
pub struct Limits {
    #[serde(deserialize_with = "setting")]
    pub header_size: Size,
    #[serde(deserialize_with = "setting")]
    pub ranges: u16,
    #[serde(deserialize_with = "setting")]
    pub connections: u32,
    #[serde(deserialize_with = "setting")]
    pub client_timeout: Duration,
    #[serde(deserialize_with = "setting")]
    pub idle_timeout: Duration,
    #[serde(deserialize_with = "setting")]
    pub drain_timeout: Duration,
    /// By default 1 GiB, or four of the largest uploads if that is more.
    #[serde(deserialize_with = "setting")]
    pub uploads_in_flight: Option<Size>,
    /// For each client address. 0 is no limit.
    #[serde(deserialize_with = "setting")]
    pub requests_per_second: u32,
    /// For each token, whose requests do not count against their address. 0 is no limit.
    #[serde(deserialize_with = "setting")]
    pub token_requests_per_second: u32,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            header_size: Size(32 << 10),
            ranges: 16,
            connections: 10_000,
            client_timeout: Duration::from_secs(60),
            idle_timeout: Duration::from_secs(75),
            drain_timeout: Duration::from_secs(30),
            uploads_in_flight: None,
            requests_per_second: 0,
            token_requests_per_second: 0,
        }
    }
}

impl Limits {
    pub fn upload_budget(&self, max_size: Size) -> u64 {
        self.uploads_in_flight
            .map_or((4 * max_size.0).max(1 << 30), |size| size.0)
    }

    pub(super) fn check(&self, source: &Source, max_size: Size) -> Result<(), Error> {
        let (key, message) = if !(Size(1 << 10)..=Size(512 << 10)).contains(&self.header_size) {
            (
                "header_size",
                "header_size must be from 1KiB to 512KiB".into(),
            )
        } else if self.connections == 0 {
            ("connections", "connections must be 1 or more".into())
        } else if self.uploads_in_flight.is_some_and(|size| size < max_size) {
            let message =
                format!("uploads_in_flight must be at least uploads.max_size, {max_size}");
            ("uploads_in_flight", message)
        } else {
            return Ok(());
        };
        Err(source.error_at(&["limits", key], message))
    }
}

#[derive(Debug, Deserialize)]
#[serde(
    deny_unknown_fields,
    expecting = "a mapping, such as { origins: [\"https://example.com\"] }"
)]
pub struct Cors {
    #[serde(deserialize_with = "one_or_more")]
    pub origins: Vec<Value<WebOrigin>>,
    #[serde(default, deserialize_with = "setting")]
    pub max_age: Option<Duration>,
}

/// `*`, or a scheme and host as a browser sends them.
#[derive(Debug)]
pub struct WebOrigin(pub String);

impl Setting for WebOrigin {
    fn parse(text: &str) -> Result<Self, String> {
        let origin = text.trim_end_matches('/').to_ascii_lowercase();
        // A browser leaves out the scheme's own port.
        let origin = match origin.rsplit_once(':') {
            Some((rest, "443")) if rest.starts_with("https://") => rest.to_owned(),
            Some((rest, "80")) if rest.starts_with("http://") => rest.to_owned(),
            _ => origin,
        };
        let is_host = |host: &str| {
            host.bytes()
                .all(|b| b.is_ascii_graphic() && !b"/*".contains(&b))
        };
        match origin == "*"
            || origin
                .split_once("://")
                .is_some_and(|(_, host)| is_host(host))
        {
            true => Ok(Self(origin)),
            false => Err(format!(
                "{text:?} is not \"*\" or an origin, such as https://example.com; list each \
                 in full, with no path or pattern"
            )),
        }
    }
}

pub(super) struct Network(pub IpNet);

impl Setting for Network {
    fn parse(text: &str) -> Result<Self, String> {
        let network = text
            .parse()
            .or_else(|_| text.parse::<IpAddr>().map(IpNet::from));
        let problem = |_| format!("{text:?} is not an IP address or a network, such as 10.0.0.0/8");
        network.map(Self).map_err(problem)
    }
}
