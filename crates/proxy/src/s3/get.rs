//! `GetObject`, `HeadObject` and `GetObjectAttributes`.

use std::ops::Range;
use std::time::UNIX_EPOCH;

use http::{HeaderName, HeaderValue, StatusCode, header};
use thumbring_objects::{
    Action, Bucket, Caller, Metadata, Object, PartExtent, PartLayout, Properties, is_active,
};
use thumbring_protocol::client::CHUNK_BYTES;
use thumbring_ring::Key;
use thumbring_s3::{Code, ObjectChecksum, reply};

use super::call::Call;
use super::failure::{Failure, Result};
use super::reply::{CHECKSUM_TYPE, xml_head};
use crate::http::exchange::Head;
use crate::http::ranges::{self, Selection};
use crate::metrics::METRICS;

const PARTS_COUNT: HeaderName = HeaderName::from_static("x-amz-mp-parts-count");
const TAG_COUNT: HeaderName = HeaderName::from_static("x-amz-tagging-count");

/// The bytes that a read asks for.
enum Extent {
    Whole,
    Range(Range<u64>),
    /// One part of a multipart object, and how many parts that has.
    Part(PartExtent, usize),
}

impl Call<'_> {
    pub async fn get_object(&mut self, bucket: &Bucket) -> Result<()> {
        let (key, part) = (self.key(bucket)?, self.request.part_number()?);
        let overrides = self.request.response_overrides()?;
        if !overrides.is_empty() && matches!(self.caller, Caller::Anonymous) {
            let message = "Only a signed request may set the reply's headers. Presign the URL.";
            return Err(Failure::new(Code::InvalidRequest, message));
        }
        let first = ranges::likely_part(self.exchange);
        let first = first.map(|all| part.map_or(all, |_| 0..CHUNK_BYTES as u64));
        let mut object = self.find(bucket, &key, first).await?;
        if self.conditions().is_not_modified(object.metadata())? {
            let head = not_modified(object.metadata());
            self.exchange.start(head, None).await;
            return Ok(());
        }
        let extent = self.extent(object.metadata(), part)?;
        let _guard = match self.exchange.wants_body() {
            true => Some(self.objects.prepare_to_send(&mut object).await?),
            false => None,
        };

        let metadata = object.metadata();
        let (range, mut head) = match (&extent, metadata.length) {
            (Extent::Range(range) | Extent::Part(PartExtent { range, .. }, _), Some(length))
                if !range.is_empty() =>
            {
                let head = Head::new(StatusCode::PARTIAL_CONTENT)
                    .with(header::CONTENT_RANGE, ranges::content_range(range, length));
                (Some(range.clone()), head)
            }
            (Extent::Part(..), _) => (Some(0..0), Head::new(StatusCode::OK)),
            (_, length) => (length.map(|length| 0..length), Head::new(StatusCode::OK)),
        };
        head = with_validators(head, metadata)
            .with(header::CONTENT_TYPE, metadata.content_type.clone())
            .with_static(header::ACCEPT_RANGES, "bytes");
        if let Some(properties) = &metadata.properties {
            head = self.with_properties(head, bucket, &key, properties);
            head = self.with_checksum(head, properties, &extent);
        }
        if let Extent::Part(_, count) = extent {
            head = head.with(PARTS_COUNT, count);
        }
        if let Some((modified, _)) = metadata.modified {
            self.announce_expiry(bucket, self.request.key(), modified);
        }
        head = sandboxed(head.with_all(&overrides), metadata, &overrides);
        let length = range.as_ref().map(|range| range.end - range.start);
        self.exchange.start(head, length).await;
        let range = range.unwrap_or(0..u64::MAX);
        self.exchange.send_range(&mut object, range).await;
        Ok(())
    }

    pub async fn get_attributes(&mut self, bucket: &Bucket) -> Result<()> {
        let key = self.key(bucket)?;
        self.check(bucket, Action::Read(&key))?;
        let object = self.find(bucket, &key, None).await?;
        let metadata = object.metadata();
        if self.conditions().is_not_modified(metadata)? {
            self.exchange.start(not_modified(metadata), None).await;
            return Ok(());
        }
        let properties = metadata.properties.as_deref();
        let layout = properties.and_then(PartLayout::of);
        let parts = layout.into_iter().flat_map(|layout| layout.parts);
        let parts = parts.zip(1..).map(|(part, number)| reply::Part {
            number,
            size: part.range.end - part.range.start,
            checksum: part.checksum,
            md5: [0; 16],
            modified: UNIX_EPOCH,
        });
        let etag = metadata.etag.as_ref().and_then(|etag| etag.to_str().ok());
        let document = reply::object_attributes(
            self.request,
            etag.unwrap_or_default(),
            metadata.length.unwrap_or(0),
            properties.and_then(|it| it.checksum),
            &Vec::from_iter(parts),
        )?;
        let modified = metadata.modified.as_ref().map(|it| it.1.clone());
        let head = xml_head(StatusCode::OK).maybe(header::LAST_MODIFIED, modified);
        self.send(head, document).await
    }

    /// The key's object, if the caller may read it. `first` is as for `Objects::get`.
    pub async fn find(
        &mut self,
        bucket: &Bucket,
        key: &Key,
        first: Option<Range<u64>>,
    ) -> Result<Object> {
        self.objects.check_for_loop(self.request.headers())?;
        let lookup = self
            .objects
            .get_from(&self.caller, bucket, key, first)
            .await?;
        self.report.cache = Some(METRICS.count_read(lookup.hit));
        Ok(lookup.object.ok_or(Code::NoSuchKey)?)
    }

    fn extent(&mut self, metadata: &Metadata, part: Option<u16>) -> Result<Extent> {
        if let Some(number) = part {
            return part_of(metadata.properties.as_deref(), number);
        }
        let asked = self.exchange.header(header::RANGE).zip(metadata.length);
        let Some((range, length)) = asked.filter(|_| self.conditions().allow_range(metadata))
        else {
            return Ok(Extent::Whole);
        };
        match ranges::select_one(range, length) {
            Selection::Whole => Ok(Extent::Whole),
            Selection::Parts(mut parts) => Ok(parts.pop().map_or(Extent::Whole, Extent::Range)),
            Selection::Unsatisfiable => {
                if let Some((name, value)) = ranges::unsatisfiable(length).header {
                    self.exchange.always(name, value);
                }
                Err(Code::InvalidRange.into())
            }
        }
    }

    fn with_properties(
        &self,
        head: Head,
        bucket: &Bucket,
        key: &Key,
        properties: &Properties,
    ) -> Head {
        let mut head = head.with_all(&properties.headers);
        for (name, value) in &properties.user_metadata {
            if let Ok(name) = HeaderName::try_from(format!("x-amz-meta-{name}")) {
                head = head.with(name, &value[..]);
            }
        }
        // Tags are not public, even on an object that is.
        if !properties.tags.is_empty() && self.check(bucket, Action::Read(key)).is_ok() {
            head = head.with(TAG_COUNT, properties.tags.len());
        }
        head
    }

    /// A client verifies the bytes that it gets against the checksum, so a range has none.
    fn with_checksum(&self, head: Head, properties: &Properties, extent: &Extent) -> Head {
        let Some(whole) = properties
            .checksum
            .filter(|_| self.request.wants_checksum())
        else {
            return head;
        };
        let checksum = match extent {
            Extent::Whole => Some(whole),
            Extent::Range(_) => None,
            Extent::Part(part, _) => part.checksum.map(ObjectChecksum::from),
        };
        match checksum {
            Some(it) => head
                .with(it.checksum.algorithm().header(), it.to_string())
                .with_static(CHECKSUM_TYPE, whole.kind().name()),
            None => head,
        }
    }
}

