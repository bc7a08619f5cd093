//! A rule's `prefix`, which is plain text though other tools take a pattern there.

use percent_encoding::percent_decode_str;
use thumbring_config::{Error, Source};
use thumbring_ring::{Key, KeyError};

/// Reads a prefix as a request's path is read, so that no other spelling slips past a private one.
pub(super) fn read(
    source: &Source,
    at: &[&str],
    text: &str,
    private: Option<bool>,
) -> Result<Vec<u8>, Error> {
    if text.contains(char::is_control) {
        let message = format!(
            "{text:?} has a line break or another control character; remove it, and write the \
             prefix with no > or | before it"
        );
        return Err(source.error_at(at, message));
    }
    let key = Key::from_path(text.as_bytes()).map_err(|error| {
        let remedy = match error {
            KeyError::Relative => "; write the start of a URL's path, such as /invoices/",
            KeyError::BadEscape => "; write %25 for a real %",
            _ => "",
        };
        source.error_at(at, format_args!("{error}{remedy}"))
    })?;
    if let Some((at_sign, sign)) = pattern_sign(text) {
        let folder = &text[..=text[..at_sign].rfind('/').unwrap_or(0)];
        let message = format!(
            "a prefix is plain text, so {text:?} covers only keys with a real {sign:?} there; \
             write {folder} for all that is in that folder, or %{:02X} for a real {sign:?}",
            sign as u8
        );
        // Of the signs, only this one is never meant as part of a folder's name.
        if private == Some(true) && text.contains('*') {
            return Err(source.error_at(at, format_args!("nothing would be private: {message}")));
        }
        source.warn_at(at, message);
    }
    let written: Vec<_> = percent_decode_str(text).skip(1).collect();
    if written != key.name() {
        let message = format!(
            "{text:?} is read as /{}, as a request's path would be; write only the path, with no \
             host and no //, . or .. in it",
            key.encoded_name()
        );
        source.warn_at(at, message);
    }
    if private == Some(false) && may_lack_its_slash(text) {
        let message = format!("this also makes {text}-old/ and the like public; write {text}/");
        source.warn_at(at, message);
    }
    Ok(key.name().to_vec())
}

/// Whether the prefix ends in what looks like a folder's name.
pub(super) fn may_lack_its_slash(text: &str) -> bool {
    let last = text.rsplit('/').next().unwrap_or_default();
    !last.is_empty() && !last.contains('.')
}

/// The first character that belongs to a glob, a regular expression, a route or a list.
fn pattern_sign(text: &str) -> Option<(usize, char)> {
    text.char_indices().find(|&(at, sign)| {
        let (before, after) = (&text[..at], &text[at + sign.len_utf8()..]);
        match sign {
            '*' | '?' | '|' | '{' | '[' | '^' | '$' | '\\' | '<' | '#' => true,
            ':' | '(' => before.ends_with('/'),
            '+' => before.ends_with('.'),
            ',' | ' ' => before.ends_with('/') || after.is_empty() || after.trim().starts_with('/'),
            _ => false,
        }
    })
}
