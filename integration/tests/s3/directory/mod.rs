//! How buckets come and go, and how every proxy learns of it. These tests call the objects API of
//! several proxies in one process.

mod faults;
mod lives;
mod rights;

use std::ops::Deref;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use thumbring_config::{Secret, Setting, Size};
use thumbring_integration::{Cluster, eventually_within};
use thumbring_objects::{
    Attributes, Binding, Bucket, BucketError, BucketSetting, CacheConfig, Caller, Conditions,
    Credential, Error, Objects, Policy, Properties, Right, S3Settings, Settings, Stored,
};
use thumbring_ring::Key;
use tokio::task::JoinHandle;

/// How far one proxy may be behind another's changes.
const LAG: Duration = Duration::from_secs(1);

/// An objects API of the test's own, on the nodes as one of the cluster's proxies sees them.
struct Proxy {
    objects: Arc<Objects>,
    task: JoinHandle<()>,
}

impl Proxy {
    fn start(cluster: &Cluster, index: usize, change: impl FnOnce(&mut Settings)) -> Self {
        let folder = cluster.folder_of(&format!("proxy{index}"));
        let mut settings = Settings::new(Size(1 << 20), Size(1 << 30), folder.clone());
        settings.s3 = Some(S3Settings::default());
        settings.bucket_file = Some(folder.join("buckets.json"));
        change(&mut settings);
        let builder = Objects::builder(Arc::new(settings)).cache(&CacheConfig::default());
        let objects = builder.cluster(Some(cluster.view(index))).build();
        let task = tokio::spawn(Arc::clone(&objects).run());
        Self { objects, task }
    }

    fn with_s3(cluster: &Cluster, index: usize) -> Self {
        Self::start(cluster, index, |_| {})
    }

    /// It never learns of a change unless a request makes it ask.
    async fn deaf(cluster: &Cluster, index: usize, change: impl FnOnce(&mut Settings)) -> Self {
        let proxy = Self::start(cluster, index, change);
        tokio::time::sleep(LAG).await;
        proxy.task.abort();
        proxy
    }

    async fn create(&self, owner: &str, name: &str) -> Arc<Bucket> {
        self.create_bucket(&user(owner), name, false).await.unwrap()
    }

    async fn upload(&self, bucket: &Bucket, name: &str, is_public: bool) -> Result<Stored, Error> {
        let mut attributes = Attributes::default();
        attributes.properties = Properties::in_bucket(bucket);
        attributes.properties.is_public = is_public;
        self.store(&bucket.key(name.as_bytes())?, attributes).await
    }

    async fn upload_plain(&self, name: &str) {
        self.store(&key(name), Attributes::default()).await.unwrap();
    }

    async fn store(&self, key: &Key, attributes: Attributes) -> Result<Stored, Error> {
        let body = Bytes::from("meow").into();
        self.put(key, &body, attributes, Conditions::NONE).await
    }

    /// Whether the caller gets the object. It must exist, unless the caller is denied.
    async fn serves(&self, caller: &Caller, name: &str) -> bool {
        match self.get_as(caller, &key(name), Some(0..u64::MAX)).await {
            Ok(lookup) => {
                let body = lookup.object.expect("an object").read_whole().await;
                assert_eq!(body.unwrap(), "meow");
                true
            }
            Err(Error::AccessDenied(_)) => false,
            Err(error) => panic!("{name}: {error}"),
        }
    }

    async fn is_open(&self, name: &str) -> bool {
        self.serves(&Caller::Anonymous, name).await
    }

    async fn wait_until_open(&self, name: &str, is_open: bool, limit: Duration) {
        eventually_within(limit, "the proxy follows the change", async || {
            (self.is_open(name).await == is_open)
                .then_some(())
                .ok_or(name)
        })
        .await;
    }

    /// Sets a policy that opens these prefixes, or removes the policy.
    async fn open(&self, bucket: &Bucket, prefix: Option<&str>) {
        let policy = prefix.map(|prefix| Policy::new("{}".into(), vec![prefix.into()], false));
        let change = self.configure_bucket(bucket, BucketSetting::Policy(policy));
        change.await.unwrap();
    }
}

impl Deref for Proxy {
    type Target = Arc<Objects>;

    fn deref(&self) -> &Arc<Objects> {
        &self.objects
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn cluster(nodes: usize, proxies: usize) -> Cluster {
    let builder = Cluster::of(nodes).proxies(proxies);
    builder.in_process().start().await
}

fn key(name: &str) -> Key {
    Key::public(name.as_bytes())
}

fn credential(id: &str, allow: &[(&str, &[Right])]) -> Arc<Credential> {
    let mut credential = Credential::new(id.into(), Secret::parse(id).unwrap());
    credential.create_buckets = true;
    for (prefix, rights) in allow {
        credential.allow(prefix.as_bytes().into(), rights.to_vec());
    }
    Arc::new(credential)
}

/// May create buckets, and has no other rights.
fn user(id: &str) -> Caller {
    Caller::Credential(credential(id, &[]))
}

fn bind(settings: &mut Settings, name: &str, prefix: &str, is_public: bool) {
    let binding = Binding::new(name.into(), prefix.into(), is_public);
    settings.s3.as_mut().unwrap().bindings.push(binding);
}

fn without_s3(settings: &mut Settings) {
    settings.s3 = None;
}

#[track_caller]
fn refusal<T>(result: Result<T, Error>) -> BucketError {
    match result.map(drop) {
        Err(Error::Bucket(refusal)) => refusal,
        other => panic!("not refused for its bucket: {other:?}"),
    }
}
