//! How a command fails, and the exit status that goes with it.

use std::process::ExitCode;

#[derive(Debug)]
pub enum Failure {
    /// Wrong usage or configuration.
    Usage(String),
    Failed(String),
}

impl Failure {
    pub fn report(self) -> ExitCode {
        let (message, status) = match self {
            Self::Usage(message) => (message, 2),
            Self::Failed(message) => (message, 1),
        };
        crate::output::error(&message);
        ExitCode::from(status)
    }
}

impl From<thumbring_config::Error> for Failure {
    fn from(error: thumbring_config::Error) -> Self {
        Self::Usage(error.to_string())
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}

impl From<thumbring_transfer::Error> for Failure {
    fn from(error: thumbring_transfer::Error) -> Self {
        match error {
            thumbring_transfer::Error::InvalidOption(problem) => Self::Usage(problem),
            error => Self::Failed(error.to_string()),
        }
    }
}
