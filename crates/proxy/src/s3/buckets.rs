//! Creating, listing and deleting buckets, and the questions that clients ask about one.

use http::{HeaderName, StatusCode, header};
use thumbring_objects::{Action, Bucket, BucketError, Error};
use thumbring_s3::{
    Acl, BucketsQuery, Feature, check_bucket_configuration, check_bucket_name, reply,
};

use super::call::{Call, time_at};
use super::failure::Result;
use super::settings::acl_of;
use crate::http::exchange::Head;

const REGION: HeaderName = HeaderName::from_static("x-amz-bucket-region");
/// What `GetBucketLocation` says too. A request may be signed for any region.
const FIRST_REGION: &str = "us-east-1";

impl Call<'_> {
    pub async fn list_buckets(&mut self) -> Result<()> {
        let owner = self.caller_name()?.to_owned();
        let query = BucketsQuery::of(self.request)?;
        let buckets = self.objects.buckets_of(&self.caller).await?;
        let buckets = buckets.iter().map(|it| (&*it.name, time_at(it.created)));
        let document = reply::buckets(&query, &owner, buckets);
        self.send_xml(document).await
    }

    pub async fn create_bucket(&mut self) -> Result<()> {
        let (name, acl) = (self.request.bucket(), Acl::of(self.request)?);
        self.caller_name()?;
        check_bucket_name(name)?;
        let document = self.receive_document().await?;
        check_bucket_configuration(&document)?;
        let is_public = acl == Some(Acl::PublicRead);
        match self
            .objects
            .create_bucket(&self.caller, name, is_public)
            .await
        {
            Ok(_) => {}
            // Amazon lets an owner create a bucket again only in its first region, which a request
            // means by naming none. It then also resets the ACL. Here a bucket stays as it is, so
            // a request for another ACL must not seem to have worked.
            Err(error @ Error::Bucket(BucketError::AlreadyOwned)) => {
                let present = acl_of(self.objects.bucket(name).await?.has_public_acl);
                if !document.is_empty() || acl.is_some_and(|acl| acl != present) {
                    return Err(error.into());
                }
            }
            Err(error) => return Err(error.into()),
        }
        let head = Head::new(StatusCode::OK).with(header::LOCATION, format!("/{name}"));
        self.send(head, String::new()).await
    }

    pub async fn delete_bucket(&mut self, bucket: &Bucket) -> Result<()> {
        self.check(bucket, Action::Configure)?;
        self.objects.delete_bucket(bucket).await?;
        self.send_status(StatusCode::NO_CONTENT).await
    }

    pub async fn head_bucket(&mut self, bucket: &Bucket) -> Result<()> {
        self.check(bucket, Action::Inspect)?;
        let head = Head::new(StatusCode::OK).with_static(REGION, FIRST_REGION);
        self.send(head, String::new()).await
    }

    pub async fn get_location(&mut self, bucket: &Bucket) -> Result<()> {
        self.check(bucket, Action::Inspect)?;
        self.send_xml(reply::location()).await
    }

    /// Clients ask before ordinary work, and the answer is the same for every bucket.
    pub async fn get_feature(&mut self, bucket: &Bucket, feature: Feature) -> Result<()> {
        self.check(bucket, Action::Inspect)?;
        self.send_xml(feature.reply()?).await
    }

    /// The feature is off already.
    pub async fn delete_feature(&mut self, bucket: &Bucket) -> Result<()> {
        self.check(bucket, Action::Configure)?;
        self.send_status(StatusCode::NO_CONTENT).await
    }
}
