//! A YAML document, and errors that point into it.

use std::fmt;
use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use serde::de::{self, DeserializeOwned, DeserializeSeed, IgnoredAny};

use super::setting::with_environment;

const MAX_BYTES: usize = 1 << 20;
/// Far more than a thousand nodes need. The YAML scanner's time is quadratic in nesting.
const MAX_BRACKET_DEPTH: usize = 64;
/// From 0x80, where it differs from Latin-1.
const WINDOWS_1252: &str = "€\u{fffd}‚ƒ„…†‡ˆ‰Š‹Œ\u{fffd}Ž\u{fffd}\u{fffd}‘’“”•–—˜™š›œ\u{fffd}žŸ";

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

#[derive(Debug)]
pub struct Source {
    path: PathBuf,
    text: String,
    environment: bool,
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
        let line = (1..=path.len())
            .rev()
            .find_map(|n| self.line_of(&path[..n], 0));
        self.error(line.or(Some(1)), message.to_string())
    }

    /// A path from the document, made absolute. Relative ones start at the document's folder.
    pub fn resolve(&self, path: &Path) -> PathBuf {
        let path = self.path.parent().unwrap_or(Path::new("")).join(path);
        std::path::absolute(&path).unwrap_or(path)
    }

    fn error(&self, line: Option<usize>, message: String) -> Error {
        let file = self.path.display().to_string();
        Error {
            file,
            line,
            message,
        }
    }

    fn syntax_error(&self, error: &yaml_serde::Error) -> Error {
        let line = error.location().map(|at| at.line());
        let text = line.and_then(|line| self.text.lines().nth(line - 1));
        let remedy = match text.unwrap_or_default() {
            text if text.contains("${") => "inside { } or [ ], put \"${NAME}\" in quotes",
            text if text.contains('\t') => "indent with spaces, not tabs",
            _ => "check the indentation, brackets and quotes",
        };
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
            line = self.line_of(&path, 1).or(line);
            message.push_str("; remove one of the two");
        } else if text.contains("missing field `") {
            message.push_str("; add it");
        } else if let Some((start, _)) = message.split_once("unknown key `<<`") {
            message = format!("{start}merge keys (<<) are not supported; write the keys out");
        } else if let Some((start, rest)) = message.split_once("unknown key `") {
            // With no space after a colon, a value becomes part of its key, and may be a secret.
            let is_plain = |c: char| c.is_alphanumeric() || "_-".contains(c);
            let (name, after) = rest.split_at(rest.find(|c| !is_plain(c)).unwrap_or(rest.len()));
            if !after.starts_with("`,") {
                message = format!("{start}unknown key `{name}…`; put a space after each colon");
            }
        } else if let Some((start, rest)) = message.split_once("invalid type: string \"") {
            // The misplaced value may be a secret.
            let expected = rest.rsplit_once(", expected").map_or("", |parts| parts.1);
            message = format!("{start}found text, expected{expected}");
        }
        self.error(line.or(Some(1)), message)
    }

    fn line_of(&self, path: &[&str], skip: usize) -> Option<usize> {
        let document = yaml_serde::Deserializer::from_str(&self.text);
        let error = Seek { path, skip }.deserialize(document).err()?;
        let found = error.to_string().contains(FOUND);
        Some(error.location().filter(|_| found)?.line())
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

const FOUND: &str = "the value sought";

/// Walks to a value and fails there, because only errors carry a position.
struct Seek<'a> {
    path: &'a [&'a str],
    /// How many uses of the last key to pass over.
    skip: usize,
}

impl<'de> DeserializeSeed<'de> for Seek<'_> {
    type Value = ();

    fn deserialize<D: de::Deserializer<'de>>(self, source: D) -> Result<(), D::Error> {
        source.deserialize_any(self)
    }
}

impl<'de> de::Visitor<'de> for Seek<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(if self.path.is_empty() { FOUND } else { "more" })
    }

    fn visit_map<A: de::MapAccess<'de>>(mut self, mut map: A) -> Result<(), A::Error> {
        let (step, path) = self
            .path
            .split_first()
            .ok_or_else(|| de::Error::custom(FOUND))?;
        while let Some(key) = map.next_key::<String>()? {
            if key == *step && (self.skip == 0 || !path.is_empty()) {
                map.next_value_seed(Seek { path, ..self })?;
            } else {
                self.skip -= usize::from(key == *step);
                map.next_value::<IgnoredAny>()?;
            }
        }
        Ok(())
    }

    fn visit_seq<A: de::SeqAccess<'de>>(self, mut list: A) -> Result<(), A::Error> {
        let (step, path) = self
            .path
            .split_first()
            .ok_or_else(|| de::Error::custom(FOUND))?;
        for _ in 0..step.parse().unwrap_or(0) {
            list.next_element::<IgnoredAny>()?;
        }
        list.next_element_seed(Seek { path, ..self }).map(drop)
    }
}
