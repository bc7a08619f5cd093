//! What a proxy's public listener and the import and export commands must agree on.

use std::fmt::{self, Display};

use thumbring_ring::Version;

/// The last second of the year 9999. An HTTP date cannot be later.
pub const LATEST_SECOND: u64 = 253_402_300_799;

pub mod header {
    /// On the reply to a write: how many owners have it.
    pub const COPIES: &str = "thumbring-copies";
    /// On an upload: how long the file is to live.
    pub const EXPIRES_IN: &str = "thumbring-expires-in";
    /// On a write by an import: `ask` about the key, or `store` it with no regard to the origin.
    pub const IMPORT: &str = "thumbring-import";
    /// On a read by an import or an export: asks for the next two headers.
    pub const DESCRIBE: &str = "thumbring-describe";
    /// On that read's reply, if its `ETag` is S3's: the one that [`super::etag`] gives.
    pub const CLUSTER_ETAG: &str = "thumbring-etag";
    /// On that read's reply: the file's bucket keeps it private. On an upload by an import: refuse the
    /// file if anyone could read it.
    pub const PRIVATE: &str = "thumbring-private";
}

/// `/?thumbring-key=NAME` names a key exactly, even one that no path leads to, such as `a//b`. It needs
/// the operator's token. A proxy that does not know it stores and serves nothing under `/`.
pub const EXACT_KEY: &str = "thumbring-key";

/// A stored file's `ETag`, quotes included. It is the same from every node and proxy.
pub fn etag(version: Version, checksum: u64) -> impl Display {
    fmt::from_fn(move |f| write!(f, "\"{:x}-{checksum:x}\"", version.clock))
}
