//! Reading a file that is to be uploaded. One that changes meanwhile is never stored half and half.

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
use thumbring_protocol::config::Size;
use thumbring_ring::{Checksummer, MAX_FILE_BYTES};

use super::verdict::{LATEST_SECOND, Local};
use crate::transfer::link::{Body, whole};
use crate::transfer::{CHUNK_BYTES, Setback, blocking, checksum_of, chunk_at, total};

pub struct Source {
    pub size: u64,
    pub checksum: u64,
    metadata: Metadata,
    contents: Contents,
}

enum Contents {
    Whole(Bytes),
    /// Read a second time as it is sent.
    Large(Arc<Large>),
}

struct Large {
    file: File,
    /// Why the second reading stopped.
    fault: Mutex<Option<Setback>>,
}

impl Source {
    pub fn open(path: &Path, follow_links: bool) -> Result<Self, Setback> {
        // It may have become a pipe or a link since it was found.
        let mut flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NONBLOCK | OFlags::NOCTTY;
        flags.set(OFlags::NOFOLLOW, !follow_links);
        let file = rustix::fs::open(path, flags, Mode::empty()).map_err(io::Error::from)?;
        let file = File::from(file);
        let metadata = file.metadata()?;
        let size = metadata.len();
        if !metadata.is_file() {
            return Err(Setback::Changing);
        }
        if size > MAX_FILE_BYTES {
            let limit = Size(MAX_FILE_BYTES);
            return Err(Setback::Lasting(format!("no file can be over {limit}")));
        }
        let (checksum, bytes) = if size <= CHUNK_BYTES as u64 {
            let bytes = chunk_at(&file, 0, size).map_err(unreadable)?;
            let mut sums = Checksummer::default();
            sums.update(&bytes);
            (total(sums), Some(bytes))
        } else {
            (checksum_of(&file, size).map_err(unreadable)?, None)
        };
        let state = |of: &Metadata| (of.len(), of.ctime(), of.ctime_nsec());
        if state(&file.metadata()?) != state(&metadata) {
            return Err(Setback::Changing);
        }
        let fault = Mutex::default();
        Ok(Self {
            size,
            checksum,
            metadata,
            contents: match bytes {
                Some(bytes) => Contents::Whole(bytes.into()),
                None => Contents::Large(Arc::new(Large { file, fault })),
            },
        })
    }

    pub fn describe(&self) -> Local {
        let seconds = |time: i64| (time.max(0) as u64).min(LATEST_SECOND);
        let metadata = &self.metadata;
        Local {
            size: self.size,
            checksum: self.checksum,
            modified: seconds(metadata.mtime()),
            changed: seconds(metadata.ctime()) * 1_000_000 + metadata.ctime_nsec() as u64 / 1000,
            is_checked: false,
            content_type: String::new(),
            expires: None,
        }
    }

    /// The last chunk is held back unless the bytes are those first read, so nothing gets stored.
    pub fn body(&self) -> Body {
        let large = match &self.contents {
            Contents::Whole(bytes) => return whole(bytes.clone()),
            Contents::Large(large) => Arc::clone(large),
        };
        let (size, checksum) = (self.size, self.checksum);
        let next = move |(offset, mut sums): (u64, Checksummer)| {
            let large = Arc::clone(&large);
            blocking(move || {
                if offset == size {
                    return Ok(None);
                }
                let stop = |fault| {
                    *large.fault.lock() = Some(fault);
                    io::Error::other("the file cannot be sent")
                };
                let chunk = chunk_at(&large.file, offset, size);
                let chunk = chunk.map_err(|error| stop(unreadable(error)))?;
                sums.update(&chunk);
                let offset = offset + chunk.len() as u64;
                if offset == size && total(std::mem::take(&mut sums)) != checksum {
                    return Err(stop(Setback::Changing));
                }
                Ok(Some((Frame::data(Bytes::from(chunk)), (offset, sums))))
            })
        };
        StreamBody::new(stream::try_unfold((0, Checksummer::default()), next)).boxed_unsync()
    }

    /// Why [`Source::body`] broke off, if it did.
    pub fn fault(&self) -> Option<Setback> {
        match &self.contents {
            Contents::Whole(_) => None,
            Contents::Large(large) => large.fault.lock().take(),
        }
    }
}

fn unreadable(error: io::Error) -> Setback {
    match error.kind() {
        io::ErrorKind::UnexpectedEof => Setback::Changing,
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
            let source = Source::open(file.path(), false).unwrap();
            assert!(source.body().collect().await.unwrap().to_bytes() == bytes);

            change(file.as_file());

            let (mut body, mut sent) = (source.body(), 0);
            while let Ok(frame) = body.frame().await.expect("an error before the end") {
                sent += frame.into_data().unwrap().len();
            }
            assert!(sent < bytes.len());
            assert!(matches!(source.fault(), Some(Setback::Changing)));
        }
    }
}
