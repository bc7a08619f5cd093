//! Looking at the raw bytes of a data directory, and calling a node directly.

use std::fs;
use std::path::{Path, PathBuf};

use http::Method;
use serde_json::Value;
use thumbring_integration::{Cluster, Files, Output, content};
use thumbring_protocol::api::{ANY_EPOCH, Call, header};

pub const PICTURE_BYTES: usize = 20 << 10;

/// Uploads `count` pictures, named `<prefix>/<number>.jpg`, whose bytes are found nowhere else.
pub async fn upload_pictures(cluster: &Cluster, prefix: &str, count: usize) -> Files {
    let mut files = Files::new();
    for number in 0..count {
        let key = format!("{prefix}/{number}.jpg");
        let body = content(&key, PICTURE_BYTES);
        cluster.put(&key, &body).await;
        files.insert(key, Some(body));
    }
    files
}

/// Every file below a folder.
pub fn files_under(folder: &Path) -> Vec<PathBuf> {
    let paths = fs::read_dir(folder).into_iter().flatten().flatten();
    let below = |path: PathBuf| match path.is_dir() {
        true => files_under(&path),
        false => vec![path],
    };
    let mut files: Vec<_> = paths.flat_map(|entry| below(entry.path())).collect();
    files.sort();
    files
}

pub fn segments_of(data: &Path) -> Vec<PathBuf> {
    let mut files = files_under(&data.join("segments"));
    files.retain(|path| path.extension().is_some_and(|it| it == "seg"));
    files
}

/// The files of a data directory that have a piece from the middle of `body`.
pub fn traces_of(body: &[u8], data: &Path) -> Vec<PathBuf> {
    let piece = &body[body.len() / 2..][..32];
    let has_piece = |bytes: Vec<u8>| bytes.windows(piece.len()).any(|it| it == piece);
    let mut files = files_under(data);
    files.retain(|path| fs::read(path).is_ok_and(has_piece));
    files
}

pub fn data_of(cluster: &Cluster, id: &str) -> PathBuf {
    cluster.disk(id).root().to_owned()
}

/// Runs `thumbring snapshot` on one node's machine.
pub async fn snapshot(cluster: &Cluster, id: &str, into: &Path) -> Output {
    let config = cluster.folder_of(id).join("nodes.yaml");
    let (into, config) = (into.to_str().unwrap(), config.to_str().unwrap());
    let args = ["snapshot", into, "--config", config, "--id", id];
    cluster.run(&args).await
}

/// Makes a node start a new segment.
pub async fn seal(cluster: &Cluster, id: &str) {
    let folder = tempfile::tempdir_in(cluster.folder()).unwrap();
    snapshot(cluster, id, folder.path()).await.success();
}

/// A node's entry under `storage` in the status.
pub async fn storage_of(cluster: &Cluster, id: &str) -> Value {
    let reply = cluster.admin(0).client().get("status").expect(200).await;
    reply.json::<Value>()["storage"][id].take()
}

pub async fn call<C: Call>(cluster: &Cluster, id: &str, call: &C) -> C::Reply {
    let request = cluster.node(id).request(Method::POST, C::PATH);
    let request = request.header(header::EPOCH, &ANY_EPOCH.to_string());
    let body = serde_json::to_vec(call).unwrap();
    request.body(body).expect(200).await.json()
}
