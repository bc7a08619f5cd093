//! A page of objects or of uploads, in each of the four forms that S3 has for one.

use std::time::SystemTime;

use super::STANDARD_CLASS;
use crate::checksum::{Algorithm, ChecksumType};
use crate::listing::{ListQuery, to_token};
use crate::operation::Operation;
use crate::xml_writer::Writer;

#[derive(Debug, Clone, Copy)]
pub struct Object<'a> {
    pub key: &'a str,
    pub modified: SystemTime,
    pub etag: &'a str,
    pub size: u64,
    pub checksum: Option<(Algorithm, ChecksumType)>,
}

#[derive(Debug, Clone, Copy)]
pub struct Upload<'a> {
    pub key: &'a str,
    pub id: &'a str,
    pub initiated: SystemTime,
    pub initiator: &'a str,
    pub checksum: Option<(Algorithm, ChecksumType)>,
}

impl Upload<'_> {
    /// What ListParts and ListMultipartUploads both say, apart from the key.
    pub(super) fn write(&self, xml: &mut Writer) {
        xml.text("UploadId", self.id);
        xml.account("Initiator", self.initiator);
        xml.account("Owner", self.initiator);
        xml.markup(STANDARD_CLASS);
        write_algorithm(xml, self.checksum);
    }
}

fn write_algorithm(xml: &mut Writer, checksum: Option<(Algorithm, ChecksumType)>) {
    if let Some((algorithm, kind)) = checksum {
        xml.text("ChecksumAlgorithm", algorithm.name());
        xml.text("ChecksumType", kind.name());
    }
}

/// Writes a key or a part of one, in the encoding that the request asked for.
fn write_key(xml: &mut Writer, query: &ListQuery, name: &str, key: &str) {
    match query.is_url_encoded {
        true => xml.url_encoded(name, key),
        false => xml.text(name, key),
    }
}

/// Takes a page's entries in order, and writes the form that the query's operation has.
pub struct Listing<'a> {
    query: &'a ListQuery,
    bucket: &'a str,
    owner: &'a str,
    entries: Writer,
    prefixes: Writer,
    count: usize,
    /// The key and the id.
    last_upload: (String, String),
}

impl<'a> Listing<'a> {
    pub fn new(query: &'a ListQuery, bucket: &'a str, owner: &'a str) -> Self {
        Self {
            query,
            bucket,
            owner,
            entries: Writer::fragment(),
            prefixes: Writer::fragment(),
            count: 0,
            last_upload: Default::default(),
        }
    }

    pub fn object(&mut self, object: &Object) {
        let is_version = self.query.operation == Operation::ListObjectVersions;
        let element = if is_version { "Version" } else { "Contents" };
        self.count += 1;
        self.entries.element(element, |xml| {
            write_key(xml, self.query, "Key", object.key);
            if is_version {
                xml.markup("<VersionId>null</VersionId><IsLatest>true</IsLatest>");
            }
            xml.time("LastModified", object.modified);
            xml.text("ETag", object.etag);
            write_algorithm(xml, object.checksum);
            xml.value("Size", object.size);
            if self.query.shows_owner {
                xml.account("Owner", self.owner);
            }
            xml.markup(STANDARD_CLASS);
        });
    }

    /// Notes the last upload that was examined, which the page need not show.
    pub fn examined_upload(&mut self, key: &str, id: &str) {
        key.clone_into(&mut self.last_upload.0);
        id.clone_into(&mut self.last_upload.1);
    }

    pub fn upload(&mut self, upload: &Upload) {
        self.examined_upload(upload.key, upload.id);
        self.entries.element("Upload", |xml| {
            write_key(xml, self.query, "Key", upload.key);
            upload.write(xml);
            xml.time("Initiated", upload.initiated);
        });
    }

    pub fn common_prefix(&mut self, prefix: &str) {
        self.count += 1;
        let write = |xml: &mut Writer| write_key(xml, self.query, "Prefix", prefix);
        self.prefixes.element("CommonPrefixes", write);
    }

    /// If the page is truncated, `next` is the last key or common prefix that was examined.
    pub fn finish(self, next: Option<&str>) -> String {
        let query = self.query;
        let (root, bucket, max) = match query.operation {
            Operation::ListMultipartUploads => {
                ("ListMultipartUploadsResult", "Bucket", "MaxUploads")
            }
            Operation::ListObjectVersions => ("ListVersionsResult", "Name", "MaxKeys"),
            _ => ("ListBucketResult", "Name", "MaxKeys"),
        };
        let mut xml = Writer::new(root);
        xml.text(bucket, self.bucket);
        write_key(&mut xml, query, "Prefix", &query.prefix);
        self.write_markers(&mut xml, next);
        xml.value(max, query.max);
        if !query.delimiter.is_empty() {
            write_key(&mut xml, query, "Delimiter", &query.delimiter);
        }
        if query.is_url_encoded {
            xml.text("EncodingType", "url");
        }
        xml.value("IsTruncated", next.is_some());
        xml.append(&self.entries);
        xml.append(&self.prefixes);
        xml.finish()
    }

    fn write_markers(&self, xml: &mut Writer, next: Option<&str>) {
        let query = self.query;
        let key = |xml: &mut Writer, name: &str, key: Option<&str>| {
            if let Some(key) = key {
                write_key(xml, query, name, key);
            }
        };
        match query.operation {
            Operation::ListObjects => {
                key(xml, "Marker", Some(&query.after));
                key(xml, "NextMarker", next);
            }
            Operation::ListObjectsV2 => {
                key(xml, "StartAfter", query.start_after.as_deref());
                if let Some(token) = &query.token {
                    xml.text("ContinuationToken", token);
                }
                if let Some(next) = next {
                    xml.text("NextContinuationToken", &to_token(next));
                }
                xml.value("KeyCount", self.count);
            }
            Operation::ListObjectVersions => {
                key(xml, "KeyMarker", Some(&query.after));
                xml.text("VersionIdMarker", "");
                key(xml, "NextKeyMarker", next);
                if next.is_some() {
                    xml.text("NextVersionIdMarker", "null");
                }
            }
            _ => {
                key(xml, "KeyMarker", Some(&query.after));
                xml.prose("UploadIdMarker", &query.upload_id_marker);
                key(xml, "NextKeyMarker", next);
                if let Some(next) = next {
                    let (key, id) = &self.last_upload;
                    xml.text("NextUploadIdMarker", if key == next { id } else { "" });
                }
            }
        }
    }
}
