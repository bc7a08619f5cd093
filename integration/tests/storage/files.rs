//! Files with attributes, written through a proxy's `Cluster` and looked for on each node.

use bytes::Bytes;
use thumbring_cluster::{Download, Durability, Found, Write, WriteError, Written};
use thumbring_integration::{Cluster, content, eventually};
use thumbring_protocol::api::ANY_EPOCH;
use thumbring_protocol::client::Payload;
use thumbring_ring::{Attributes, Checksummer, Key, Namespace, Record, Ring, Version};

/// Too large for a link, and packed.
pub const MEDIUM: usize = 300_000;
/// Too large to pack.
pub const LARGE: usize = 1_100_000;

#[derive(Clone, PartialEq)]
pub struct File {
    pub key: Key,
    pub attributes: Attributes,
    pub body: Bytes,
}

pub fn label(text: impl AsRef<[u8]>) -> Attributes {
    Attributes::new([(1, text)]).unwrap()
}

impl File {
    pub fn new(name: impl AsRef<[u8]>, length: usize, attributes: Attributes) -> Self {
        let key = Key::exact(Namespace::Public, name.as_ref()).unwrap();
        let body = content(&key.position().to_string(), length).into();
        Self {
            key,
            attributes,
            body,
        }
    }

    pub fn with(&self, attributes: Attributes) -> Self {
        Self {
            attributes,
            ..self.clone()
        }
    }

    /// With no version yet.
    pub fn record(&self) -> Record {
        let mut checksummer = Checksummer::default();
        checksummer.update(&self.body);
        let mut record = Record::tombstone(Version::default(), 1);
        (record.stamp.deleted, record.length) = (false, self.body.len() as u64);
        record.checksum = Checksummer::combine(&checksummer.finish());
        record.content_type = "t".repeat(255);
        record
    }

    pub async fn try_write(&self, cluster: &Cluster) -> Result<Written, WriteError> {
        let payload = Payload::Memory(self.body.clone());
        let write = Write::new(&self.key, self.record(), &payload);
        let write = write.with_attributes(self.attributes.clone());
        cluster.view(0).write(write, Durability::default()).await
    }

    pub async fn write(&self, cluster: &Cluster) -> Record {
        self.try_write(cluster).await.unwrap().record
    }

    pub async fn open(&self, cluster: &Cluster) -> Box<Download> {
        match cluster.view(0).read(&self.key, Some(0..u64::MAX)).await {
            Ok(Found::File(download)) => download,
            _ => panic!("{} cannot be read", self.key),
        }
    }

    pub fn owners(&self, cluster: &Cluster) -> Vec<String> {
        let ring = Ring::new(&cluster.view(0).ring().unwrap().current);
        let owners = ring.owners(self.key.position());
        owners.map(ToString::to_string).collect()
    }

    /// Asks the node itself, so that no read repair hides a missing copy.
    pub async fn is_on(&self, cluster: &Cluster, id: &str) -> bool {
        let node = cluster.node_client(id);
        let found = node.get_full(ANY_EPOCH, &self.key, Some(0..u64::MAX)).await;
        let Ok((mut fetched, attributes)) = found else {
            return false;
        };
        let mut body = Vec::new();
        while fetched.body.left() > 0 {
            body.extend(fetched.body.chunk().await.unwrap());
        }
        fetched.record.is_some() && attributes == self.attributes && body == self.body
    }

    /// Waits until each owner has the file, and then reads it through the proxy.
    pub async fn assert_everywhere(&self, cluster: &Cluster) {
        for id in self.owners(cluster) {
            let has_it = async || {
                self.is_on(cluster, &id)
                    .await
                    .then_some(())
                    .ok_or(&self.key)
            };
            eventually(&format!("node {id} has the file"), has_it).await;
        }
        let mut download = self.open(cluster).await;
        assert_eq!(*download.attributes(), self.attributes, "{}", self.key);
        assert!(read_from(&mut download, 0).await == self.body);
        let record_only = cluster.view(0).read_highest(&self.key).await;
        assert!(matches!(record_only, Ok(Found::File(it)) if it.attributes == self.attributes));
    }
}

pub async fn read_from(download: &mut Download, start: u64) -> Vec<u8> {
    let (mut body, end) = (Vec::new(), download.record.length);
    while start + (body.len() as u64) < end {
        let chunk = download.read(start + body.len() as u64..end).await;
        body.extend(chunk.unwrap());
    }
    body
}
