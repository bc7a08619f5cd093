//! The S3 clients of a fault run. They upload, complete and delete objects, and list their bucket.
//!
//! A listing is recorded as a read of every key in the bucket. The checker therefore holds it to the
//! same promises as any read, and a key that it leaves out counts as a lost write.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use fastrand::Rng;
use parking_lot::Mutex;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use thumbring_s3::{Hasher, etag};

use super::{COPIES, OBJECTS, REQUEST_LIMIT, Shared, body_of, key};
use crate::chaos::history::{Content, Reply, Request, Value};
use crate::{Builder, S3_MAIN, S3Client, S3Request};

const PAGE_KEYS: usize = 5;
const PAUSE_MILLIS: Range<u64> = 0..120;

/// The upload that each ETag stands for.
pub type Etags = Mutex<HashMap<String, Value>>;

pub struct S3Traffic {
    pub shared: Arc<Shared>,
    pub etags: Arc<Etags>,
    pub proxy: usize,
    pub client: S3Client,
}

fn md5(bytes: &[u8]) -> [u8; 16] {
    let mut hasher = Hasher::new(None);
    hasher.update(bytes);
    hasher.finish().md5
}

/// Binds the bucket. It is public, so that the other clients can read its objects.
pub fn with_bucket(plan: Builder) -> Builder {
    let ((id, secret), rights) = (S3_MAIN, "{ /objects/: [read, write, delete, list] }");
    let credentials = format!("credentials: [{{ id: {id}, secret: {secret}, allow: {rights} }}]");
    let plan = plan.s3("buckets: { objects: { public: true } }\nmin_part_size: 1");
    plan.proxy_yaml(&credentials)
}

/// A completion may report its failure under status 200.
async fn call(request: S3Request) -> Result<crate::Reply, Reply> {
    let sent = request.timeout(REQUEST_LIMIT).sign().try_send().await;
    let reply = sent.map_err(Reply::Broken)?;
    match reply.status < 300 && reply.xml("Error").is_empty() {
        true => Ok(reply),
        false => Err(Reply::Refused {
            status: reply.status,
            cause: reply.text(),
        }),
    }
}

impl S3Traffic {
    pub async fn keep_going(self, mut random: Rng) {
        while !self.shared.stopping.load(Ordering::Relaxed) {
            let number = random.usize(OBJECTS);
            let (target, start) = (format!("/{}", key(number)), self.shared.journal.now());
            let request = match random.u8(..4) {
                0 => Request::Delete,
                _ => self.shared.upload(),
            };
            let result = match request {
                Request::Put(value) if random.bool() => self.upload_in_parts(&target, value).await,
                Request::Put(value) => self.upload(&target, value).await,
                _ => call(self.client.delete(&target)).await,
            };
            // S3's replies do not count the copies.
            let reply = result
                .err()
                .unwrap_or(Reply::Acknowledged { copies: COPIES });
            (self.shared).record(self.proxy, number, start, request, reply);
            self.shared.send(self.proxy, number, Request::Get).await;
            self.read_by_listing().await;
            tokio::time::sleep(Duration::from_millis(random.u64(PAUSE_MILLIS))).await;
        }
    }

    async fn upload(&self, target: &str, value: Value) -> Result<crate::Reply, Reply> {
        let body = body_of(value);
        self.etags.lock().insert(etag(&md5(&body), None), value);
        call(self.client.put(target, body)).await
    }

    async fn upload_in_parts(&self, target: &str, value: Value) -> Result<crate::Reply, Reply> {
        let created = call(self.client.post(&format!("{target}?uploads"), "")).await?;
        let target = format!("{target}?uploadId={}", created.xml("UploadId").concat());
        let (body, mut md5s, mut list) = (body_of(value), Vec::new(), String::new());
        for (number, part) in (1..).zip(body.chunks(body.len().div_ceil(2))) {
            let put = self
                .client
                .put(&format!("{target}&partNumber={number}"), part);
            call(put).await?;
            let etag = etag(&md5(part), None);
            list += &format!("<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>");
            md5s.extend(md5(part));
        }
        self.etags.lock().insert(etag(&md5(&md5s), Some(2)), value);
        let list = format!("<CompleteMultipartUpload>{list}</CompleteMultipartUpload>");
        call(self.client.post(&target, list)).await
    }

    async fn read_by_listing(&self) {
        let start = self.shared.journal.now();
        let record =
            |number, reply| (self.shared).record(self.proxy, number, start, Request::Get, reply);
        let listed = match self.list().await {
            Ok(listed) => listed,
            Err(reply) => return record(OBJECTS.start, reply),
        };
        let etags = self.etags.lock();
        let identify = |etag| {
            etags
                .get(etag)
                .map_or(Content::Garbage, |&it| Content::File(it))
        };
        for number in OBJECTS {
            let content = listed.get(&key(number)).map_or(Content::Absent, identify);
            record(number, Reply::Found(content));
        }
    }

    /// Each key's ETag, from the pages of each folder that a listing with a delimiter shows.
    async fn list(&self) -> Result<HashMap<String, String>, Reply> {
        let (mut listed, mut queries) = (HashMap::new(), vec![(String::new(), String::new())]);
        while let Some((prefix, token)) = queries.pop() {
            let query =
                format!("list-type=2&delimiter=/&max-keys={PAGE_KEYS}&prefix={prefix}{token}");
            let page = call(self.client.get(&format!("/objects?{query}"))).await?;
            let keys = page
                .xml("Key")
                .into_iter()
                .map(|name| format!("objects/{name}"));
            listed.extend(keys.zip(page.xml("ETag")));
            for token in page.xml("NextContinuationToken") {
                let token = utf8_percent_encode(&token, NON_ALPHANUMERIC);
                queries.push((prefix.clone(), format!("&continuation-token={token}")));
            }
            let folders = page.xml("Prefix").into_iter().filter(|it| *it != prefix);
            queries.extend(folders.map(|folder| (folder, String::new())));
        }
        Ok(listed)
    }
}
