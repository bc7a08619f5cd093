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
        crate::output::last_words(&message);
        ExitCode::from(status)
    }
}

impl std::fmt::Display for Failure {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (Self::Usage(message) | Self::Failed(message)) = self;
        f.write_str(message)
    }
}

impl From<thumbring_protocol::config::Error> for Failure {
    fn from(error: thumbring_protocol::config::Error) -> Self {
        Self::Usage(error.to_string())
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        Self::Failed(error.to_string())
    }
}
