//! Why a run fails, and why one of its files does.

use std::io;

/// Each text is one line for the operator.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// An option is wrong, so nothing was moved.
    #[error("{0}")]
    InvalidOption(String),
    /// The cluster or the local folder cannot be used.
    #[error("{0}")]
    Failed(String),
    /// The run had begun to move files, and could not go on. Another run resumes it.
    #[error("stopped early: {0}")]
    StoppedEarly(String),
    /// The run reached its end without some files. The reporter was told of each.
    #[error("some files failed")]
    FilesFailed,
    /// The run reached its end, but may lack files that it cannot name. The reporter was told why.
    #[error("files may be missing")]
    Incomplete,
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

/// Why one file did not go through. The variant says what to do next.
#[derive(Debug)]
pub enum FileError {
    /// No file can go now. Wait for as long as the cluster shows signs of life.
    Busy(String),
    /// Try this file a few more times.
    Transient(String),
    /// A program is writing to the local file, which says nothing about the cluster. Try it again.
    SourceChanged,
    /// Report this file, and go on with the rest.
    Permanent(String),
    /// Stop the run, since the other files would fail too.
    Fatal(String),
}

impl FileError {
    pub fn into_cause(self) -> String {
        match self {
            Self::Busy(cause)
            | Self::Transient(cause)
            | Self::Permanent(cause)
            | Self::Fatal(cause) => cause,
            Self::SourceChanged => "it changed while it was read".into(),
        }
    }
}

impl From<io::Error> for FileError {
    fn from(error: io::Error) -> Self {
        let cause = error.to_string();
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => Self::Fatal(cause),
            _ => Self::Permanent(cause),
        }
    }
}
