//! The keys of uploads and parts. This is a stored format, which `docs/formats.md` describes.

use thumbring_ring::{Key, Namespace};

use crate::buckets::BucketId;
use crate::error::Error;

const UPLOADS: &str = "/s3/uploads/";
const PARTS: &str = "/s3/parts/";
const PENDING: &str = "/s3/pending/";

const ID_BYTES: usize = 32;
/// What follows the object's name in a pending upload's key: a NUL, which sorts below every other
/// byte, and the upload's id.
pub const SUFFIX_BYTES: usize = 1 + ID_BYTES;

/// An empty file that makes an upload appear in listings, which are ordered by the object's name. It is
/// also the last of an upload's files to be removed, so it shows what is left to clean up.
pub struct Pending<'a> {
    pub name: &'a [u8],
    pub id: &'a str,
}

/// Begins with the time, so that one key's uploads are listed oldest first.
pub fn new_id(now_millis: u64) -> String {
    format!(
        "{:012x}{:020x}",
        now_millis % (1 << 48),
        fastrand::u128(..1 << 80)
    )
}

pub fn is_id(text: &str) -> bool {
    text.len() == ID_BYTES
        && text
            .bytes()
            .all(|it| matches!(it, b'0'..=b'9' | b'a'..=b'f'))
}

/// Each `id` below must have passed [`is_id`].
pub fn upload(id: &str) -> Key {
    short(format!("{UPLOADS}{id}"))
}

pub fn parts_of(id: &str) -> Key {
    short(format!("{PARTS}{id}/"))
}

pub fn part(id: &str, number: u16) -> Key {
    short(format!("{PARTS}{id}/{number:05}"))
}

pub fn number_of(part: &Key) -> Option<u16> {
    let digits = part.name().rsplit(|&byte| byte == b'/').next()?;
    str::from_utf8(digits).ok()?.parse().ok()
}

pub fn all_pending() -> Key {
    short(PENDING.into())
}

pub fn pending_in(bucket: BucketId) -> Key {
    short(format!("{PENDING}{bucket}/"))
}

/// A name that sorts among the pending uploads of an object as this id does. The id may be any text.
/// An empty one sorts after them all.
pub fn marker(name: &[u8], id: &str) -> Vec<u8> {
    let mut suffix = [&[0], id.as_bytes()].concat();
    suffix.resize(SUFFIX_BYTES, if id.is_empty() { u8::MAX } else { 0 });
    [name, &suffix].concat()
}

fn short(name: String) -> Key {
    Key::new(Namespace::Cluster, name.as_bytes()).expect("a short name")
}

impl<'a> Pending<'a> {
    pub fn key(&self, bucket: BucketId) -> Result<Key, Error> {
        let name = [pending_in(bucket).name(), &marker(self.name, self.id)].concat();
        Key::exact(Namespace::Cluster, &name).map_err(|_| Error::KeyTooLong)
    }

    /// From the name of its key.
    pub fn parse(whole: &'a [u8]) -> Option<Self> {
        let rest = whole.strip_prefix(PENDING.as_bytes())?;
        let rest = &rest[rest.iter().position(|&byte| byte == b'/')? + 1..];
        let (name, suffix) = rest.split_at(rest.len().checked_sub(SUFFIX_BYTES)?);
        let id = str::from_utf8(suffix.strip_prefix(&[0])?).ok()?;
        is_id(id).then_some(Self { name, id })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ID: &str = "01a2b3c4d5e60123456789abcdef0123";

    #[test]
    fn the_stored_names_do_not_change() {
        let (name, id) = (&b"a/b"[..], ID);
        let pending = Pending { name, id }.key(BucketId(255)).unwrap();

        let expected = format!("/s3/pending/00000000000000ff/a/b\0{ID}");
        assert_eq!(pending.name(), expected.as_bytes());
        assert_eq!(upload(ID).to_string(), format!("cluster//s3/uploads/{ID}"));
        assert_eq!(
            part(ID, 7).name(),
            format!("/s3/parts/{ID}/00007").as_bytes()
        );
        assert_eq!(number_of(&part(ID, 10_000)), Some(10_000));
    }

    #[test]
    fn the_longest_name_of_an_object_fits_and_comes_back() {
        let (name, id) = (&b"/\0".repeat(512)[..], &new_id(u64::MAX)[..]);
        let key = Pending { name, id }.key(BucketId(1)).unwrap();
        let parsed = Pending::parse(key.name()).unwrap();
        assert_eq!((parsed.name, parsed.id), (name, id));
    }

    #[test]
    fn a_marker_sorts_between_the_uploads_of_two_names() {
        let order = [("a", "0"), ("a", ID), ("a", ""), ("a\x01", ID), ("a/", ID)];
        assert!(
            order
                .map(|(name, id)| marker(name.as_bytes(), id))
                .is_sorted()
        );
        assert!(new_id(0x99) < new_id(0x100));
        assert!(!is_id("../buckets/aaaaaaaaaaaaaaaaaaaaa") && !is_id(""));
    }
}
