//! Finding the proxy that a command talks to, from flags, variables or a `proxy.yaml`.
//!
//! Flags win over a config file. A token in the environment is used only with an address that was
//! given too, since it is often set for a real cluster while `thumbring dev` has its own tokens.

use serde::Deserialize;
use serde::de::IgnoredAny;
use thumbring_config::{Address, Secret, Setting, Source, Value, setting};
use thumbring_proxy::config::AdminConfig;
use thumbring_transfer::client::{AdminClient, ProxyClient};

use crate::args::{FileTarget, Target};
use crate::failure::Failure;
use crate::user_state::running_dev_config;

/// What a command does on the public listener, which decides the token that it sends.
pub enum Access {
    Write,
    Read { token: Option<String> },
}

/// Each part of a `proxy.yaml` is read by itself, so that only the secrets in use need be set.
#[derive(Default, Deserialize)]
struct Listener {
    listen: Option<Value<Address>>,
    origin: Option<IgnoredAny>,
}

#[derive(Deserialize)]
struct ReadToken {
    #[serde(default, deserialize_with = "setting")]
    read_token: Option<Secret>,
}

#[derive(Deserialize)]
struct Uploads {
    uploads: Option<UploadToken>,
}

#[derive(Deserialize)]
struct UploadToken {
    #[serde(default, deserialize_with = "setting")]
    token: Option<Secret>,
}

impl Target {
    pub fn admin(self) -> Result<AdminClient, Failure> {
        let address = self.admin.as_deref().map(|url| address_in("--admin", url));
        let address = address.transpose()?;
        let from_environment = || std::env::var("THUMBRING_ADMIN_TOKEN").ok();
        let token = self
            .token
            .or_else(|| address.as_ref().and_then(|_| from_environment()));
        let token = token.map(|token| parse_secret("the admin token", &token));
        let token = token.transpose()?;
        if let (Some(address), Some(token)) = (&address, &token) {
            return Ok(AdminClient::new(address.clone(), token));
        }
        let dev = || running_dev_config().filter(|_| address.is_none());
        let Some(file) = self.config.or_else(dev) else {
            let problem = match address {
                Some(_) => "--admin: it needs --token or THUMBRING_ADMIN_TOKEN",
                None => {
                    "no `thumbring dev` is running; name a cluster with --config proxy.yaml, or \
                     with --admin and --token"
                }
            };
            return Err(Failure::Usage(problem.into()));
        };
        let file = AdminConfig::load(&file)?;
        let token = token.unwrap_or(file.token);
        Ok(AdminClient::new(address.unwrap_or(file.listen), &token))
    }
}

impl FileTarget {
    pub async fn connect(self, access: Access) -> Result<ProxyClient, Failure> {
        let Self {
            cluster,
            url,
            upload_token,
        } = self;
        if cluster.config.is_none() && url.is_some() != cluster.admin.is_some() {
            let problem = "give --url and --admin together, or --config proxy.yaml";
            return Err(Failure::Usage(problem.into()));
        }
        let config = cluster.config.clone();
        let config = config.or_else(|| running_dev_config().filter(|_| url.is_none()));
        let admin = cluster.admin()?;
        let source = config.as_deref().map(Source::read).transpose()?;
        let listener = source.as_ref().map(Source::parse::<Listener>).transpose()?;
        let listener = listener.unwrap_or_default();
        let address = match (&url, listener.listen) {
            (Some(url), _) => address_in("--url", url)?,
            (None, Some(listen)) => listen.0,
            (None, None) => Address("127.0.0.1:8080".into()),
        };

        let given = |flag: Option<String>, variable| {
            let set = std::env::var(variable).ok();
            flag.or(set.filter(|token| url.is_some() && !token.is_empty()))
        };
        let upload_token = given(upload_token, "THUMBRING_UPLOAD_TOKEN");
        let (is_read, token) = match access {
            Access::Write => (false, upload_token),
            Access::Read { token } => (true, given(token, "THUMBRING_READ_TOKEN").or(upload_token)),
        };
        let token = match (token, &source) {
            (Some(token), _) => Some(parse_secret("the token", &token)?),
            // A token that cannot be read is no error here. Most reads need none, and each read
            // that does need one will say so.
            (None, Some(source)) if is_read => {
                let read_token = source.parse::<ReadToken>().ok().and_then(|f| f.read_token);
                read_token.or_else(|| source.parse::<Uploads>().ok()?.uploads?.token)
            }
            (None, Some(source)) => source.parse::<Uploads>()?.uploads.and_then(|u| u.token),
            (None, None) => None,
        };

        let proxy = ProxyClient::connect(admin, address, token.as_ref()).await?;
        Ok(proxy.with_origin(listener.origin.is_some()))
    }
}

/// `what` names the secret in the error, as in `the admin token`.
pub fn parse_secret(what: &str, text: &str) -> Result<Secret, Failure> {
    Secret::parse(text).map_err(|problem| Failure::Usage(format!("{what}: {problem}")))
}

/// The address in the URL that a flag was given.
fn address_in(flag: &str, url: &str) -> Result<Address, Failure> {
    let address = url.strip_prefix("http://").unwrap_or(url);
    let address = match url.starts_with("https://") {
        true => Err("commands speak plain HTTP; give the listener's http://host:port".into()),
        false => Address::parse(address.trim_end_matches('/')),
    };
    address.map_err(|problem| Failure::Usage(format!("{flag}: {problem}")))
}
