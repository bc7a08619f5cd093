//! The patterns that leave files out of an import. They are read as in a `.gitignore`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use globset::{GlobBuilder, GlobMatcher};

use crate::error::Error;
use crate::printable::printable;

pub struct Excludes(Vec<Pattern>);

struct Pattern {
    given: String,
    globs: Vec<GlobMatcher>,
    only_folders: bool,
    has_matched: AtomicBool,
}

impl Excludes {
    pub fn new(patterns: &[String], dir: &Path) -> Result<Self, Error> {
        let pattern = |given: &String| {
            let invalid =
                |why| Error::InvalidOption(format!("--exclude '{}': {why}", printable(given)));
            Pattern::new(given, dir).map_err(invalid)
        };
        let patterns = patterns.iter().map(pattern);
        Ok(Self(patterns.collect::<Result<_, _>>()?))
    }

    /// `name` is relative to the folder that is imported. Its parents are not looked at.
    pub fn matches(&self, name: &[u8], is_folder: bool) -> bool {
        let (path, mut is_match) = (Path::new(OsStr::from_bytes(name)), false);
        for pattern in &self.0 {
            let may_match = is_folder || !pattern.only_folders;
            if may_match && pattern.globs.iter().any(|glob| glob.is_match(path)) {
                pattern.has_matched.store(true, Ordering::Relaxed);
                is_match = true;
            }
        }
        is_match
    }

    /// Whether a pattern matches this file, or a folder that it is in.
    pub fn covers(&self, name: &[u8]) -> bool {
        let mut slashes = (0..name.len()).filter(|&at| name[at] == b'/');
        slashes.any(|end| self.matches(&name[..end], true)) || self.matches(name, false)
    }

    pub fn unused(&self) -> impl Iterator<Item = &str> {
        let is_unused = |pattern: &&Pattern| !pattern.has_matched.load(Ordering::Relaxed);
        self.0.iter().filter(is_unused).map(|it| it.given.as_str())
    }
}

impl Pattern {
    fn new(given: &str, dir: &Path) -> Result<Self, String> {
        let text = given.trim_end_matches('/');
        if text.is_empty() {
            return Err("it names nothing; write a name or a glob, such as '.*'".into());
        }
        if text.starts_with('!') {
            return Err(r"a pattern cannot be negated; write \! for a name that begins so".into());
        }
        let mut texts = vec![match text.contains('/') {
            true => text.trim_start_matches("./").trim_start_matches('/').into(),
            false => format!("**/{text}"),
        }];
        // A shell completes, or expands, a pattern to a path that begins with the folder's own.
        let forms = [Some(dir.to_owned()), std::path::absolute(dir).ok()];
        for dir in forms.iter().flatten() {
            let rest = without_leading_dot(Path::new(text))
                .strip_prefix(without_leading_dot(dir))
                .ok();
            texts.extend(rest.and_then(Path::to_str).map(String::from));
        }
        let glob = |text: &String| {
            let glob = GlobBuilder::new(text).literal_separator(true).build();
            let glob = glob.map_err(|error| printable(&error.kind().to_string()));
            glob.map(|glob| glob.compile_matcher())
        };
        Ok(Self {
            given: given.to_owned(),
            globs: texts.iter().map(glob).collect::<Result<_, _>>()?,
            only_folders: given.ends_with('/'),
            has_matched: AtomicBool::new(false),
        })
    }
}

fn without_leading_dot(path: &Path) -> &Path {
    path.strip_prefix(".").unwrap_or(path)
}

/// A path up to its first segment that begins with a dot, with the slash after it if there is one.
/// `.well-known` is meant to be public.
pub fn hidden_part(name: &[u8]) -> Option<&[u8]> {
    let mut end = 0;
    for segment in name.split_inclusive(|&byte| byte == b'/') {
        end += segment.len();
        if segment.starts_with(b".") && segment != b".well-known/" {
            return Some(&name[..end]);
        }
    }
    None
}

#[cfg(test)]
mod tests {
    use super::*;

    fn excludes(pattern: &str) -> Result<Excludes, Error> {
        Excludes::new(&[pattern.into()], Path::new("/srv/img"))
    }

    #[test]
    fn patterns_are_read_as_git_reads_them() {
        let cases: [(&str, &[&str], &[&str]); 11] = [
            (".*", &[".env", "a/.git/b/c"], &["a.jpg", "a./b"]),
            ("**/.*", &[".env", "a/.git/b"], &["a.jpg"]),
            ("*.php", &["a.php", "a/b.php"], &["a.php.jpg"]),
            ("*.{bak,old}", &["a.bak", "b/a.old"], &["a.jpg"]),
            ("tmp/", &["tmp/a", "b/tmp/a"], &["tmp", "tmp2/a"]),
            ("/tmp", &["tmp", "tmp/a"], &["b/tmp/a"]),
            ("./a/*.jpg", &["a/b.jpg"], &["a/b/c.jpg", "b/a/b.jpg"]),
            (".git/**", &[".git/a", ".git/a/b"], &[".github/a"]),
            ("a/**/x", &["a/x", "a/b/c/x"], &["x"]),
            ("/srv/img/private", &["private/a"], &["b/private/a"]),
            (r"a\[1\].jpg", &["a[1].jpg"], &["a1.jpg"]),
        ];
        for (pattern, covered, spared) in cases {
            let excludes = excludes(pattern).unwrap();
            for name in spared {
                assert!(!excludes.covers(name.as_bytes()), "{pattern} takes {name}");
            }
            assert_eq!(excludes.unused().collect::<Vec<_>>(), [pattern]);
            for name in covered {
                assert!(excludes.covers(name.as_bytes()), "{pattern} spares {name}");
            }
            assert_eq!(excludes.unused().count(), 0);
        }
        assert!(excludes(".*").unwrap().covers(b"\xff\n/.a\n\xff"));
        for pattern in ["", "/", "[a", "{a", "!a"] {
            assert!(matches!(excludes(pattern), Err(Error::InvalidOption(_))));
        }
    }

    #[test]
    fn a_pattern_may_begin_with_the_folder_in_either_spelling() {
        for dir in ["ex", "./ex", "./ex/"] {
            for pattern in ["ex/a", "./ex/a"] {
                let excludes = Excludes::new(&[pattern.into()], Path::new(dir)).unwrap();
                assert!(excludes.covers(b"a/b"), "{dir} {pattern}");
                assert!(!excludes.covers(b"b/a"), "{dir} {pattern}");
            }
        }
    }

    #[test]
    fn the_first_dot_segment_hides_a_path() {
        for (name, part) in [
            ("a/.git/b/.c", Some("a/.git/")),
            (".env", Some(".env")),
            (".well-known/.htaccess", Some(".well-known/.htaccess")),
            (".well-known/a", None),
            ("a./b.c", None),
        ] {
            assert_eq!(hidden_part(name.as_bytes()), part.map(str::as_bytes));
        }
    }
}
