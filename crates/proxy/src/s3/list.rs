//! `ListObjects` in both its versions, and `ListObjectVersions`.

use thumbring_objects::{Action, Bucket, ListPage, ListQuery as PageQuery};
use thumbring_s3::reply::{Listing, Object};
use thumbring_s3::{Code, ListQuery, Operation};

use super::call::{Call, owner_of};
use super::failure::{Failure, Result};

/// How many pages in a row may hold no name that S3 can show.
const MAX_SKIPPED_PAGES: usize = 1000;

impl Call<'_> {
    pub async fn list_objects(&mut self, bucket: &Bucket) -> Result<()> {
        let query = ListQuery::of(self.request, self.operation)?;
        self.check(bucket, Action::List(query.prefix.as_bytes()))?;
        let (page, next) = self.page(bucket, &query).await?;
        let mut listing = Listing::new(&query, &bucket.name, owner_of(bucket));
        for object in &page.objects {
            let Some(key) = text(object.name()) else {
                continue;
            };
            let checksum = object.properties().checksum;
            listing.object(&Object {
                key,
                modified: object.modified(),
                etag: object.etag(),
                size: object.size(),
                checksum: checksum.map(|it| (it.checksum.algorithm(), it.kind())),
            });
        }
        for prefix in page.prefixes.iter().filter_map(|it| text(it)) {
            listing.common_prefix(prefix);
        }
        self.send_xml(listing.finish(next.as_deref())).await
    }

    /// A page, and the name after which the next one begins.
    ///
    /// A file from the plain listener may have a name that is not UTF-8. S3 cannot spell that name,
    /// so a listing leaves it out, and no page ends on it.
    async fn page(
        &mut self,
        bucket: &Bucket,
        query: &ListQuery,
    ) -> Result<(ListPage, Option<String>)> {
        // The other listings have no token, and their clients resume from the last name.
        let may_be_empty = self.operation == Operation::ListObjectsV2;
        let mut after = query.after.clone().into_bytes();
        for _ in 0..MAX_SKIPPED_PAGES {
            let wanted = page_query(query, &after).allowing_empty_pages(may_be_empty);
            let mut page = self.objects.list_page(bucket, wanted).await?;
            let Some(next) = page.next.take() else {
                return Ok((page, None));
            };
            let last_object = page.objects.iter().rev().find_map(|it| text(it.name()));
            let last = last_object.max(page.prefixes.iter().rev().find_map(|it| text(it)));
            let marker = text(&next).filter(|_| may_be_empty || last.is_some());
            if let Some(marker) = marker.or(last).map(str::to_owned) {
                return Ok((page, Some(marker)));
            }
            after = next;
        }
        let message = "Too many files in a row have names that are not UTF-8. Rename them.";
        Err(Failure::new(Code::ServiceUnavailable, message))
    }
}

pub fn page_query<'a>(query: &'a ListQuery, after: &'a [u8]) -> PageQuery<'a> {
    let (prefix, delimiter) = (query.prefix.as_bytes(), query.delimiter.as_bytes());
    PageQuery::new(prefix, delimiter, after, query.max)
}

fn text(name: &[u8]) -> Option<&str> {
    str::from_utf8(name).ok()
}
