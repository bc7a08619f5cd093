//! The cluster that files go to or come from: finding it, and asking what it has.

use std::time::{Duration, UNIX_EPOCH};

use bytes::Bytes;
use http::request::Builder;
use http::{Method, Request, StatusCode};
use indicatif::ProgressBar;
use serde::Deserialize;
use serde::de::IgnoredAny;
use thumbring_protocol::Secret;
use thumbring_protocol::admin::{Listed, Location, Status};
use thumbring_protocol::config::{Address, Setting, Source, Value, setting};
use thumbring_ring::Key;

use super::Setback;
use super::catalog::{Catalog, Entry, Writer};
use super::link::{Link, Reply, whole};
use crate::admin::{Admin, address_in, reachable};
use crate::args::FileTarget;
use crate::dev;
use crate::failure::Failure;
use crate::list::Keys;

const LISTING_TRIES: u32 = 3;

pub struct Remote {
    pub public: Link,
    /// How many copies a file should have.
    pub copies: usize,
    /// Known only from a `proxy.yaml`.
    pub has_origin: bool,
    admin: Admin,
    locator: Link,
}

pub enum Access {
    Write,
    Read { token: Option<String> },
}

#[derive(PartialEq, Eq)]
pub enum Held {
    File,
    Tombstone,
    Nothing,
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

/// The part of a status that older proxies do not give.
#[derive(Deserialize)]
struct Losses {
    #[serde(default)]
    losses: Vec<String>,
}

impl Remote {
    /// Flags win over a config file. As for the admin token, tokens in the environment are used
    /// only with an address that was given too.
    pub async fn find(target: FileTarget, access: Access) -> Result<Self, Failure> {
        let FileTarget {
            cluster,
            url,
            upload_token,
        } = target;
        if cluster.config.is_none() && url.is_some() != cluster.admin.is_some() {
            let problem = "give --url and --admin together, or --config proxy.yaml";
            return Err(Failure::Usage(problem.into()));
        }
        let config = cluster.config.clone();
        let config = config.or_else(|| dev::running().filter(|_| url.is_none()));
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
        let bad_token = |problem| Failure::Usage(format!("the token: {problem}"));
        let token = match (token, &source) {
            (Some(token), _) => Some(Secret::parse(&token).map_err(bad_token)?),
            // Most reads need no token, and each one that does will say so.
            (None, Some(source)) if is_read => {
                let read_token = source.parse::<ReadToken>().ok().and_then(|f| f.read_token);
                read_token.or_else(|| source.parse::<Uploads>().ok()?.uploads?.token)
            }
            (None, Some(source)) => source.parse::<Uploads>()?.uploads.and_then(|u| u.token),
            (None, None) => None,
        };

        let status: Status = admin.get("/status").await?;
        let public = Link::new(reachable(address), token.as_ref());
        public.check().await?;
        Ok(Self {
            public,
            copies: status.ring.copies,
            has_origin: listener.origin.is_some(),
            locator: Link::new(admin.address.clone(), Some(&admin.token)),
            admin,
        })
    }

    /// A sentence for each loss of files that no operator has acknowledged.
    pub async fn losses(&self) -> Result<Vec<String>, Failure> {
        let ask = async || {
            let reply = self
                .locator
                .send(Request::get("/status"), whole(Bytes::new()));
            match reply.await? {
                reply if reply.status.is_success() => reply.text().await,
                reply => Err(reply.refusal().await),
            }
        };
        let status = self.locator.persist(ask).await;
        let status = status.map_err(|setback| Failure::Failed(setback.into_cause()))?;
        let status = serde_json::from_slice::<Losses>(&status);
        Ok(status.map_err(|error| self.admin.failure(error))?.losses)
    }

    /// Taken whole before any file moves, since the proxy drops a reader that pauses.
    pub async fn warn_unless_safe(&self) {
        crate::status::warn_unless_safe(&self.admin).await;
    }

