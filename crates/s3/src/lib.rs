//! S3's wire protocol, as pure functions.
