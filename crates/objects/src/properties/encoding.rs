//! Properties as numbered attributes. This is a stored format, which `docs/formats.md` describes.

use bytes::Bytes;
use http::HeaderValue;
use thumbring_ring::Attributes;
use thumbring_s3::{Algorithm, Checksum, ObjectChecksum};

use super::{Md5Etag, Properties, STORED_HEADERS};
use crate::buckets::BucketId;
use crate::error::Error;

const BUCKET: u8 = 1;
const PUBLIC: u8 = 2;
const ETAG: u8 = 3;
const CHECKSUM: u8 = 4;
const PARTS: u8 = 5;
const USER_METADATA: u8 = 6;
const TAG: u8 = 7;
/// Each of [`STORED_HEADERS`] has a number, from this one on.
const FIRST_HEADER: u8 = 16;

/// An algorithm's number is its place here, counted from 1.
const ALGORITHMS: [Algorithm; 5] = [
    Algorithm::Crc32,
    Algorithm::Crc32c,
    Algorithm::Crc64Nvme,
    Algorithm::Sha1,
    Algorithm::Sha256,
];

impl Properties {
    /// The attributes that the nodes store. The default properties give none.
    pub fn encode(&self) -> Result<Attributes, Error> {
        let mut all = Vec::new();
        all.extend(self.bucket.map(|id| (BUCKET, id.0.to_le_bytes().to_vec())));
        all.extend(self.is_public.then(|| (PUBLIC, Vec::new())));
        all.extend(self.etag.map(|it| (ETAG, counted(it.parts, &it.md5))));
        all.extend(self.checksum.as_ref().and_then(encode_checksum));
        for (name, value) in &self.user_metadata {
            all.push((USER_METADATA, pair(name, value)));
        }
        for (key, value) in &self.tags {
            all.push((TAG, pair(key, value.as_bytes())));
        }
        for (name, value) in &self.headers {
            let place = STORED_HEADERS.iter().position(|stored| stored == name);
            all.extend(place.map(|it| (FIRST_HEADER + it as u8, value.as_bytes().to_vec())));
        }
        let required = || {
            let all = all.iter().chain(&self.unknown);
            all.map(|(tag, value)| (*tag, &value[..]))
        };
        let parts = (!self.parts.is_empty()).then_some((PARTS, &self.parts[..]));
        Attributes::new(required().chain(parts))
            .or_else(|_| Attributes::new(required()))
            .map_err(|_| Error::PropertiesTooLarge)
    }

    /// The inverse of [`Properties::encode`]. An attribute that this release cannot read is kept as
    /// it is. If that one names the bucket, the object belongs to a bucket that no proxy knows.
    pub fn decode(attributes: &Attributes) -> Self {
        let mut properties = Self::default();
        for (tag, value) in attributes.iter() {
            if properties.read(tag, value).is_none() {
                properties.unknown.push((tag, value.to_vec()));
            }
        }
        if properties.unknown.iter().any(|(tag, _)| *tag == BUCKET) {
            properties.bucket = Some(BucketId::UNREADABLE);
        }
        properties
    }

    fn read(&mut self, tag: u8, value: &[u8]) -> Option<()> {
        match tag {
            BUCKET => self.bucket = Some(BucketId(u64::from_le_bytes(value.try_into().ok()?))),
            PUBLIC if value.is_empty() => self.is_public = true,
            ETAG => {
                let (parts, md5) = split_counted(value)?;
                self.etag = Some(Md5Etag::new(md5.try_into().ok()?, parts));
            }
            CHECKSUM => self.checksum = Some(decode_checksum(value)?),
            PARTS => self.parts = Bytes::copy_from_slice(value),
            USER_METADATA => self.user_metadata.push(split_pair(value)?),
            TAG => {
                let (key, value) = split_pair(value)?;
                self.tags.push((key, String::from_utf8(value).ok()?));
            }
            _ => {
                let place = usize::from(tag.checked_sub(FIRST_HEADER)?);
                let name = STORED_HEADERS.into_iter().nth(place)?;
                let value = HeaderValue::from_bytes(value).ok()?;
                self.headers.push((name, value));
            }
        }
        Some(())
    }
}

fn encode_checksum(object: &ObjectChecksum) -> Option<(u8, Vec<u8>)> {
    let algorithm = object.checksum.algorithm();
    let place = ALGORITHMS.iter().position(|&it| it == algorithm)?;
    let mut value = vec![place as u8 + 1];
    value.extend(counted(object.parts, object.checksum.as_bytes()));
    Some((CHECKSUM, value))
}

fn decode_checksum(value: &[u8]) -> Option<ObjectChecksum> {
    let (number, rest) = value.split_first()?;
    let algorithm = *ALGORITHMS.get(usize::from(number.checked_sub(1)?))?;
    let (parts, digest) = split_counted(rest)?;
    let mut object = ObjectChecksum::from(Checksum::new(algorithm, digest)?);
    object.parts = parts;
    Some(object)
}

/// A count of parts in two bytes, where 0 stands for none, and then a digest.
fn counted(parts: Option<u16>, digest: &[u8]) -> Vec<u8> {
    [&parts.unwrap_or(0).to_le_bytes()[..], digest].concat()
}

fn split_counted(value: &[u8]) -> Option<(Option<u16>, &[u8])> {
    let (count, digest) = value.split_first_chunk()?;
    let count = u16::from_le_bytes(*count);
    Some(((count > 0).then_some(count), digest))
}

/// A name's length in two bytes, the name, and a value. A name too long for that cannot be stored.
fn pair(name: &str, value: &[u8]) -> Vec<u8> {
    let length = (name.len() as u16).to_le_bytes();
    [&length[..], name.as_bytes(), value].concat()
}

fn split_pair(pair: &[u8]) -> Option<(String, Vec<u8>)> {
    let (length, rest) = pair.split_first_chunk()?;
    let (name, value) = rest.split_at_checked(u16::from_le_bytes(*length).into())?;
    Some((str::from_utf8(name).ok()?.to_owned(), value.to_vec()))
}
