//! Making names and messages safe to show. A key or a reply may hold a terminal's control codes.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// The text, with its control characters escaped.
pub fn printable(text: &str) -> String {
    let escape = |c: char| match c.is_control() {
        true => c.escape_default().to_string(),
        false => c.to_string(),
    };
    text.chars().map(escape).collect()
}

/// As [`printable`], with `\xNN` for each byte that is not UTF-8.
pub fn printable_bytes(bytes: &[u8]) -> String {
    let chunks = bytes.utf8_chunks();
    let parts = chunks.flat_map(|c| [printable(c.valid()), c.invalid().escape_ascii().to_string()]);
    parts.collect()
}

/// As [`printable_bytes`].
pub fn printable_path(path: &Path) -> String {
    printable_bytes(path.as_os_str().as_bytes())
}
