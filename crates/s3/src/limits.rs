//! The bound on each part of a request. Where Amazon documents one, this is the same.

/// A key, in bytes of UTF-8.
pub const KEY_BYTES: usize = 1024;
pub const QUERY_PARAMETERS: usize = 128;
/// The names and values of an object's `x-amz-meta-*` headers, without that prefix.
pub const METADATA_BYTES: usize = 2048;
pub const TAGS: usize = 10;
/// Tags are measured in UTF-16 units.
pub const TAG_KEY_UNITS: usize = 128;
pub const TAG_VALUE_UNITS: usize = 256;
pub const PARTS: u16 = 10_000;
/// Keys, uploads or parts in one page of a listing.
pub const PAGE_ENTRIES: usize = 1000;
pub const PAGE_BUCKETS: usize = 10_000;
pub const KEYS_TO_DELETE: usize = 1000;

/// How far a signed request's time may be from the server's.
pub const CLOCK_SKEW_SECONDS: u64 = 15 * 60;
/// A presigned URL's life. Amazon has this limit for version 4, and it holds for version 2 too.
pub const PRESIGNED_SECONDS: u64 = 7 * 24 * 60 * 60;
/// How many derived signing keys are cached.
pub const SIGNING_KEYS: usize = 1024;

/// A chunk's size and signature, or one trailer.
pub const CHUNK_LINE_BYTES: usize = 256;
/// Everything after the last chunk.
pub const TRAILER_BYTES: usize = 1024;

/// The names and values of a form's fields, apart from its file.
pub const FORM_BYTES: usize = 20 * 1024;
pub const FORM_FIELDS: usize = 128;

/// The XML of DeleteObjects and CompleteMultipartUpload.
pub const LIST_DOCUMENT_BYTES: usize = 4 * 1024 * 1024;
pub const LIFECYCLE_BYTES: usize = 256 * 1024;
pub const POLICY_BYTES: usize = 20 * 1024;
/// Any other XML.
pub const DOCUMENT_BYTES: usize = 64 * 1024;
pub const XML_DEPTH: usize = 8;
pub const XML_ELEMENTS: usize = 65_536;
pub const CORS_RULES: usize = 100;
/// The names in `Access-Control-Request-Headers`.
pub const PREFLIGHT_HEADERS: usize = 64;
pub const LIFECYCLE_RULES: usize = 1000;
pub const RULE_ID_CHARS: usize = 255;
