//! A rendered picture.

use bytes::Bytes;
use http::HeaderValue;
use thumbring_objects::{Metadata, Object};
use thumbring_render::Format;
use xxhash_rust::xxh3::xxh3_64;

#[derive(Clone)]
pub struct Variant {
    pub format: Format,
    pub bytes: Bytes,
}

impl Variant {
    /// Reads a variant back from the object that the memory cache holds for it.
    pub fn from_cached(object: &Object) -> Option<Self> {
        let is_its_type = |format: &Format| object.metadata().content_type == format.media_type();
        Some(Self {
            format: Format::ALL.into_iter().find(is_its_type)?,
            bytes: object.bytes()?.clone(),
        })
    }

    /// The variant's own length, type and ETag, with the rest as in `inherited`.
    pub fn metadata(&self, inherited: &Metadata) -> Metadata {
        let etag = format!("\"v{:x}-{:x}\"", self.bytes.len(), xxh3_64(&self.bytes));
        let mut metadata = inherited.clone();
        metadata.length = Some(self.bytes.len() as u64);
        metadata.content_type = HeaderValue::from_static(self.format.media_type());
        metadata.active = false;
        metadata.properties = metadata.properties.map(|own| own.for_derived().into());
        metadata.etag = HeaderValue::try_from(etag).ok();
        metadata
    }
}
