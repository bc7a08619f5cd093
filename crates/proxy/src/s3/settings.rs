//! A bucket's ACL, policy, CORS rules and lifecycle: reading them, changing them, and their headers.

use std::time::SystemTime;

use http::{HeaderName, StatusCode, header};
use thumbring_objects::{Action, Bucket, BucketSetting, Policy as StoredPolicy};
use thumbring_s3::{Acl, Code, Cors, Lifecycle, Policy, reply};

use super::call::{Call, owner_of};
use super::failure::Result;
use crate::http::exchange::Head;

const EXPIRATION: HeaderName = HeaderName::from_static("x-amz-expiration");

pub fn acl_of(is_public: bool) -> Acl {
    match is_public {
        true => Acl::PublicRead,
        false => Acl::Private,
    }
}

pub fn cors_of(bucket: &Bucket) -> Option<&Cors> {
    let document = bucket.cors.as_ref()?;
    document.parsed(|text| Cors::from_xml(text.as_bytes()).ok())
}

impl Call<'_> {
    pub async fn get_bucket_acl(&mut self, bucket: &Bucket) -> Result<()> {
        self.check(bucket, Action::Configure)?;
        let acl = acl_of(bucket.has_public_acl);
        self.send_xml(acl.to_xml(owner_of(bucket))).await
    }

    pub async fn put_bucket_acl(&mut self, bucket: &Bucket) -> Result<()> {
        let document = self.receive_setting(bucket).await?;
        let is_public = Acl::of_put(self.request, &document, owner_of(bucket))? == Acl::PublicRead;
        let setting = BucketSetting::Acl { is_public };
        self.configure(bucket, setting, StatusCode::OK).await
    }

    pub async fn get_policy(&mut self, bucket: &Bucket) -> Result<()> {
        self.check(bucket, Action::Configure)?;
        let policy = bucket.policy.as_ref().ok_or(Code::NoSuchBucketPolicy)?;
        let head = Head::new(StatusCode::OK)
            .with_static(header::CONTENT_TYPE, "application/json")
            .with_static(header::X_CONTENT_TYPE_OPTIONS, "nosniff");
        self.send(head, policy.document.clone()).await
    }

    pub async fn get_policy_status(&mut self, bucket: &Bucket) -> Result<()> {
        self.check(bucket, Action::Configure)?;
        let opens = |it: &StoredPolicy| it.public_listing || !it.public_prefixes.is_empty();
        let is_public = bucket.is_public
            || bucket.has_public_acl
            || bucket.policy.as_deref().is_some_and(opens);
        self.send_xml(reply::policy_status(is_public)).await
    }

    pub async fn put_policy(&mut self, bucket: &Bucket) -> Result<()> {
        let document = self.receive_setting(bucket).await?;
        let policy = Policy::from_json(&document, &bucket.name)?;
        let text = String::from_utf8(document).map_err(|_| Code::MalformedPolicy)?;
        let policy = StoredPolicy::new(text, policy.public_prefixes, policy.public_listing);
        let setting = BucketSetting::Policy(Some(policy));
        self.configure(bucket, setting, StatusCode::NO_CONTENT)
            .await
    }

    pub async fn delete_policy(&mut self, bucket: &Bucket) -> Result<()> {
        self.remove(bucket, BucketSetting::Policy(None)).await
    }

    pub async fn get_cors(&mut self, bucket: &Bucket) -> Result<()> {
        self.check(bucket, Action::Configure)?;
        let cors = bucket.cors.as_ref().ok_or(Code::NoSuchCORSConfiguration)?;
        self.send_xml(cors.text.clone()).await
    }

    pub async fn put_cors(&mut self, bucket: &Bucket) -> Result<()> {
        let cors = Cors::from_xml(&self.receive_setting(bucket).await?)?;
        let setting = BucketSetting::Cors(Some(cors.to_xml()));
        self.configure(bucket, setting, StatusCode::OK).await
    }

    pub async fn delete_cors(&mut self, bucket: &Bucket) -> Result<()> {
        self.remove(bucket, BucketSetting::Cors(None)).await
    }

    pub async fn preflight(&mut self, bucket: &Bucket) -> Result<()> {
        let headers = Cors::preflight(cors_of(bucket), self.request)?;
        let head = Head::new(StatusCode::OK).with_all(&headers);
        self.send(head, String::new()).await
    }

    pub async fn get_lifecycle(&mut self, bucket: &Bucket) -> Result<()> {
        self.check(bucket, Action::Configure)?;
        let rules = bucket.lifecycle.as_ref();
        let rules = rules.ok_or(Code::NoSuchLifecycleConfiguration)?;
        self.send_xml(rules.text.clone()).await
    }

    pub async fn put_lifecycle(&mut self, bucket: &Bucket) -> Result<()> {
        let rules = Lifecycle::from_xml(&self.receive_setting(bucket).await?)?;
        let setting = BucketSetting::Lifecycle(Some(rules.to_xml()));
        self.configure(bucket, setting, StatusCode::OK).await
    }

    pub async fn delete_lifecycle(&mut self, bucket: &Bucket) -> Result<()> {
        self.remove(bucket, BucketSetting::Lifecycle(None)).await
    }

    /// Has the reply say when a lifecycle rule will delete this object, if one will.
    pub fn announce_expiry(&mut self, bucket: &Bucket, name: &str, modified: SystemTime) {
        let parse = |text: &str| Lifecycle::from_xml(text.as_bytes()).ok();
        let rules = bucket.lifecycle.as_ref().and_then(|it| it.parsed(parse));
        if let Some(expiry) = rules.and_then(|it| it.expiration_header(name, modified)) {
            self.exchange.always(EXPIRATION, expiry);
        }
    }

    async fn receive_setting(&mut self, bucket: &Bucket) -> Result<Vec<u8>> {
        self.check(bucket, Action::Configure)?;
        self.receive_document().await
    }

    async fn remove(&mut self, bucket: &Bucket, removal: BucketSetting) -> Result<()> {
        self.check(bucket, Action::Configure)?;
        self.configure(bucket, removal, StatusCode::NO_CONTENT)
            .await
    }

    async fn configure(
        &mut self,
        bucket: &Bucket,
        setting: BucketSetting,
        success: StatusCode,
    ) -> Result<()> {
        self.objects.configure_bucket(bucket, setting).await?;
        self.send_status(success).await
    }
}
