//! What an import or an export asks of a proxy, through both of its listeners.

use std::time::{Duration, UNIX_EPOCH};

use http::request::Builder;
use http::{Method, Request, StatusCode};
use serde::Deserialize;
use thumbring_config::{Address, Secret};
use thumbring_protocol::admin::{Listed, ListedFile, Location, Status};
use thumbring_protocol::public::{EXACT_KEY, header};
use thumbring_ring::Key;

use super::admin::AdminClient;
use super::endpoint::Endpoint;
use super::listing::KeyListing;
use super::pool::{PooledClient, Reply};
use crate::catalog::{Catalog, CatalogWriter, Entry};
use crate::error::{Error, FileError};
use crate::progress::Reporter;

const LISTING_TRIES: u32 = 3;

/// The proxy that files go to or come from.
pub struct ProxyClient {
    pub(crate) public: PooledClient,
    pub(crate) admin: AdminClient,
    /// For the admin requests that are made for many files, or are tried again.
    admin_pool: PooledClient,
    /// How many copies a file should have.
    pub(crate) copies: usize,
    pub(crate) has_origin: bool,
}

/// The latest version that a key's owners hold.
pub enum KeyState {
    File,
    Tombstone,
    Absent,
}

/// The part of a status that older proxies do not give.
#[derive(Deserialize)]
struct Losses {
    #[serde(default)]
    losses: Vec<String>,
}

impl ProxyClient {
    /// Fails at once unless both listeners are there. `token` goes to the `public` one.
    pub async fn connect(
        admin: AdminClient,
        public: Address,
        token: Option<&Secret>,
    ) -> Result<Self, Error> {
        let status: Status = admin.get("/status").await?;
        let public = PooledClient::new(Endpoint::new(public, token));
        public.check_reachable().await?;
        Ok(Self {
            public,
            admin_pool: PooledClient::new(admin.endpoint.clone()),
            admin,
            copies: status.ring.copies,
            has_origin: false,
        })
    }

    /// Says whether the proxy's settings name an origin, for a caller that has read them.
    pub fn with_origin(self, has_origin: bool) -> Self {
        Self { has_origin, ..self }
    }

    /// A sentence for each loss of files that no operator has acknowledged.
    pub(crate) async fn losses(&self) -> Result<Vec<String>, Error> {
        let ask = async || self.admin_get("/status").await;
        let status = self.admin_pool.retry(ask).await;
        let status = status.map_err(|error| Error::Failed(error.into_cause()))?;
        let status = serde_json::from_slice::<Losses>(&status);
        Ok(status.map_err(|error| self.admin.error(error))?.losses)
    }

    /// Takes the whole listing before any file moves, since the proxy drops a reader that pauses.
    /// Also returns why the listing leaves out some keys, if it does.
    pub(crate) async fn list(
        &self,
        prefix: &Key,
        reporter: &dyn Reporter,
    ) -> Result<(Catalog, Option<String>), Error> {
        let mut tries = 1;
        loop {
            match self.list_once(prefix, reporter).await {
                Err(_) if tries < LISTING_TRIES => tries += 1,
                result => {
                    let failed = |cause| Error::Failed(format!("cannot list the files: {cause}"));
                    return result.map_err(failed);
                }
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
        }
    }

    async fn list_once(
        &self,
        prefix: &Key,
        reporter: &dyn Reporter,
    ) -> Result<(Catalog, Option<String>), Error> {
        let mut count = 0;
        reporter.listed(count);
        let no_room = |error| Error::Failed(format!("{error}; set TMPDIR to another folder"));
        let file = tempfile::tempfile().and_then(CatalogWriter::new);
        let mut writer = file.map_err(no_room)?;
        let mut listing = KeyListing::files(&self.admin, prefix).await?;
        while let Some(files) = listing.next_batch().await? {
            count += files.len() as u64;
            reporter.listed(count);
            for file in files {
                let unexpected = || self.admin.error("it lists an ETag of an unknown form");
                let entry = Entry::from_listed(file).ok_or_else(unexpected)?;
                writer.push(&entry).map_err(no_room)?;
            }
        }
        Ok((writer.finish().map_err(no_room)?, listing.gap))
    }

    pub(crate) async fn get(&self, key: &Key) -> Result<Reply<'_>, FileError> {
        let request = request_for(Method::GET, key).header(header::DESCRIBE, 1);
        self.public.send_empty(request).await
    }

