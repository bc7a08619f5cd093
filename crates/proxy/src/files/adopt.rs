//! Filling the cluster from the origin: a key that it never had is fetched, stored, then served.

use std::ops::Range;
use std::time::UNIX_EPOCH;

use thumbring_cluster::{Found, Write};
use thumbring_ring::{Key, Record, Stamp, Version};

use super::origin::{Answer, OriginError};
use super::redirect::{Redirect, Target};
use super::spool::Spool;
use super::vetting::Fitness;
use super::{File, Files};
use crate::config::ProxyConfig;
use crate::http::refusal::Refusal;

impl Files {
    /// For a read. What the origin sends in place of the key's own file is passed on.
    pub(super) async fn adopt(
        &self,
        config: &ProxyConfig,
        key: &Key,
        first: Option<Range<u64>>,
    ) -> Result<Option<File>, Refusal> {
        match self.fetch_from_origin(Target::of(key)).await? {
            Answer::File(file, Fitness::Lasting) => self.keep(config, key, *file, first).await,
            answer => self.pass_on(config, key, answer, first).await,
        }
    }

    /// For a conditional write, to which a refusal, a placeholder and a redirect are all no file.
    pub(super) async fn adopt_if_any(
        &self,
        config: &ProxyConfig,
        key: &Key,
    ) -> Result<Option<File>, Refusal> {
        match self.fetch_from_origin(Target::of(key)).await? {
            Answer::File(file, Fitness::Lasting) => self.keep(config, key, *file, None).await,
            Answer::File(file, Fitness::Passing) => Ok(Some(*file)),
            // The file may well be there, so nobody can say that the key is free.
            Answer::Moved {
                to: Redirect::Elsewhere { same_name: true },
                ..
            } => Err(Redirect::unfollowed()),
            _ => Ok(None),
        }
    }

    /// A file that cannot be stored, being too large or for want of room, is passed through.
    async fn keep(
        &self,
        config: &ProxyConfig,
        key: &Key,
        mut file: File,
        first: Option<Range<u64>>,
    ) -> Result<Option<File>, Refusal> {
        let cluster = self.cluster()?;
        let details = file.details().clone();
        if details.length > Some(config.uploads.max_size.0) {
            return Ok(Some(file));
        }
        let mut spool = Spool::new(config, &self.budget);
        loop {
            let chunk = file.read(spool.length()..u64::MAX).await;
            let chunk = chunk.map_err(|_| OriginError::faulty("broke off its reply"))?;
            if chunk.is_empty() {
                break;
            }
            if spool.push(chunk).await.is_err() {
                return self.pass_through(config, key, first).await;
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
            modified: modified
                .map_or_else(|| self.clock.now_millis(), |time| time.as_millis() as u64),
            expires: None,
            lasting: false,
            content_type: content_type.unwrap_or_default().to_owned(),
        };
        let payload = &spooled.payload;
        if let Err(error) = cluster
            .write_as_stamped(
                Write::new(key, record, payload),
                config.uploads.durability(),
            )
            .await
        {
            tracing::warn!("{key} is served from the origin but not stored: {error}");
        }
        // Read back, because an upload or a delete may have come meanwhile, and either wins.
        match cluster.read(key, first.clone()).await? {
            Found::File(download) => Ok(Some(File::from_nodes(key, download))),
            Found::Tombstone => Ok(None),
            Found::Nothing => self.pass_through(config, key, first).await,
        }
    }
}
