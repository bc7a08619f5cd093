//! What a failing disk or a power cut does to a file. A killed process keeps its page cache, so the
//! tests have to do this themselves.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Damage {
    Empty,
    CutShort,
    /// Flips a bit this many bytes from the start, wrapping round at the end.
    FlipAt(u64),
    /// Flips a bit in the trailer, which describes the file.
    FlipInTrailer,
}

impl Damage {
    /// Damages the file in place, so that a node sees no new inode.
    pub fn apply(self, path: &Path) -> io::Result<()> {
        let file = File::options().read(true).write(true).open(path)?;
        let length = file.metadata()?.len().max(1);
        let offset = match self {
            Self::Empty => return file.set_len(0),
            Self::CutShort => return file.set_len(length / 2),
            Self::FlipAt(offset) => offset % length,
            Self::FlipInTrailer => length.saturating_sub(20),
        };
        let mut byte = [0];
        file.read_exact_at(&mut byte, offset)?;
        file.write_all_at(&[byte[0] ^ 0x10], offset)
    }
}