/// An object with no layout of parts is its own first part.
fn part_of(properties: Option<&Properties>, number: u16) -> Result<Extent> {
    let extent = match properties.and_then(PartLayout::of) {
        Some(PartLayout { parts, .. }) => {
            let part = parts.get(usize::from(number) - 1);
            part.map(|part| Extent::Part(part.clone(), parts.len()))
        }
        None => (number == 1).then_some(Extent::Whole),
    };
    let message = "The object has no part with this number.";
    extent.ok_or_else(|| Failure::new(Code::InvalidPart, message))
}

fn with_validators(head: Head, metadata: &Metadata) -> Head {
    let modified = metadata.modified.as_ref().map(|it| it.1.clone());
    head.maybe(header::ETAG, metadata.etag.clone())
        .maybe(header::LAST_MODIFIED, modified)
}

fn not_modified(metadata: &Metadata) -> Head {
    let stored = |name| metadata.properties.as_ref()?.header(&name).cloned();
    with_validators(Head::new(StatusCode::NOT_MODIFIED), metadata)
        .maybe(header::CACHE_CONTROL, stored(header::CACHE_CONTROL))
        .maybe(header::EXPIRES, stored(header::EXPIRES))
}

/// All buckets share one web origin, so no object may run scripts in it. The plain listener has the
/// same rule. Here it goes by the type that is sent, which the URL may have set.
fn sandboxed(head: Head, metadata: &Metadata, overrides: &[(HeaderName, HeaderValue)]) -> Head {
    let content_type = overrides.iter().find(|it| it.0 == header::CONTENT_TYPE);
    let head = head.with_static(header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    match content_type.map_or(metadata.active, |(_, value)| is_active(value)) {
        true => head.with_static(header::CONTENT_SECURITY_POLICY, "sandbox"),
        false => head,
    }
}
