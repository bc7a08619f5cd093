//! Listing, copies, multipart uploads and expiry, called directly on a cluster in this process.

mod lifecycle;
mod listing;
mod multipart;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use thumbring_cluster::PageQuery;
use thumbring_config::Size;
use thumbring_integration::Cluster;
use thumbring_objects::{
    Attributes, Binding, Bucket, Caller, ChosenPart, Conditions, Error, ListQuery, Md5Etag,
    Objects, Properties, S3Settings, Settings, Spooled, Upload,
};
use thumbring_ring::{Key, Namespace};
use thumbring_s3::{Algorithm, Digests, Hasher};

const MIN_PART: usize = 10;
const IDLE: Duration = Duration::from_secs(20);

/// One proxy's objects, with the bucket `b`. The bucket `inner` lies within it, at `b/in/ner/`.
struct Site {
    objects: Arc<Objects>,
    bucket: Arc<Bucket>,
    view: Arc<thumbring_cluster::Cluster>,
}

fn digests(body: &[u8], algorithm: Option<Algorithm>) -> Digests {
    let mut hasher = Hasher::new(algorithm);
    hasher.update(body);
    hasher.finish()
}

impl Site {
    async fn on(cluster: &Cluster, proxy: usize) -> Self {
        let (mut s3, view) = (S3Settings::default(), cluster.view(proxy));
        let bind = |(name, prefix): (&str, &str)| Binding::new(name.into(), prefix.into(), false);
        s3.bindings = [("b", "b/"), ("inner", "b/in/ner/")].map(bind).into();
        (s3.min_part_size, s3.abandon_uploads_after) = (Size(MIN_PART as u64), IDLE);
        // Anything that tried to spool would fail, since there is no such folder.
        let mut settings = Settings::new(Size(0), Size(0), cluster.folder().join("none"));
        settings.s3 = Some(s3);
        let objects = Objects::builder(settings.into()).cluster(Some(Arc::clone(&view)));
        let objects = objects.build();
        let bucket = Arc::clone(objects.bucket_list().named("b").unwrap());
        Self {
            objects,
            bucket,
            view,
        }
    }

    fn key(&self, name: &str) -> Key {
        self.bucket.key(name.as_bytes()).unwrap()
    }

    async fn put(&self, name: &str, body: impl AsRef<[u8]>) {
        let (key, mut attributes) = (self.key(name), Attributes::default());
        let buckets = self.objects.bucket_list();
        attributes.properties = Properties::in_bucket(buckets.governing(&key).unwrap());
        attributes.properties.etag = Some(Md5Etag::new(digests(body.as_ref(), None).md5, None));
        let body = Spooled::from(Bytes::copy_from_slice(body.as_ref()));
        let put = self.objects.put(&key, &body, attributes, Conditions::NONE);
        put.await.unwrap();
    }

    async fn get(&self, name: &str) -> Option<Bytes> {
        let key = self.key(name);
        let lookup = self
            .objects
            .get_as(&Caller::Operator, &key, Some(0..u64::MAX));
        Some(lookup.await.unwrap().object?.read_whole().await.unwrap())
    }

    async fn delete(&self, name: &str) {
        let key = self.key(name);
        self.objects.delete(&key, Conditions::NONE).await.unwrap();
    }

    /// One page's names and common prefixes in order, and where the next page begins.
    async fn page(&self, query: ListQuery<'_>) -> Result<(Vec<String>, Option<Vec<u8>>), Error> {
        let page = self.objects.list_page(&self.bucket, query).await?;
        let names = page.objects.iter().map(|it| it.name().to_vec());
        let names = names
            .chain(page.prefixes)
            .map(|it| String::from_utf8(it).unwrap());
        let mut names: Vec<_> = names.collect();
        names.sort();
        Ok((names, page.next))
    }

    async fn names(&self) -> Vec<String> {
        let page = self.page(ListQuery::new(b"", b"", b"", 1000));
        page.await.unwrap().0
    }

    async fn begin(&self, name: &str) -> Upload {
        let (key, attributes) = (self.key(name), Attributes::default());
        let upload = self
            .objects
            .create_upload(&self.bucket, &key, attributes, "me", None);
        upload.await.unwrap()
    }

    async fn try_part(
        &self,
        upload: &Upload,
        number: u16,
        body: &[u8],
    ) -> Result<ChosenPart, Error> {
        let digests = digests(body, upload.checksum().map(|it| it.0));
        let body = Spooled::from(Bytes::copy_from_slice(body));
        let part = self
            .objects
            .put_part(upload, number, &body, &digests)
            .await?;
        Ok(ChosenPart::new(part.number, Some(part.md5), part.checksum))
    }

    async fn part(&self, upload: &Upload, number: u16, body: &[u8]) -> ChosenPart {
        self.try_part(upload, number, body).await.unwrap()
    }

    /// How many live files the cluster has under `/s3/<folder>/`.
    async fn count(&self, folder: &str) -> usize {
        let prefix = Key::new(Namespace::Cluster, format!("/s3/{folder}/").as_bytes());
        let page = self
            .view
            .list_page(&PageQuery::new(prefix.unwrap(), 9999))
            .await;
        page.unwrap().files.len()
    }
}
