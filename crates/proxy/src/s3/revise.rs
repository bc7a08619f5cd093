//! Reading and changing an object's ACL and its tags.

use std::sync::Arc;

use http::StatusCode;
use thumbring_objects::{Action, Bucket, Properties};
use thumbring_ring::Key;
use thumbring_s3::{Acl, Tags};

use super::call::{Call, owner_of};
use super::failure::Result;
use super::settings::acl_of;

impl Call<'_> {
    pub async fn get_object_acl(&mut self, bucket: &Bucket) -> Result<()> {
        let acl = acl_of(self.properties(bucket).await?.is_public);
        self.send_xml(acl.to_xml(owner_of(bucket))).await
    }

    pub async fn put_object_acl(&mut self, bucket: &Bucket) -> Result<()> {
        let key = self.key(bucket)?;
        self.check(bucket, Action::Publish(&key))?;
        let document = self.receive_document().await?;
        let is_public = Acl::of_put(self.request, &document, owner_of(bucket))? == Acl::PublicRead;
        let change = |properties: &mut Properties| properties.is_public = is_public;
        self.objects.revise(bucket, &key, change).await?;
        self.send_status(StatusCode::OK).await
    }

    pub async fn get_tags(&mut self, bucket: &Bucket) -> Result<()> {
        let tags = Tags(self.properties(bucket).await?.tags.clone());
        self.send_xml(tags.to_xml()).await
    }

    pub async fn put_tags(&mut self, bucket: &Bucket) -> Result<()> {
        let key = self.key_to_write(bucket)?;
        let tags = Tags::from_xml(&self.receive_document().await?)?;
        self.set_tags(bucket, &key, tags).await?;
        self.send_status(StatusCode::OK).await
    }

    pub async fn delete_tags(&mut self, bucket: &Bucket) -> Result<()> {
        let key = self.key_to_write(bucket)?;
        self.set_tags(bucket, &key, Tags::default()).await?;
        self.send_status(StatusCode::NO_CONTENT).await
    }

    async fn set_tags(&mut self, bucket: &Bucket, key: &Key, tags: Tags) -> Result<()> {
        let change = |properties: &mut Properties| properties.tags.clone_from(&tags.0);
        Ok(self.objects.revise(bucket, key, change).await?)
    }

    /// These are not public, even if the object is.
    async fn properties(&mut self, bucket: &Bucket) -> Result<Arc<Properties>> {
        let key = self.key(bucket)?;
        self.check(bucket, Action::Read(&key))?;
        let object = self.find(bucket, &key, None).await?;
        Ok(object.metadata().properties.clone().unwrap_or_default())
    }
}
