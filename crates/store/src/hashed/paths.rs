//! Where a key's file is. This is a stored format.
//!
//! `files/6e/9f/6e9f59cd41461794-<24 hex digits>-cat.png`: folders from the position's leading
//! bytes, then the position, 96 bits of the key's SHA-256, and a readable tail. The SHA-256 makes
//! the name unique even for keys that differ only in case or were crafted to share a position.

use sha2::{Digest, Sha256};
use thumbring_ring::Key;

const TAIL_BYTES: usize = 64;

/// The folder for a position, relative to `files/` and with a trailing slash.
pub(crate) fn folder(position: u64, depth: u8) -> String {
    let mut path = String::with_capacity(128);
    for byte in &position.to_be_bytes()[..depth.into()] {
        push_hex(&mut path, &[*byte]);
        path.push('/');
    }
    path
}

/// A key's file, relative to `files/`.
pub(crate) fn file(key: &Key, depth: u8) -> String {
    let mut path = folder(key.position(), depth);
    push_hex(&mut path, &key.position().to_be_bytes());
    path.push('-');
    let hash = Sha256::new()
        .chain_update([key.namespace() as u8])
        .chain_update(key.name())
        .finalize();
    push_hex(&mut path, &hash[..12]);
    path.push('-');
    let name = key.name().rsplit(|&byte| byte == b'/').next();
    let name = name.unwrap_or_default();
    let tail = &name[name.len().saturating_sub(TAIL_BYTES)..];
    path.extend(tail.iter().map(|&byte| match byte {
        b'.' | b'-' => char::from(byte),
        _ if byte.is_ascii_alphanumeric() => char::from(byte),
        _ => '_',
    }));
    // Some filesystems drop a trailing dot.
    if path.ends_with('.') {
        path.push('_');
    }
    path
}

/// The position that a file's name gives. `None` for a file that is not ours.
pub(crate) fn position_in(name: &str) -> Option<u64> {
    let (position, rest) = name.split_once('-')?;
    let ours = position.len() == 16 && rest.as_bytes().get(24) == Some(&b'-');
    u64::from_str_radix(position, 16).ok().filter(|_| ours)
}

fn push_hex(text: &mut String, bytes: &[u8]) {
    const DIGITS: &[u8; 16] = b"0123456789abcdef";
    for byte in bytes {
        text.push(DIGITS[usize::from(byte >> 4)].into());
        text.push(DIGITS[usize::from(byte & 15)].into());
    }
}
