//! `DeleteObject` and `DeleteObjects`.

use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderValue, StatusCode, header};
use thumbring_objects::{Action, Bucket, Caller, Conditions, Objects};
use thumbring_s3::{Code, DeleteObjects, ObjectToDelete, reply};

use super::call::Call;
use super::failure::{Failure, Result};

/// Deletes that run together share their syncs.
const DELETES_AT_ONCE: usize = 32;

impl Call<'_> {
    pub async fn delete_object(&mut self, bucket: &Bucket) -> Result<()> {
        let key = self.key(bucket)?;
        self.check(bucket, Action::Delete(&key))?;
        self.objects.delete(&key, self.conditions()).await?;
        self.send_status(StatusCode::NO_CONTENT).await
    }

    pub async fn delete_objects(&mut self, bucket: &Bucket) -> Result<()> {
        // The rights to each key are checked below. This keeps out those who can have none.
        self.caller_name()?;
        self.check(bucket, Action::Inspect)?;
        let list = DeleteObjects::from_xml(&self.receive_document().await?)?;
        let (objects, caller) = (self.objects, &self.caller);
        let deletes = list.objects.iter();
        let deletes: Vec<_> = deletes
            .map(|it| delete_one(objects, caller, bucket, it))
            .collect();
        let outcomes = stream::iter(deletes).buffered(DELETES_AT_ONCE);
        let outcomes: Vec<Result<()>> = outcomes.collect().await;
        let outcomes = outcomes
            .into_iter()
            .map(|it| it.map_err(|failure| failure.0));
        let document = reply::deleted(&list, &outcomes.collect::<Vec<_>>());
        self.send_xml(document).await
    }
}

async fn delete_one(
    objects: &Objects,
    caller: &Caller,
    bucket: &Bucket,
    object: &ObjectToDelete,
) -> Result<()> {
    if let Some(refusal) = &object.refusal {
        return Err(refusal.clone().into());
    }
    let key = bucket.key(object.key.as_bytes())?;
    objects.check(caller, bucket, Action::Delete(&key))?;
    let mut headers = HeaderMap::new();
    if let Some(etag) = &object.etag {
        let not_an_etag = |_| Failure::new(Code::InvalidArgument, "This is not an ETag.");
        headers.insert(
            header::IF_MATCH,
            HeaderValue::from_str(etag).map_err(not_an_etag)?,
        );
    }
    let conditions = Conditions::of(&headers).for_s3();
    Box::pin(objects.delete(&key, conditions)).await?;
    Ok(())
}
