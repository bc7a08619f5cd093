//! Reading and checksumming local files, a chunk at a time.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use thumbring_ring::{BLOCK_BYTES, Checksummer};

/// Threads that may wait for the disk at once.
pub const THREADS: usize = 16;
/// The most of one file that is held in memory.
pub const CHUNK_BYTES: usize = 2 * BLOCK_BYTES;

/// Starts `work` at once, on a thread that may wait for the disk.
pub fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> impl Future<Output = T> {
    let task = tokio::task::spawn_blocking(work);
    async {
        let result = task.await;
        result.unwrap_or_else(|error| std::panic::resume_unwind(error.into_panic()))
    }
}

/// The chunk that begins at `offset`, of a file of `size` bytes.
pub fn chunk_at(file: &File, offset: u64, size: u64) -> io::Result<Vec<u8>> {
    let mut chunk = vec![0; (size - offset).min(CHUNK_BYTES as u64) as usize];
    file.read_exact_at(&mut chunk, offset).map(|()| chunk)
}

pub fn chunks(file: &File, size: u64) -> impl Iterator<Item = io::Result<Vec<u8>>> {
    let offsets = (0..size).step_by(CHUNK_BYTES);
    offsets.map(move |offset| chunk_at(file, offset, size))
}

/// The checksum that the cluster would have for a file's first `size` bytes.
pub fn checksum_of(file: &File, size: u64) -> io::Result<u64> {
    let mut sums = Checksummer::default();
    for chunk in chunks(file, size) {
        sums.update(&chunk?);
    }
    Ok(file_checksum(sums))
}

/// Combines the checksums of a file's blocks.
pub fn file_checksum(sums: Checksummer) -> u64 {
    Checksummer::combine(&sums.finish())
}
