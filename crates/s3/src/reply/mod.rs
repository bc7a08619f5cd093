//! The XML of successful replies. Each function gives a whole document.
//!
//! An `etag` is passed as it stands in a header, with its quotes.

mod listing;

use std::time::SystemTime;

pub use self::listing::{Listing, Object, Upload};
use crate::checksum::{self, Checksum, ObjectChecksum};
use crate::delete::DeleteObjects;
use crate::error::{Code, Result};
use crate::listing::{BucketsQuery, PartsQuery, to_token};
use crate::operation::Operation;
use crate::request::Request;
use crate::text;
pub use crate::xml_writer::DECLARATION;
use crate::xml_writer::Writer;

pub const CONTENT_TYPE: &str = "application/xml";
const STANDARD_CLASS: &str = "<StorageClass>STANDARD</StorageClass>";

/// A part of an upload or of an object.
#[derive(Debug, Clone, Copy)]
pub struct Part {
    pub number: u16,
    pub size: u64,
    pub checksum: Option<Checksum>,
    /// [`object_attributes`] shows neither this nor `modified`.
    pub md5: [u8; 16],
    pub modified: SystemTime,
}

fn write_checksum(xml: &mut Writer, checksum: Option<Checksum>) {
    if let Some(checksum) = checksum {
        xml.value(checksum.algorithm().element(), checksum);
    }
}

fn write_object_checksum(xml: &mut Writer, checksum: Option<ObjectChecksum>) {
    if let Some(it) = checksum {
        xml.value(it.checksum.algorithm().element(), it);
        xml.text("ChecksumType", it.kind().name());
    }
}

fn write_paging(xml: &mut Writer, query: &PartsQuery, page: &[Part], is_truncated: bool) {
    xml.value("PartNumberMarker", query.after);
    let next = page.last().map_or(query.after, |part| part.number);
    xml.value("NextPartNumberMarker", next);
    xml.value("MaxParts", query.max);
    xml.value("IsTruncated", is_truncated);
}

/// ListBuckets. `all` has the name and creation time of each bucket that the caller may see.
pub fn buckets<'a>(
    query: &BucketsQuery,
    owner: &str,
    all: impl IntoIterator<Item = (&'a str, SystemTime)>,
) -> String {
    let is_wanted = |name: &str| name.starts_with(&query.prefix) && name > &*query.after;
    let mut wanted: Vec<_> = all.into_iter().filter(|it| is_wanted(it.0)).collect();
    wanted.sort_unstable();
    let (page, rest) = wanted.split_at(query.max.min(wanted.len()));
    let mut xml = Writer::new("ListAllMyBucketsResult");
    xml.account("Owner", owner);
    xml.element("Buckets", |xml| {
        for (name, created) in page {
            xml.element("Bucket", |xml| {
                xml.text("Name", name);
                xml.time("CreationDate", *created);
            });
        }
    });
    if let Some((last, _)) = page.last().filter(|_| !rest.is_empty()) {
        xml.text("ContinuationToken", &to_token(last));
    }
    if !query.prefix.is_empty() {
        xml.text("Prefix", &query.prefix);
    }
    xml.finish()
}

/// GetBucketLocation. An empty constraint means `us-east-1`, and any other region works too.
pub fn location() -> String {
    Writer::new("LocationConstraint").finish()
}

pub fn policy_status(is_public: bool) -> String {
    let mut xml = Writer::new("PolicyStatus");
    xml.value("IsPublic", is_public);
    xml.finish()
}

/// CreateMultipartUpload.
pub fn upload_created(bucket: &str, key: &str, upload_id: &str) -> String {
    let mut xml = Writer::new("InitiateMultipartUploadResult");
    xml.text("Bucket", bucket);
    // The client knows the key already, and must be able to parse the reply whatever the key is.
    xml.prose("Key", key);
    xml.text("UploadId", upload_id);
    xml.finish()
}

/// CompleteMultipartUpload.
pub fn upload_completed(
    location: &str,
    bucket: &str,
    key: &str,
    etag: &str,
    checksum: Option<ObjectChecksum>,
) -> String {
    let mut xml = Writer::new("CompleteMultipartUploadResult");
    xml.prose("Location", location);
    xml.text("Bucket", bucket);
    xml.prose("Key", key);
    xml.text("ETag", etag);
    write_object_checksum(&mut xml, checksum);
    xml.finish()
}

