//! What is said about a doubtful setting.

use std::fmt;

/// A setting that loads, but probably does not mean what its author thought.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Warning {
    pub file: String,
    pub line: Option<usize>,
    /// Such as `paths[1].prefix`.
    pub key: String,
    pub message: String,
}

impl fmt::Display for Warning {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        write!(f, "{}{line}: {}: {}", self.file, self.key, self.message)
    }
}

/// A path of keys and list indexes, written as in [`Warning::key`].
pub(crate) fn key_of(path: &[&str]) -> String {
    let step = |step: &&str| match step.parse::<usize>() {
        Ok(index) => format!("[{index}]"),
        Err(_) => format!(".{}", step.escape_debug()),
    };
    let key: String = path.iter().map(step).collect();
    key.trim_start_matches('.').to_owned()
}
