//! Why a call to an open store failed.

use std::io;

use thumbring_ring::Record;

// Reasons for `Error::Damaged` that several modules give or look for.
pub(crate) const UNREADABLE: &str = "the disk cannot read it";
pub(crate) const ANOTHER_KEY: &str = "it holds another key";

/// What a key had before a commit.
pub(crate) type Outcome = Result<Option<Record>, Error>;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// Only with [`Wait::Never`](crate::Wait::Never): ask again from a thread that may block.
    #[error("the file is not in the page cache")]
    WouldBlock,
    #[error("the disk is full")]
    Full,
    #[error("the stored file is damaged: {0}")]
    Damaged(&'static str),
    #[error("the bytes received do not match their length and checksum")]
    Mismatch,
    #[error("the stored file has format {0}, which needs a later release")]
    Format(u16),
    #[error("disk error: {0}")]
    Io(io::Error),
}

impl Error {
    /// Sound bytes use a feature of the stored format that this release does not know.
    pub(crate) fn unknown(feature: &str) -> Self {
        let message = format!("a stored record has {feature}; upgrade Thumbring");
        Self::Io(io::Error::new(io::ErrorKind::Unsupported, message))
    }

    pub(crate) fn needs_later_release(&self) -> bool {
        match self {
            // The system's own errors of this kind have a number.
            Self::Io(it) => it.kind() == io::ErrorKind::Unsupported && it.raw_os_error().is_none(),
            other => matches!(other, Self::Format(_)),
        }
    }

    /// The same error, for another file of a commit that failed as a whole.
    pub(crate) fn duplicate(&self) -> Self {
        match self {
            Self::WouldBlock => Self::WouldBlock,
            Self::Full => Self::Full,
            Self::Damaged(why) => Self::Damaged(why),
            Self::Mismatch => Self::Mismatch,
            Self::Format(format) => Self::Format(*format),
            Self::Io(error) => Self::Io(io::Error::new(error.kind(), error.to_string())),
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Full,
            io::ErrorKind::WouldBlock => Self::WouldBlock,
            _ => Self::Io(error),
        }
    }
}
