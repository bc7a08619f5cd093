//! One request whose signature has been verified, and the handler that each operation has.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use thumbring_objects::{Action, Bucket, Caller, Conditions, Credential, Objects};
use thumbring_ring::Key;
use thumbring_s3::{Code, Operation, Request, Verified};

use super::failure::Result;
use crate::config::{S3Config, Snapshot};
use crate::http::exchange::Exchange;
use crate::metrics::S3Metrics;

/// The owner that is shown for a bucket which the config binds.
const OPERATOR: &str = "thumbring";

/// A request, with the settings as they were when it came.
pub struct Call<'a> {
    pub exchange: &'a mut Exchange,
    pub objects: &'a Objects,
    pub config: &'a Snapshot,
    pub s3: &'a S3Config,
    pub metrics: &'a S3Metrics,
    pub request: &'a Request<'a>,
    pub operation: Operation,
    pub caller: Caller,
    /// The body's reader takes this, to verify signed chunks.
    pub verified: Option<Verified>,
    pub report: &'a mut Report,
}

/// What the log and the metrics need to know of a request.
#[derive(Default)]
pub struct Report {
    pub operation: Option<Operation>,
    /// Set only once its signature has been verified.
    pub credential: Option<Arc<Credential>>,
    /// `HIT` or `MISS`, once a read has looked in the cache.
    pub cache: Option<&'static str>,
}

impl<'a> Call<'a> {
    /// For a request that needs no bucket to exist.
    pub async fn on_service(&mut self) -> Result<()> {
        match self.operation {
            Operation::ListBuckets => self.list_buckets().await,
            Operation::CreateBucket => self.create_bucket().await,
            _ => Err(Code::MethodNotAllowed.into()),
        }
    }

    /// All but reads are boxed, so that a read does not pay to move their larger state about.
    pub async fn on_bucket(&mut self, bucket: &Bucket) -> Result<()> {
        match self.operation {
            Operation::GetObject | Operation::HeadObject => self.get_object(bucket).await,
            Operation::PutObject => Box::pin(self.put_object(bucket)).await,
            _ => Box::pin(self.route(bucket)).await,
        }
    }

    async fn route(&mut self, bucket: &Bucket) -> Result<()> {
        use Operation::*;
        match self.operation {
            ListBuckets | CreateBucket => self.on_service().await,
            DeleteBucket => self.delete_bucket(bucket).await,
            HeadBucket => self.head_bucket(bucket).await,
            GetBucketLocation => self.get_location(bucket).await,
            GetFeature(feature) => self.get_feature(bucket, feature).await,
            DeleteFeature(_) => self.delete_feature(bucket).await,
            GetBucketAcl => self.get_bucket_acl(bucket).await,
            PutBucketAcl => self.put_bucket_acl(bucket).await,
            GetBucketPolicy => self.get_policy(bucket).await,
            GetBucketPolicyStatus => self.get_policy_status(bucket).await,
            PutBucketPolicy => self.put_policy(bucket).await,
            DeleteBucketPolicy => self.delete_policy(bucket).await,
            GetBucketCors => self.get_cors(bucket).await,
            PutBucketCors => self.put_cors(bucket).await,
            DeleteBucketCors => self.delete_cors(bucket).await,
            GetBucketLifecycle => self.get_lifecycle(bucket).await,
            PutBucketLifecycle => self.put_lifecycle(bucket).await,
            DeleteBucketLifecycle => self.delete_lifecycle(bucket).await,
            Preflight => self.preflight(bucket).await,
            ListObjects | ListObjectsV2 | ListObjectVersions => self.list_objects(bucket).await,
            GetObject | HeadObject => self.get_object(bucket).await,
            GetObjectAttributes => self.get_attributes(bucket).await,
            PutObject => self.put_object(bucket).await,
            PostObject => self.post_object(bucket).await,
            CopyObject => self.copy_object(bucket).await,
            DeleteObject => self.delete_object(bucket).await,
            DeleteObjects => self.delete_objects(bucket).await,
            GetObjectAcl => self.get_object_acl(bucket).await,
            PutObjectAcl => self.put_object_acl(bucket).await,
            GetObjectTagging => self.get_tags(bucket).await,
            PutObjectTagging => self.put_tags(bucket).await,
            DeleteObjectTagging => self.delete_tags(bucket).await,
            CreateMultipartUpload => self.create_upload(bucket).await,
            UploadPart => self.upload_part(bucket).await,
            UploadPartCopy => self.copy_part(bucket).await,
            CompleteMultipartUpload => self.complete_upload(bucket).await,
            AbortMultipartUpload => self.abort_upload(bucket).await,
            ListParts => self.list_parts(bucket).await,
            ListMultipartUploads => self.list_uploads(bucket).await,
        }
    }

    pub fn check(&self, bucket: &Bucket, action: Action<'_>) -> Result<()> {
        Ok(self.objects.check(&self.caller, bucket, action)?)
    }

    /// The key that the request names. This checks no right.
    pub fn key(&self, bucket: &Bucket) -> Result<Key> {
        Ok(bucket.key(self.request.key().as_bytes())?)
    }

    /// The key that the request names, if the caller may write it.
    pub fn key_to_write(&self, bucket: &Bucket) -> Result<Key> {
        let key = self.key(bucket)?;
        self.check(bucket, Action::Write(&key)).map(|()| key)
    }

    pub fn conditions(&self) -> Conditions<'a> {
        Conditions::of(self.request.headers()).for_s3()
    }

    /// The name of the caller's credential.
    pub fn caller_name(&self) -> Result<&str> {
        match &self.caller {
            Caller::Credential(credential) => Ok(&credential.name),
            _ => Err(Code::AccessDenied.into()),
        }
    }

    /// The request's URL without its query, as the client would write it.
    pub fn url(&self) -> String {
        let is_forwarded_securely = self.request.header("x-forwarded-proto") == Some("https");
        let scheme = match self.exchange.is_secure() || is_forwarded_securely {
            true => "https",
            false => "http",
        };
        let host = self.request.header("host").unwrap_or_default();
        let path = String::from_utf8_lossy(self.exchange.target().0);
        format!("{scheme}://{host}{path}")
    }
}

/// A bucket's owner also owns every object in it.
pub fn owner_of(bucket: &Bucket) -> &str {
    bucket.owner.as_deref().unwrap_or(OPERATOR)
}

pub fn time_at(millis: u64) -> SystemTime {
    UNIX_EPOCH + Duration::from_millis(millis)
}
