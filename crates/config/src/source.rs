//! A YAML document, and errors that point into it.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use serde::de::{DeserializeOwned, IgnoredAny};

use crate::variables::{expand, with_environment};
use crate::walk::{self, Scalar};
use crate::{Warning, advice};

const MAX_BYTES: usize = 1 << 20;
/// Far more than a thousand nodes need. The YAML scanner's time is quadratic in nesting.
const MAX_BRACKET_DEPTH: usize = 64;
/// From 0x80, where it differs from Latin-1.
const WINDOWS_1252: &str = "€\u{fffd}‚ƒ„…†‡ˆ‰Š‹Œ\u{fffd}Ž\u{fffd}\u{fffd}‘’“”•–—˜™š›œ\u{fffd}žŸ";

/// Why a document cannot be used. The message says what to write instead.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Error {
    pub file: String,
    pub line: Option<usize>,
    pub message: String,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            Some(line) => write!(f, "{}:{line}: {}", self.file, self.message),
            None => write!(f, "{}: {}", self.file, self.message),
        }
    }
}

impl std::error::Error for Error {}

/// A YAML document, and the warnings that have been noted about it.
#[derive(Debug)]
pub struct Source {
    path: PathBuf,
    text: String,
    /// Whether `${NAME}` may read the environment.
    environment: bool,
    warnings: Mutex<Vec<Warning>>,
}

impl Source {
    pub fn read(path: &Path) -> Result<Self, Error> {
        let mut bytes = Vec::new();
        let file = File::open(path);
        file.and_then(|file| file.take(MAX_BYTES as u64 + 1).read_to_end(&mut bytes))
            .map_err(|error| whole_file(path, format!("cannot be read: {error}")))?;
        let mut source = Self::received(path, &bytes)?;
        source.environment = true;
        Ok(source)
    }

    /// A document from the network. It cannot read this process's environment.
    pub fn received(name: impl AsRef<Path>, bytes: &[u8]) -> Result<Self, Error> {
        let path = name.as_ref();
        let text = decode(bytes).map_err(|message| whole_file(path, message.into()))?;
        Ok(Self {
            path: path.to_owned(),
            text,
            environment: false,
            warnings: Mutex::default(),
        })
    }

    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, Error> {
        // YAML errors in a typed read can surface as misleading type errors, so syntax goes first.
        yaml_serde::from_str::<IgnoredAny>(&self.text)
            .map_err(|error| self.syntax_error(&error))?;
        let parsed = with_environment(self.environment, || yaml_serde::from_str(&self.text));
        parsed.map_err(|error| self.value_error(&error))
    }

    /// An error about the value at a path of keys and list indexes, or the nearest that is there.
    pub fn error_at(&self, path: &[&str], message: impl fmt::Display) -> Error {
        self.error(self.nearest_line(path).or(Some(1)), message.to_string())
    }

    /// The single value at a path, with its variables expanded. A key with no value gives "".
    pub fn text_at(&self, path: &[&str]) -> Option<String> {
        let text = walk::text_of(&self.text, path)?;
        with_environment(self.environment, || expand(&text)).ok()
    }

    /// A path from the document, made absolute. Relative ones start at the document's folder.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        let path = self.path.parent().unwrap_or(Path::new("")).join(path);
        std::path::absolute(&path).unwrap_or(path)
    }

    pub(crate) fn name(&self) -> String {
        self.path.display().to_string()
    }

    pub(crate) fn nearest_line(&self, path: &[&str]) -> Option<usize> {
        let mut lengths = (1..=path.len()).rev();
        lengths.find_map(|n| walk::line_of(&self.text, &path[..n], 0))
    }

    pub(crate) fn scalars(&self) -> Vec<(Vec<String>, Scalar)> {
        walk::scalars(&self.text)
    }

    pub(crate) fn warnings(&self) -> MutexGuard<'_, Vec<Warning>> {
        self.warnings.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn error(&self, line: Option<usize>, message: String) -> Error {
        Error {
            file: self.name(),
            line,
            message,
        }
    }

    fn syntax_error(&self, error: &yaml_serde::Error) -> Error {
        let line = error.location().map(|at| at.line());
        // The reader stumbles only some lines after such a character, or gives no line at all.
        let lines = self.text.lines().take(line.unwrap_or(usize::MAX));
        let mut settings = lines.map(|line| line.split('#').next().unwrap_or_default());
        if let Some(index) = settings.position(|line| line.contains(advice::INVISIBLE)) {
            return self.error(
                Some(index + 1),
                format!("not valid YAML: {}", advice::RETYPE),
            );
        }
        let text = line.and_then(|line| self.text.lines().nth(line - 1));
        let remedy = advice::for_syntax(text.unwrap_or_default());
        self.error(line, format!("not valid YAML: {error}; {remedy}"))
    }

    fn value_error(&self, error: &yaml_serde::Error) -> Error {
        let mut line = error.location().map(|at| at.line());
        let text = error.to_string();
        let text = text
            .rsplit_once(" at line ")
            .map_or(&*text, |parts| parts.0);
        let mut message = text.replace(" field `", " key `");
        if let Some((parents, key)) = text.split_once("duplicate field `") {
            // The error points at the mapping's start, and the second use is what needs removing.
            let steps = parents
                .split(['.', '[', ']', ':', ' '])
                .chain(key.split('`'));
            let path: Vec<_> = steps.filter(|step| !step.is_empty()).collect();
            line = walk::line_of(&self.text, &path, 1).or(line);
            message.push_str("; remove one of the two");
        }
        self.error(line.or(Some(1)), advice::reword(message, &self.text))
    }
}

fn whole_file(path: &Path, message: String) -> Error {
    Error {
        file: path.display().to_string(),
        line: None,
        message,
    }
}

/// Reads text as editors save it: UTF-8 or UTF-16, with or without a byte-order mark. Other bytes
/// are taken as Windows-1252, since they are most likely an accent or a euro sign.
fn decode(bytes: &[u8]) -> Result<String, &'static str> {
    if bytes.len() > MAX_BYTES {
        return Err("is larger than 1 MiB, so it is not a configuration file");
    }
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.chunks_exact(2).map(|b| unit([b[0], b[1]])).collect();
        String::from_utf16_lossy(&units)
    };
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => utf16(u16::from_be_bytes),
        _ => match str::from_utf8(bytes) {
            Ok(text) => text.to_owned(),
            Err(_) => {
                let latin = |&byte: &u8| match byte {
                    0x80..0xa0 => WINDOWS_1252.chars().nth(usize::from(byte - 0x80)),
                    _ => Some(char::from(byte)),
                };
                bytes.iter().filter_map(latin).collect()
            }
        },
    };
    if text.contains('\0') {
        return Err("is not text; save it as UTF-8");
    }
    let mut depth = 0_usize;
    for byte in text.bytes() {
        match byte {
            b'[' | b'{' if depth == MAX_BRACKET_DEPTH => return Err("is nested over 64 deep"),
            b'[' | b'{' => depth += 1,
            b']' | b'}' => depth = depth.saturating_sub(1),
            _ => {}
        }
    }
    let text = text.trim_start_matches('\u{feff}');
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
