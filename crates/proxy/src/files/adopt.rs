//! Filling the cluster from the origin: a key that it never had is fetched, stored, then served.

use std::ops::Range;
use std::time::UNIX_EPOCH;

use http::header;
use thumbring_ring::{Key, Record, Stamp, Version};

use super::origin::{Answer, bad_gateway};
use super::spool::Spool;
use super::{File, Files};
use crate::cluster::{Found, Write, now_millis};
use crate::config::ProxyConfig;
use crate::http::refusal::Refusal;

impl Files {
    /// A file that cannot be stored, being too large or for want of room, is passed through.
    pub(super) async fn adopt(
        &self,
        config: &ProxyConfig,
        key: &Key,
        first: Option<Range<u64>>,
    ) -> Result<Option<File>, Refusal> {
        let cluster = self.cluster()?;
        let Some(mut file) = self.pass_through(key).await? else {
            return Ok(None);
        };
        let details = file.details().clone();
        let headers = details
            .origin_terms()
            .into_iter()
            .flat_map(|terms| &terms.headers);
        let mut encodings = headers.filter(|(name, _)| name == header::CONTENT_ENCODING);
        if encodings.any(|(_, value)| value != "identity")
            || details.length > Some(config.uploads.max_size.0)
        {
            return Ok(Some(file));
        }
        let mut spool = Spool::new(config, &self.budget);
        loop {
            let chunk = file.read(spool.length()..u64::MAX).await;
            let chunk = chunk.map_err(|_| bad_gateway("the origin broke off its reply"))?;
            if chunk.is_empty() {
                break;
            }
            if spool.push(chunk).await.is_err() {
                return self.pass_through(key).await;
            }
        }
        drop(file);
        let spooled = spool.finish().await?;
        let content_type = details
            .content_type
            .to_str()
            .ok()
            .filter(|t| Record::is_specific_type(t));
        let modified = details
            .modified
            .and_then(|(time, _)| time.duration_since(UNIX_EPOCH).ok());
        let record = Record {
            stamp: Stamp {
                version: Version::of_origin(spooled.checksum),
                deleted: false,
            },
            length: spooled.payload.length(),
            checksum: spooled.checksum,
            modified: modified.map_or_else(now_millis, |time| time.as_millis() as u64),
            expires: None,
            lasting: false,
            content_type: content_type.unwrap_or_default().to_owned(),
        };
        let payload = &spooled.payload;
        if let Err(error) = cluster
            .write_as_stamped(
                Write {
                    key,
                    record,
                    payload,
                    judged: None,
                },
                &config.uploads,
            )
            .await
        {
            tracing::warn!("{key} is served from the origin but not stored: {error}");
        }
        // Read back, because an upload or a delete may have come meanwhile, and either wins.
        match cluster.read(key, first).await? {
            Found::File(download) => Ok(Some(File::from_nodes(key, download))),
            Found::Tombstone => Ok(None),
            Found::Nothing => self.pass_through(key).await,
        }
    }

    pub(super) async fn pass_through(&self, key: &Key) -> Result<Option<File>, Refusal> {
        let Some(origin) = self.origin_of(key) else {
            return Ok(None);
        };
        match origin.get(key, None).await? {
            Answer::File(file) => Ok(Some(*file)),
            _ => Ok(None),
        }
    }
}