    /// Describes the file as it is now, apart from its expiry, which no reply gives.
    pub(crate) async fn head(&self, key: &Key) -> Result<Option<Entry>, FileError> {
        let request = request_for(Method::HEAD, key).header(header::DESCRIBE, 1);
        let reply = self.public.send_empty(request).await?;
        let entry = match reply.status {
            StatusCode::OK => Some(entry_in(key, &reply)?),
            StatusCode::NOT_FOUND => None,
            _ => return Err(reply.into_error().await),
        };
        reply.text().await?;
        Ok(entry)
    }

    /// Asks the key's owners, so that neither a cache nor an origin affects the answer.
    pub(crate) async fn locate(&self, key: &Key) -> Result<KeyState, FileError> {
        let path = format!("/locate{}", target_of(key));
        let location = serde_json::from_slice::<Location>(&self.admin_get(&path).await?);
        let unexpected = |error| FileError::Fatal(self.admin.error(error).to_string());
        let owners = location.map_err(unexpected)?.owners;
        let answers = owners.iter().filter(|copy| copy.holds != "unknown");
        let latest = answers.max_by_key(|copy| (copy.version, copy.holds == "tombstone"));
        match latest.map(|copy| copy.holds.as_str()) {
            Some("file") => Ok(KeyState::File),
            Some("tombstone") => Ok(KeyState::Tombstone),
            Some(_) => Ok(KeyState::Absent),
            None => Err(FileError::Transient("none of its owners can answer".into())),
        }
    }

    async fn admin_get(&self, path: &str) -> Result<Vec<u8>, FileError> {
        match self.admin_pool.send_empty(Request::get(path)).await? {
            reply if reply.status.is_success() => reply.text().await,
            reply => Err(reply.into_error().await),
        }
    }
}

/// The start of a request to the public listener.
pub fn request_for(method: Method, key: &Key) -> Builder {
    Request::builder().method(method).uri(target_of(key))
}

/// Whether a key's own path leads to it. S3 can store other keys, such as `a//b` and `a/`.
pub fn has_path(key: &Key) -> bool {
    let path = format!("/{}", key.encoded_name());
    !key.is_folder() && Key::from_path(path.as_bytes()).as_ref() == Ok(key)
}

/// A request target that leads to any key, but only with the operator's token.
pub fn exact_target(key: &Key) -> String {
    format!("/?{EXACT_KEY}={}", key.encoded_name())
}

fn target_of(key: &Key) -> String {
    match has_path(key) {
        true => format!("/{}", key.encoded_name()),
        false => exact_target(key),
    }
}

/// What the reply to a `GET` or a `HEAD` says about its file.
pub fn entry_in(key: &Key, reply: &Reply<'_>) -> Result<Entry, FileError> {
    let read = || {
        let modified = httpdate::parse_http_date(reply.header("last-modified")?).ok()?;
        let mut listed = ListedFile::from(Listed {
            key: key.clone(),
            size: reply.header("content-length")?.parse().ok()?,
            etag: reply.header("etag")?.to_owned(),
            modified: modified.duration_since(UNIX_EPOCH).ok()?.as_secs(),
            content_type: reply.header("content-type")?.to_owned(),
            expires: None,
        });
        listed.cluster_etag = reply.header(header::CLUSTER_ETAG).map(str::to_owned);
        listed.private = reply.header(header::PRIVATE).is_some();
        Entry::from_listed(listed)
    };
    let cause = "the reply did not come from the cluster's nodes";
    read().ok_or_else(|| FileError::Permanent(cause.into()))
}