    /// Also returns why some keys are left out, if any are.
    pub async fn list(
        &self,
        prefix: &Key,
        bar: &ProgressBar,
    ) -> Result<(Catalog, Option<String>), Failure> {
        bar.set_prefix("listing");
        let mut tries = 1;
        loop {
            match self.list_once(prefix, bar).await {
                Err(_) if tries < LISTING_TRIES => tries += 1,
                result => {
                    let failed = |cause| Failure::Failed(format!("cannot list the files: {cause}"));
                    return result.map_err(failed);
                }
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    async fn list_once(
        &self,
        prefix: &Key,
        bar: &ProgressBar,
    ) -> Result<(Catalog, Option<String>), Failure> {
        let no_room = |error| Failure::Failed(format!("{error}; set TMPDIR to another folder"));
        let file = tempfile::tempfile().and_then(Writer::new);
        let mut writer = file.map_err(no_room)?;
        let mut keys = Keys::open(&self.admin, prefix).await?;
        bar.set_length(0);
        while let Some(files) = keys.next().await? {
            bar.inc_length(files.len() as u64);
            for file in files {
                let unexpected = || self.admin.failure("it lists an ETag of an unknown form");
                let entry = Entry::listed(file).ok_or_else(unexpected)?;
                writer.push(&entry).map_err(no_room)?;
            }
        }
        Ok((writer.finish().map_err(no_room)?, keys.gap))
    }

    pub async fn read(&self, method: Method, key: &Key) -> Result<Reply<'_>, Setback> {
        let (request, body) = (request(method, key), whole(Bytes::new()));
        self.public.send(request, body).await
    }

    /// The file as it is now, short of its expiry, which no reply gives.
    pub async fn head(&self, key: &Key) -> Result<Option<Entry>, Setback> {
        let reply = self.read(Method::HEAD, key).await?;
        let entry = match reply.status {
            StatusCode::OK => Some(described(key, &reply)?),
            StatusCode::NOT_FOUND => None,
            _ => return Err(reply.refusal().await),
        };
        reply.text().await?;
        Ok(entry)
    }

    /// What the owners hold, which neither a cache nor an origin affects.
    pub async fn held(&self, key: &Key) -> Result<Held, Setback> {
        let request = Request::get(format!("/locate/{}", key.encoded_name()));
        let reply = self.locator.send(request, whole(Bytes::new())).await?;
        if !reply.status.is_success() {
            return Err(reply.refusal().await);
        }
        let location = serde_json::from_slice::<Location>(&reply.text().await?);
        let location = location.map_err(|error| Setback::Fatal(self.admin.failure(error)))?;
        let answers = location
            .owners
            .iter()
            .filter(|copy| copy.holds != "unknown");
        let latest = answers.max_by_key(|copy| (copy.version, copy.holds == "tombstone"));
        match latest.map(|copy| copy.holds.as_str()) {
            Some("file") => Ok(Held::File),
            Some("tombstone") => Ok(Held::Tombstone),
            Some(_) => Ok(Held::Nothing),
            None => Err(Setback::Passing("none of its owners can answer".into())),
        }
    }
}

pub fn request(method: Method, key: &Key) -> Builder {
    let path = format!("/{}", key.encoded_name());
    Request::builder().method(method).uri(path)
}

/// What a read's reply says about its file.
pub fn described(key: &Key, reply: &Reply<'_>) -> Result<Entry, Setback> {
    let read = || {
        let modified = httpdate::parse_http_date(reply.header("last-modified")?).ok()?;
        Entry::listed(Listed {
            key: key.clone(),
            size: reply.header("content-length")?.parse().ok()?,
            etag: reply.header("etag")?.to_owned(),
            modified: modified.duration_since(UNIX_EPOCH).ok()?.as_secs(),
            content_type: reply.header("content-type")?.to_owned(),
            expires: None,
        })
    };
    read().ok_or_else(|| Setback::Lasting("the reply did not come from the cluster's nodes".into()))
}