/// ListParts.
pub fn parts(
    bucket: &str,
    upload: &Upload,
    query: &PartsQuery,
    page: &[Part],
    is_truncated: bool,
) -> String {
    let mut xml = Writer::new("ListPartsResult");
    xml.text("Bucket", bucket);
    xml.prose("Key", upload.key);
    upload.write(&mut xml);
    write_paging(&mut xml, query, page, is_truncated);
    for part in page {
        xml.element("Part", |xml| {
            xml.value("PartNumber", part.number);
            xml.time("LastModified", part.modified);
            xml.text("ETag", &checksum::etag(&part.md5, None));
            xml.value("Size", part.size);
            write_checksum(xml, part.checksum);
        });
    }
    xml.finish()
}

/// CopyObject.
pub fn object_copied(etag: &str, modified: SystemTime, checksum: Option<ObjectChecksum>) -> String {
    let mut xml = Writer::new("CopyObjectResult");
    xml.time("LastModified", modified);
    xml.text("ETag", etag);
    write_object_checksum(&mut xml, checksum);
    xml.finish()
}

/// UploadPartCopy.
pub fn part_copied(etag: &str, modified: SystemTime, checksum: Option<Checksum>) -> String {
    let mut xml = Writer::new("CopyPartResult");
    xml.time("LastModified", modified);
    xml.text("ETag", etag);
    write_checksum(&mut xml, checksum);
    xml.finish()
}

/// DeleteObjects. `outcomes` has one entry for each of the request's objects, in order.
pub fn deleted(request: &DeleteObjects, outcomes: &[Result<()>]) -> String {
    let mut xml = Writer::new("DeleteResult");
    for (object, outcome) in request.objects.iter().zip(outcomes) {
        if request.quiet && outcome.is_ok() {
            continue;
        }
        xml.element(if outcome.is_ok() { "Deleted" } else { "Error" }, |xml| {
            xml.text("Key", &object.key);
            if let Some(version) = &object.version_id {
                xml.prose("VersionId", version);
            }
            if let Err(error) = outcome {
                xml.text("Code", error.code().as_str());
                xml.prose("Message", error.message());
            }
        });
    }
    xml.finish()
}

/// GetObjectAttributes. `parts` has all the object's parts, and is empty unless it is multipart.
pub fn object_attributes(
    request: &Request,
    etag: &str,
    size: u64,
    checksum: Option<ObjectChecksum>,
    parts: &[Part],
) -> Result<String> {
    const NAMES: [&str; 5] = [
        "ETag",
        "Checksum",
        "ObjectParts",
        "StorageClass",
        "ObjectSize",
    ];
    let lists = request.headers().get_all("x-amz-object-attributes").iter();
    let lists = lists.map(|it| it.to_str().unwrap_or("?"));
    let wanted: Vec<_> = lists.flat_map(text::items).collect();
    if wanted.is_empty() || wanted.iter().any(|it| !NAMES.contains(it)) {
        let message = format!(
            "x-amz-object-attributes must list some of {}.",
            NAMES.join(", ")
        );
        return Code::InvalidArgument.because(message);
    }
    let query = PartsQuery::of(request, Operation::GetObjectAttributes)?;

    let mut xml = Writer::new("GetObjectAttributesResponse");
    if wanted.contains(&"ETag") {
        xml.text("ETag", etag.trim_matches('"'));
    }
    if wanted.contains(&"Checksum") && checksum.is_some() {
        xml.element("Checksum", |xml| write_object_checksum(xml, checksum));
    }
    if wanted.contains(&"ObjectParts") && !parts.is_empty() {
        let later = &parts[parts.partition_point(|part| part.number <= query.after)..];
        let (page, rest) = later.split_at(query.max.min(later.len()));
        xml.element("ObjectParts", |xml| {
            xml.value("PartsCount", parts.len());
            write_paging(xml, &query, page, !rest.is_empty());
            for part in page {
                xml.element("Part", |xml| {
                    xml.value("PartNumber", part.number);
                    xml.value("Size", part.size);
                    write_checksum(xml, part.checksum);
                });
            }
        });
    }
    if wanted.contains(&"StorageClass") {
        xml.markup(STANDARD_CLASS);
    }
    if wanted.contains(&"ObjectSize") {
        xml.value("ObjectSize", size);
    }
    Ok(xml.finish())
}
