//! Reading the admin listener's stream of keys.

use http::Method;
use serde::Deserialize;
use thumbring_protocol::admin::{ListedFile, Listing};
use thumbring_ring::Key;
use tokio::time::timeout;

use super::admin::{AdminClient, LineStream};
use super::endpoint::REPLY_TIMEOUT;
use crate::error::Error;
use crate::printable::printable;

const MAX_LINE_BYTES: usize = 1 << 20;

/// A listing that is still arriving. The proxy drops a reader that pauses.
pub struct KeyListing<'a> {
    stream: LineStream<'a>,
    has_ended: bool,
    /// Why the listing leaves out some keys, though it ran to its end.
    pub(super) gap: Option<String>,
}

/// A field of the last line that [`Listing::Failed`] does not have.
#[derive(Deserialize)]
struct LastLine {
    #[serde(default)]
    partial: bool,
}

impl<'a> KeyListing<'a> {
    /// The public files whose keys begin with `prefix`.
    pub async fn files(admin: &'a AdminClient, prefix: &Key) -> Result<Self, Error> {
        Self::open(admin, &format!("/keys?prefix={}", prefix.encoded_name())).await
    }

    /// The templates, each with its name for a key.
    pub async fn templates(admin: &'a AdminClient) -> Result<Self, Error> {
        Self::open(admin, "/templates").await
    }

    async fn open(admin: &'a AdminClient, path: &str) -> Result<Self, Error> {
        Ok(Self {
            stream: admin.stream(Method::GET, path).await?,
            has_ended: false,
            gap: None,
        })
    }

    /// The files that have arrived since the last call. `None` only after the last line.
    pub async fn next_batch(&mut self) -> Result<Option<Vec<ListedFile>>, Error> {
        if self.has_ended {
            return Ok(None);
        }
        let admin = self.stream.admin;
        let lines = timeout(REPLY_TIMEOUT, self.stream.next_lines()).await;
        let lines = lines.map_err(|_| admin.error("its reply stalled"))??;
        let lines = lines.split(|&byte| byte == b'\n');
        let unexpected = || admin.error("its reply is not a listing");
        let mut files = Vec::new();
        for line in lines.filter(|line| !line.trim_ascii().is_empty()) {
            if let Ok(file) = serde_json::from_slice(line) {
                files.push(file);
                continue;
            }
            let is_partial = || serde_json::from_slice(line).is_ok_and(|it: LastLine| it.partial);
            match serde_json::from_slice(line).map_err(|_| unexpected())? {
                Listing::File(_) => return Err(unexpected()),
                Listing::End { .. } => self.has_ended = true,
                Listing::Failed { error } if is_partial() => {
                    (self.has_ended, self.gap) = (true, Some(printable(&error)));
                }
                Listing::Failed { error } => return Err(Error::Failed(printable(&error))),
            }
        }
        match self.stream.partial_line.len() > MAX_LINE_BYTES {
            true => Err(unexpected()),
            false => Ok(Some(files)),
        }
    }

    /// Fails if the proxy said that it left out some keys.
    pub fn expect_complete(self) -> Result<(), Error> {
        self.gap.map_or(Ok(()), |gap| Err(Error::Failed(gap)))
    }
}
