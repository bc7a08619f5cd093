//! One page of a bucket's objects, in the order of their names' bytes.

use std::time::SystemTime;

use http::HeaderValue;
use thumbring_cluster::{ListError, PageQuery};
use thumbring_ring::{FullRecord, Key, Record};

use crate::Objects;
use crate::buckets::Bucket;
use crate::error::Error;
use crate::metadata::{etag, time_at};
use crate::properties::Properties;

/// How many pages in a row may hold nothing but the objects of unknown buckets.
const MAX_FOREIGN_PAGES: usize = 1000;

/// What to list. Names are relative to the bucket.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct ListQuery<'a> {
    /// Only names that begin with this.
    pub prefix: &'a [u8],
    /// A name that has this after the prefix is listed only up to there, once for all such names.
    /// Empty for none.
    pub delimiter: &'a [u8],
    /// Only names and common prefixes above this. Empty for the first page.
    pub after: &'a [u8],
    /// The most names and common prefixes, counted together.
    pub max: usize,
    pub(crate) may_be_empty: bool,
}

/// A page that leaves out no object in its range.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct ListPage {
    /// In order.
    pub objects: Vec<Listed>,
    /// The common prefixes under which there is an object, in order.
    pub prefixes: Vec<Vec<u8>>,
    /// The next page's [`ListQuery::after`]. `None` at the end, which a short page does not imply.
    pub next: Option<Vec<u8>>,
}

/// An object in a [`ListPage`].
#[derive(Debug)]
pub struct Listed {
    pub(crate) key: Key,
    pub(crate) record: Record,
    /// The length of the bucket's prefix.
    name_at: usize,
    etag: HeaderValue,
    properties: Properties,
}

impl<'a> ListQuery<'a> {
    /// Takes each field, in order.
    pub fn new(prefix: &'a [u8], delimiter: &'a [u8], after: &'a [u8], max: usize) -> Self {
        Self {
            prefix,
            delimiter,
            after,
            max,
            may_be_empty: false,
        }
    }

    /// Lets a page within a long run of deleted keys be empty. Its reader must then resume from
    /// [`ListPage::next`], and not from the last name.
    pub fn allowing_empty_pages(self, may_be_empty: bool) -> Self {
        Self {
            may_be_empty,
            ..self
        }
    }

    /// The same query for the keys under `root`. `None` if no key is as long as the prefix.
    pub(crate) fn under(&self, root: &Key) -> Option<PageQuery> {
        let whole = |name| [root.name(), name].concat();
        let prefix = Key::exact(root.namespace(), &whole(self.prefix)).ok()?;
        let mut query = PageQuery::new(prefix, self.max);
        query.scope.delimiter = self.delimiter.to_vec();
        query.after = (!self.after.is_empty()).then(|| whole(self.after));
        query.may_be_empty = self.may_be_empty;
        Some(query)
    }
}

impl Listed {
    fn new(key: Key, full: FullRecord, name_at: usize) -> Self {
        let properties = Properties::decode(&full.attributes);
        Self {
            key,
            name_at,
            etag: etag(&full.record, properties.etag),
            record: full.record,
            properties,
        }
    }

    /// Within its bucket.
    pub fn name(&self) -> &[u8] {
        &self.key.name()[self.name_at..]
    }

    /// In bytes.
    pub fn size(&self) -> u64 {
        self.record.length
    }

    /// To the second, as a read gives it.
    pub fn modified(&self) -> SystemTime {
        time_at(self.record.modified)
    }

    /// As a read gives it, quotes included.
    pub fn etag(&self) -> &str {
        self.etag.to_str().unwrap_or_default()
    }

    /// The default, for a file that was there before its bucket.
    pub fn properties(&self) -> &Properties {
        &self.properties
    }
}

impl Objects {
    /// Lists a bucket, without the keys that a bucket with a longer prefix governs. It fails rather
    /// than leave out an object. Check the caller's right to [`List`](crate::Action::List) first.
    pub async fn list_page(
        &self,
        bucket: &Bucket,
        query: ListQuery<'_>,
    ) -> Result<ListPage, Error> {
        let (cluster, root) = (self.cluster()?, bucket.key(b"")?);
        self.confirm_bucket(&root, bucket.id).await?;
        let Some(mut query) = query.under(&root) else {
            return Ok(ListPage::default());
        };
        let (buckets, name_at) = (self.bucket_list(), root.name().len());
        let nested = buckets.nested_in(bucket).map(|it| it.prefix.clone());
        query.hidden = nested.collect();
        let within = |name: Vec<u8>| name[name_at..].to_vec();
        for _ in 0..MAX_FOREIGN_PAGES {
            let page = cluster.list_page(&query).await?;
            let files = page.files.into_iter();
            let mut objects: Vec<_> = files.map(|it| Listed::new(it.0, it.1, name_at)).collect();
            objects.retain(|it| {
                let id = it.properties.bucket;
                id == Some(bucket.id) || buckets.resolves(&it.key, Some(&it.properties))
            });
            let is_empty = objects.is_empty() && page.groups.is_empty();
            if !is_empty || page.next.is_none() || query.may_be_empty {
                return Ok(ListPage {
                    objects,
                    prefixes: page.groups.into_iter().map(within).collect(),
                    next: page.next.map(within),
                });
            }
            query.after = page.next;
        }
        let why = "the next keys all belong to buckets that this proxy does not know";
        Err(ListError::Incomplete(why.into()).into())
    }
}
