//! Keys: the bytes that name a file, and how a URL path becomes one.

use std::borrow::Cow;
use std::fmt;
use std::str::FromStr;
use std::sync::Arc;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_decode_str, percent_encode};
use xxhash_rust::xxh3::xxh3_64;

use crate::text::{ParseError, serde_as_text};

/// The longest key in a URL's path, after decoding.
pub const MAX_KEY_BYTES: usize = 1024;
/// The longest key of all: a prefix of 64 bytes, and a name of [`MAX_KEY_BYTES`] under it.
pub const MAX_EXACT_KEY_BYTES: usize = 1088;

const NOT_A_KEY: ParseError = ParseError("a key, written <namespace>/<name>");
const ESCAPED: &AsciiSet = &NON_ALPHANUMERIC
    .remove(b'/')
    .remove(b'.')
    .remove(b'-')
    .remove(b'_')
    .remove(b'~');

/// Keeps users' files apart from the cluster's own. The numbers are stored on disk.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Namespace {
    /// Everything that a public path can name.
    Public = 0,
    /// The cluster's own files.
    Cluster = 1,
}

impl Namespace {
    pub const ALL: [Self; 2] = [Self::Public, Self::Cluster];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Public => "public",
            Self::Cluster => "cluster",
        }
    }

    pub fn named(name: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|each| each.as_str() == name)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum KeyError {
    #[error("the path must start with /")]
    Relative,
    #[error("the path has a % that is not followed by two hex digits")]
    BadEscape,
    #[error("the path has a NUL byte")]
    Nul,
    #[error("the path climbs above the root")]
    AboveRoot,
    #[error("the key is longer than {MAX_KEY_BYTES} bytes")]
    TooLong,
}

/// A file's name. Cheap to clone, and ordered by position on the ring.
///
/// Its text form, `<namespace>/<percent-encoded name>`, is plain ASCII and so safe in a log line.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    position: u64,
    namespace: Namespace,
    name: Arc<[u8]>,
}

impl Key {
    pub fn new(namespace: Namespace, name: &[u8]) -> Result<Self, KeyError> {
        if name.len() > MAX_KEY_BYTES {
            return Err(KeyError::TooLong);
        }
        Self::exact(namespace, name)
    }

    /// Takes any bytes as they are, up to [`MAX_EXACT_KEY_BYTES`]. So `a//b`, `a/../b` and `a/` are
    /// three keys. A name of more than [`MAX_KEY_BYTES`] can be stored only in format 2.
    pub fn exact(namespace: Namespace, name: &[u8]) -> Result<Self, KeyError> {
        if name.len() > MAX_EXACT_KEY_BYTES {
            return Err(KeyError::TooLong);
        }
        Ok(Self {
            position: xxh3_64(name),
            namespace,
            name: name.into(),
        })
    }

    /// A public key from a name that is already decoded.
    ///
    /// # Panics
    /// If the name is longer than [`MAX_KEY_BYTES`]. Use [`Key::new`] for outside input.
    pub fn public(name: &[u8]) -> Self {
        Self::new(Namespace::Public, name).expect("the name fits in a key")
    }

    /// Reads a URL path, without its query, as NGINX does: decoded once, then slashes merged and
    /// dot segments resolved. A trailing slash stays.
    pub fn from_path(path: &[u8]) -> Result<Self, KeyError> {
        let path = path.strip_prefix(b"/").ok_or(KeyError::Relative)?;
        let decoded = decode(path)?;
        let mut name = Vec::with_capacity(decoded.len() + 1);
        let mut names_a_file = false;
        for segment in decoded.split(|&byte| byte == b'/') {
            names_a_file = !matches!(segment, b"" | b"." | b"..");
            if names_a_file {
                name.extend_from_slice(segment);
                name.push(b'/');
            } else if segment == b".." {
                name.pop().ok_or(KeyError::AboveRoot)?;
                let parent = name.iter().rposition(|&byte| byte == b'/');
                name.truncate(parent.map_or(0, |slash| slash + 1));
            }
        }
        if names_a_file {
            name.pop();
        }
        Self::new(Namespace::Public, &name)
    }

    /// The inverse of [`Key::encoded_name`]. Unlike [`Key::from_path`], it leaves slashes, dot
    /// segments and a stray `%` as they are.
    pub fn from_encoded_name(namespace: Namespace, name: &str) -> Result<Self, ParseError> {
        let name: Cow<'_, [u8]> = percent_decode_str(name).into();
        Self::exact(namespace, &name).map_err(|_| NOT_A_KEY)
    }

    pub fn position(&self) -> u64 {
        self.position
    }

    pub fn namespace(&self) -> Namespace {
        self.namespace
    }

    pub fn name(&self) -> &[u8] {
        &self.name
    }

    /// The name as it is written in a URL, without the leading slash.
    pub fn encoded_name(&self) -> impl fmt::Display + '_ {
        percent_encode(&self.name, ESCAPED)
    }

    /// Whether the name is empty or ends in a slash. A URL path with such a key names no file.
    pub fn is_folder(&self) -> bool {
        self.name.last().is_none_or(|&byte| byte == b'/')
    }
}

fn decode(path: &[u8]) -> Result<Vec<u8>, KeyError> {
    let mut decoded = Vec::with_capacity(path.len());
    let mut bytes = path.iter().copied();
    while let Some(mut byte) = bytes.next() {
        if byte == b'%' {
            let mut digit = || {
                let digit = bytes.next().and_then(|byte| char::from(byte).to_digit(16));
                digit.ok_or(KeyError::BadEscape)
            };
            byte = (digit()? * 16 + digit()?) as u8;
        }
        if byte == 0 {
            return Err(KeyError::Nul);
        }
        decoded.push(byte);
    }
    Ok(decoded)
}

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.namespace.as_str(), self.encoded_name())
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl FromStr for Key {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, ParseError> {
        let (namespace, name) = text.split_once('/').ok_or(NOT_A_KEY)?;
        Self::from_encoded_name(Namespace::named(namespace).ok_or(NOT_A_KEY)?, name)
    }
}

serde_as_text!(Key);
