//! Reading a file that is to be uploaded. If it changes meanwhile, no mixture is stored.

use std::fs::{File, Metadata};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream;
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use parking_lot::Mutex;
use rustix::fs::{Mode, OFlags};
use thumbring_config::Size;
use thumbring_protocol::public::LATEST_SECOND;
use thumbring_ring::{Checksummer, MAX_FILE_BYTES};

use super::compare::LocalFile;
use crate::client::{Body, full_body};
use crate::disk::{CHUNK_BYTES, blocking, checksum_of, chunk_at, file_checksum};
use crate::error::FileError;

pub struct SourceFile {
    pub size: u64,
    pub checksum: u64,
    metadata: Metadata,
    contents: Contents,
}

enum Contents {
    InMemory(Bytes),
    /// Read a second time as it is sent.
    Large(Arc<Large>),
}

struct Large {
    file: File,
    /// Why the second reading stopped.
    error: Mutex<Option<FileError>>,
}

impl SourceFile {
    pub fn open(path: &Path, follow_links: bool) -> Result<Self, FileError> {
        // It may have become a pipe or a link since it was found.
        let mut flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY;
        flags.set(OFlags::NOFOLLOW, !follow_links);
        let file = rustix::fs::open(path, flags, Mode::empty()).map_err(io::Error::from)?;
        let file = File::from(file);
        let metadata = file.metadata()?;
        let size = metadata.len();
        if !metadata.is_file() {
            return Err(FileError::SourceChanged);
        }
        if size > MAX_FILE_BYTES {
            let limit = Size(MAX_FILE_BYTES);
            return Err(FileError::Permanent(format!("no file can be over {limit}")));
        }
        let (checksum, bytes) = if size <= CHUNK_BYTES as u64 {
            let bytes = chunk_at(&file, 0, size).map_err(read_error)?;
            let mut sums = Checksummer::default();
            sums.update(&bytes);
            (file_checksum(sums), Some(bytes))
        } else {
            (checksum_of(&file, size).map_err(read_error)?, None)
        };
        let state = |of: &Metadata| (of.len(), of.ctime(), of.ctime_nsec());
        if state(&file.metadata()?) != state(&metadata) {
            return Err(FileError::SourceChanged);
        }
        let error = Mutex::default();
        Ok(Self {
            size,
            checksum,
            metadata,
            contents: match bytes {
                Some(bytes) => Contents::InMemory(bytes.into()),
                None => Contents::Large(Arc::new(Large { file, error })),
            },
        })
    }

    pub fn describe(&self) -> LocalFile {
        let seconds = |time: i64| (time.max(0) as u64).min(LATEST_SECOND);
        let metadata = &self.metadata;
        LocalFile {
            size: self.size,
            checksum: self.checksum,
            modified: seconds(metadata.mtime()),
            changed: seconds(metadata.ctime()) * 1_000_000 + metadata.ctime_nsec() as u64 / 1000,
            matches_manifest: false,
            content_type: String::new(),
            expires: None,
        }
    }

    /// If the file has changed since it was opened, the body fails before its last chunk. The
    /// proxy then stores nothing.
    pub fn body(&self) -> Body {
        let large = match &self.contents {
            Contents::InMemory(bytes) => return full_body(bytes.clone()),
            Contents::Large(large) => Arc::clone(large),
        };
        let (size, checksum) = (self.size, self.checksum);
        let next = move |(offset, mut sums): (u64, Checksummer)| {
            let large = Arc::clone(&large);
            blocking(move || {
                if offset == size {
                    return Ok(None);
                }
                let stop = |error| {
                    *large.error.lock() = Some(error);
                    io::Error::other("the file cannot be sent")
                };
                let chunk = chunk_at(&large.file, offset, size);
                let chunk = chunk.map_err(|error| stop(read_error(error)))?;
                sums.update(&chunk);
                let offset = offset + chunk.len() as u64;
                if offset == size && file_checksum(std::mem::take(&mut sums)) != checksum {
                    return Err(stop(FileError::SourceChanged));
                }
                Ok(Some((Frame::data(Bytes::from(chunk)), (offset, sums))))
            })
        };
        StreamBody::new(stream::try_unfold((0, Checksummer::default()), next)).boxed_unsync()
    }

    /// Why [`SourceFile::body`] broke off, if it did.
    pub fn take_body_error(&self) -> Option<FileError> {
        match &self.contents {
            Contents::InMemory(_) => None,
            Contents::Large(large) => large.error.lock().take(),
        }
    }
}

fn read_error(error: io::Error) -> FileError {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => FileError::SourceChanged,
        _ => error.into(),
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;

    #[tokio::test]
    async fn a_file_that_changes_is_never_sent_to_its_end() {
        let bytes = vec![7; 3 * CHUNK_BYTES + 1];
        let changes: [fn(&File); 2] = [
            |file| file.write_all_at(b"new", 5).unwrap(),
            |file| file.set_len(CHUNK_BYTES as u64).unwrap(),
        ];
        for change in changes {
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, &bytes).unwrap();
            let source = SourceFile::open(file.path(), false).unwrap();
            assert!(source.body().collect().await.unwrap().to_bytes() == bytes);

            change(file.as_file());

            let (mut body, mut sent) = (source.body(), 0);
            while let Ok(frame) = body.frame().await.expect("an error before the end") {
                sent += frame.into_data().unwrap().len();
            }
            assert!(sent < bytes.len());
            assert!(matches!(
                source.take_body_error(),
                Some(FileError::SourceChanged)
            ));
        }
    }
}
