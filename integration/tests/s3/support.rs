//! A cluster with a bucket, and the digests that S3 uses.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use md5::{Digest, Md5};
use sha2::Sha256;
use thumbring_integration::{Builder, Cluster, S3Client};

pub const MIB: usize = 1 << 20;

/// Starts two nodes and a proxy, and creates the bucket `media`.
pub async fn with_bucket() -> (Cluster, S3Client) {
    start_with_bucket(Cluster::of(2)).await
}

/// As [`with_bucket`], for a cluster of the caller's choice.
pub async fn start_with_bucket(builder: Builder) -> (Cluster, S3Client) {
    let cluster = builder.s3("").start().await;
    let s3 = cluster.s3(0).clone();
    s3.create_bucket("media").await;
    (cluster, s3)
}

/// The keys on the first page of a bucket's listing.
pub async fn keys_in(s3: &S3Client, bucket: &str) -> Vec<String> {
    let listing = s3.get(&format!("/{bucket}?list-type=2"));
    listing.expect(200).await.xml("Key")
}

/// With its quotes.
pub fn etag_of(body: impl AsRef<[u8]>) -> String {
    format!("\"{:032x}\"", u128::from_be_bytes(md5(body)))
}

pub fn md5(body: impl AsRef<[u8]>) -> [u8; 16] {
    Md5::digest(body).into()
}

pub fn md5_base64(body: impl AsRef<[u8]>) -> String {
    STANDARD.encode(md5(body))
}

pub fn sha256_base64(body: impl AsRef<[u8]>) -> String {
    STANDARD.encode(Sha256::digest(body))
}

/// Sends one of a bucket's or an object's XML or JSON documents, and asserts success.
pub async fn put_document(s3: &S3Client, target: &str, document: &str) {
    let request = s3.put(target, document);
    let request = request.header("content-md5", &md5_base64(document));
    let reply = request.send().await;
    assert!(matches!(reply.status, 200 | 204), "{target} gave {reply:?}");
}
