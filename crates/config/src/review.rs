//! Finding settings that load, but probably do not mean what their author thought.

use std::fmt;
use std::ops::RangeBounds;
use std::path::{Path, PathBuf};
use std::time::Duration;

use crate::advice::{INVISIBLE, RETYPE};
use crate::variables::{REAL_DOLLAR, has_unbraced, is_uppercase_name};
use crate::walk::Scalar;
use crate::warning::key_of;
use crate::{Error, Size, Source, Warning};

/// Finding a line reads the document again, so later warnings go without.
const MAX_WITH_LINE: usize = 50;
const SHORTEST_SECRET: usize = 16;
/// The words of a secret that was meant to be replaced.
const PLACEHOLDERS: [&str; 12] = [
    "changeme",
    "change-me",
    "change_me",
    "changethis",
    "change-this",
    "replaceme",
    "replace-me",
    "replace_me",
    "placeholder",
    "your-",
    "your_",
    "xxxxxxxx",
];

impl Source {
    /// Notes a warning about the value at a path of keys and list indexes. A value gets only its
    /// first, since any others usually have the same cause.
    pub fn warn_at(&self, path: &[&str], message: impl fmt::Display) {
        let (key, mut warnings) = (key_of(path), self.warnings());
        if warnings.iter().all(|warning| warning.key != key) {
            let has_line = warnings.len() < MAX_WITH_LINE;
            warnings.push(Warning {
                file: self.name(),
                line: has_line.then(|| self.nearest_line(path)).flatten(),
                key,
                message: message.to_string(),
            });
        }
    }

    /// The warnings so far, in the order of their lines.
    pub fn take_warnings(&self) -> Vec<Warning> {
        let mut warnings = std::mem::take(&mut *self.warnings());
        warnings.sort_by_key(|warning| warning.line.unwrap_or(usize::MAX));
        warnings
    }

    /// Looks at every value for habits from other tools, which mean something else here. Values
    /// under the keys in `free_text` may end in a semicolon.
    pub fn review_values(&self, free_text: &[&str]) -> Result<(), Error> {
        for (path, scalar) in self.scalars() {
            let path: Vec<_> = path.iter().map(String::as_str).collect();
            let is_free_text = path.iter().any(|key| free_text.contains(key));
            match scalar {
                // The reader would drop the tag, and `!env TOKEN` would be the password `TOKEN`.
                Scalar::Tagged => {
                    let message = format!(
                        "{}: YAML tags are not supported; write ${{NAME}} to read a variable, or \
                         put quotes around a value that begins with !",
                        key_of(&path)
                    );
                    return Err(self.error_at(&path, message));
                }
                Scalar::Text(text) if has_unbraced(&text) => {
                    let message = format!(
                        "a $ with no braces is not expanded; write ${{NAME}} to read the \
                         environment, or {REAL_DOLLAR}"
                    );
                    self.warn_at(&path, message);
                }
                Scalar::Text(text) if text.ends_with(';') && !is_free_text => {
                    self.warn_at(&path, "the ; at its end is part of the value; remove it");
                }
                Scalar::Text(text) if text.starts_with(['“', '‘', '„']) => {
                    self.warn_at(
                        &path,
                        "curly quotes are part of the value; use straight ones",
                    );
                }
                Scalar::Text(text) if text.contains(INVISIBLE) => self.warn_at(&path, RETYPE),
                Scalar::Text(_) => {}
            }
        }
        Ok(())
    }

    /// Warns of a secret that others could guess. The warning repeats nothing of it.
    pub fn review_secret(&self, path: &[&str], secret: &str) {
        let is_within = |(open, close): &(&str, &str)| {
            let rest = secret.strip_prefix(open);
            rest.is_some_and(|rest| rest.ends_with(close))
        };
        let brackets = [
            ("<", ">"),
            ("%", "%"),
            ("__", "__"),
            ("{", "}"),
            ("$(", ")"),
            ("`", "`"),
        ];
        let lower = secret.to_ascii_lowercase();
        let is_words = is_uppercase_name(secret) && !secret.contains(|c: char| c.is_ascii_digit());
        let is_placeholder = brackets.iter().any(is_within)
            || ["${", "{{"].iter().any(|open| secret.contains(open))
            || is_uppercase_name(secret.trim_start_matches('$')) && secret.starts_with('$')
            || is_words && secret.contains('_')
            || PLACEHOLDERS.iter().any(|word| lower.contains(word));
        let is_file = ["/run/", "/etc/", "/var/", "./", "file:", "env:"]
            .iter()
            .any(|start| secret.starts_with(start));
        let message = if is_placeholder {
            "it looks like a placeholder or a variable's name, and that text is the password; \
             write ${NAME} to read a variable, and check what the variable holds"
        } else if is_file {
            "it looks like a reference to a file or a variable, but that text is the password; \
             write ${NAME} to read a variable"
        } else if [("\"", "\""), ("'", "'")].iter().any(is_within) {
            "its quotes are part of the password; remove them where the variable is set"
        } else if lower.starts_with("bearer ") {
            "clients would have to send the word Bearer twice; remove it here"
        } else if ["off", "false", "no", "none", "disabled"].contains(&&*lower) {
            "that word turns nothing off, and is itself the password; remove the setting, or make \
             a secret with `openssl rand -hex 16`"
        } else if secret.len() < SHORTEST_SECRET {
            "it is shorter than 16 characters, and so may be guessed; make one with \
             `openssl rand -hex 16`"
        } else {
            return;
        };
        self.warn_at(path, message);
    }

    /// Warns of a size with no unit that is too small to have been meant in bytes.
    pub fn review_size(&self, path: &[&str], size: Size, least: Size) {
        let has_no_unit = |text: String| text.ends_with(|c: char| c.is_ascii_digit());
        if (1..least.0).contains(&size.0) && self.text_at(path).is_some_and(has_no_unit) {
            let n = size.0;
            let message = format!("with no unit, this is {n} bytes; write {n}MiB, {n}KiB or {n}B");
            self.warn_at(path, message);
        }
    }

    /// Warns of an unusual time that is written with `m` or `M`, which are easily swapped.
    pub fn review_time(&self, path: &[&str], time: Duration, usual: impl RangeBounds<Duration>) {
        if !usual.contains(&time) {
            let text = self.text_at(path).unwrap_or_default();
            match text.trim_start_matches(|c: char| c.is_ascii_digit() || c == ' ') {
                "m" => self.warn_at(
                    path,
                    "m is minutes; write min to confirm it, or M for months",
                ),
                "M" => self.warn_at(
                    path,
                    "M is months; write months to confirm it, or m for minutes",
                ),
                _ => {}
            }
        }
    }

    /// As [`Source::resolve`] for the path at `at`, with `~/` read as the home directory.
    pub fn resolve_at(&self, at: &[&str], path: &Path) -> PathBuf {
        let literal = self.resolve(path);
        if !path.as_os_str().as_encoded_bytes().starts_with(b"~") {
            return literal;
        }
        // Where a folder is really called `~`, it may hold files, so it stays in use.
        let has_folder = self.resolve(Path::new("~")).is_dir();
        let home = std::env::home_dir().filter(|home| home.is_absolute() && !has_folder);
        if let Some((home, rest)) = home.zip(path.strip_prefix("~").ok()) {
            return home.join(rest);
        }
        let message = format!(
            "~ is not the home directory here, so this is {}; write the path in full",
            literal.display()
        );
        self.warn_at(at, message);
        literal
    }
}
