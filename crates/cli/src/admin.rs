//! Finding a proxy's admin listener, and calling it.

use std::time::Duration;

use bytes::Bytes;
use http::{Method, Request, Response, header};
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;
use serde::de::DeserializeOwned;
use thumbring_protocol::Secret;
use thumbring_protocol::config::{Address, Setting};
use thumbring_proxy::config::AdminConfig;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::args::Target;
use crate::dev;
use crate::failure::Failure;
use crate::output::printable;

pub const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
pub const REPLY_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Admin {
    pub address: String,
    pub token: Secret,
}

impl Target {
    /// Flags win over a config file. `THUMBRING_ADMIN_TOKEN` is used only with `--admin`, since it is
    /// often set for a real cluster while `thumbring dev` has a token of its own.
    pub fn admin(self) -> Result<Admin, Failure> {
        let usage = |what: &str, problem| Failure::Usage(format!("{what}: {problem}"));
        let address = self.admin.as_deref().map(|url| address_in("--admin", url));
        let from_environment = || std::env::var("THUMBRING_ADMIN_TOKEN").ok();
        let token = self
            .token
            .or_else(|| address.as_ref().and_then(|_| from_environment()));
        let token =
            token.map(|token| Secret::parse(&token).map_err(|p| usage("the admin token", p)));
        let (address, token) = (address.transpose()?, token.transpose()?);
        if let (Some(listen), Some(token)) = (address.clone(), token.clone()) {
            return Ok(Admin::new(AdminConfig { listen, token }));
        }
        let file = self
            .config
            .or_else(|| dev::running().filter(|_| address.is_none()));
        let file = AdminConfig::load(&file.ok_or_else(|| {
            match address {
            Some(_) => usage("--admin", "it needs --token or THUMBRING_ADMIN_TOKEN".into()),
            None => Failure::Usage(
                "no `thumbring dev` is running; name a cluster with --config proxy.yaml, or with \
                 --admin and --token"
                    .into(),
            ),
        }
        })?)?;
        Ok(Admin::new(AdminConfig {
            listen: address.unwrap_or(file.listen),
            token: token.unwrap_or(file.token),
        }))
    }
}

/// The address in the URL that a flag was given.
pub fn address_in(flag: &str, url: &str) -> Result<Address, Failure> {
    let address = url.strip_prefix("http://").unwrap_or(url);
    let address = match url.starts_with("https://") {
        true => Err("commands speak plain HTTP; give the listener's http://host:port".into()),
        false => Address::parse(address.trim_end_matches('/')),
    };
    address.map_err(|problem| Failure::Usage(format!("{flag}: {problem}")))
}

/// Where to reach a listener, which may be bound to every address.
pub fn reachable(listen: Address) -> String {
    match listen.0.rsplit_once(':') {
        Some(("0.0.0.0", port)) => format!("127.0.0.1:{port}"),
        Some(("[::]", port)) => format!("[::1]:{port}"),
        _ => listen.0,
    }
}

impl Admin {
    pub fn new(config: AdminConfig) -> Self {
        let (address, token) = (reachable(config.listen), config.token);
        Self { address, token }
    }

    pub async fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Failure> {
        self.call(Method::GET, path, Vec::new()).await
    }

    pub async fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<T, Failure> {
        let body = self.whole(self.open(method, path, body).await?).await?;
        let unexpected = |error| self.failure(format_args!("its reply is unexpected: {error}"));
        serde_json::from_slice(&body).map_err(unexpected)
    }

    /// Sends a request, and returns the body of a successful reply as it arrives.
    pub async fn open(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<Incoming, Failure> {
        let reply = timeout(REPLY_TIMEOUT, self.send(method, path, body)).await;
        let reply = reply.map_err(|_| self.failure("it does not answer"))?;
        let (head, body) = reply.map_err(|error| self.failure(error))?.into_parts();
        if head.status.is_success() {
            return Ok(body);
        }
        let body = self.whole(body).await?;
        let cause = printable(
            String::from_utf8_lossy(&body)
                .lines()
                .next()
                .unwrap_or_default(),
        );
        Err(Failure::Failed(format!("{cause} ({})", head.status)))
    }

    pub fn failure(&self, cause: impl std::fmt::Display) -> Failure {
        Failure::Failed(format!("the admin listener at {}: {cause}", self.address))
    }

    async fn send(
        &self,
        method: Method,
        path: &str,
        body: Vec<u8>,
    ) -> Result<Response<Incoming>, Box<dyn std::error::Error>> {
        let stream = timeout(CONNECT_TIMEOUT, TcpStream::connect(&self.address)).await??;
        let (mut sender, connection) =
            hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
        tokio::spawn(connection);
        let request = Request::builder()
            .method(method)
            .uri(path)
            .header(header::HOST, &self.address)
            .header(
                header::AUTHORIZATION,
                format!("Bearer {}", self.token.expose()),
            )
            .body(Full::new(Bytes::from(body)))?;
        Ok(sender.send_request(request).await?)
    }

    pub async fn whole(&self, body: Incoming) -> Result<Bytes, Failure> {
        let body = timeout(REPLY_TIMEOUT, body.collect()).await;
        let body = body.map_err(|_| self.failure("its reply stalled"))?;
        Ok(body.map_err(|error| self.failure(error))?.to_bytes())
    }
}
