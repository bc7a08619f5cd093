//! ETags and checksums: computing them, writing them, and joining those of an upload's parts.

use std::fmt;

use base64::Engine;
use base64::display::Base64Display;
use http::{HeaderMap, HeaderName, HeaderValue};
use md5::Md5;
use sha1::Sha1;
use sha2::{Digest, Sha256};

use crate::crc::Crc;
use crate::error::{Code, Error, Result};
use crate::request::{Request, header_text};
use crate::text::{self, BASE64};

/// A server stores each of these in its own way, so the list is exhaustive.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

impl Algorithm {
    pub const ALL: [Self; 5] = [
        Self::Crc32,
        Self::Crc32c,
        Self::Crc64Nvme,
        Self::Sha1,
        Self::Sha256,
    ];

    /// The element in XML, the header, and a checksum's length.
    fn facts(self) -> (&'static str, &'static str, usize) {
        match self {
            Self::Crc32 => ("ChecksumCRC32", "x-amz-checksum-crc32", 4),
            Self::Crc32c => ("ChecksumCRC32C", "x-amz-checksum-crc32c", 4),
            Self::Crc64Nvme => ("ChecksumCRC64NVME", "x-amz-checksum-crc64nvme", 8),
            Self::Sha1 => ("ChecksumSHA1", "x-amz-checksum-sha1", 20),
            Self::Sha256 => ("ChecksumSHA256", "x-amz-checksum-sha256", 32),
        }
    }

    pub fn name(self) -> &'static str {
        &self.element()["Checksum".len()..]
    }

    pub(crate) fn element(self) -> &'static str {
        self.facts().0
    }

    pub fn header(self) -> HeaderName {
        HeaderName::from_static(self.facts().1)
    }

    fn width(self) -> usize {
        self.facts().2
    }

    fn crc(self) -> Option<Crc> {
        match self {
            Self::Crc32 => Some(Crc::ISO),
            Self::Crc32c => Some(Crc::CASTAGNOLI),
            Self::Crc64Nvme => Some(Crc::NVME),
            Self::Sha1 | Self::Sha256 => None,
        }
    }

    /// In either case.
    pub fn from_name(name: &str) -> Option<Self> {
        (Self::ALL.into_iter()).find(|it| it.name().eq_ignore_ascii_case(name))
    }

    pub(crate) fn supported(name: &str) -> Result<Self> {
        Self::from_name(name).ok_or_else(|| {
            let message = format!(
                "Thumbring does not implement the checksum {name:.32}. \
                 Use CRC32, CRC32C, CRC64NVME, SHA1 or SHA256."
            );
            Error::new(Code::NotImplemented, message)
        })
    }

    /// The checksum that a request asks the server to compute.
    pub fn requested(request: &Request) -> Result<Option<Self>> {
        Self::requested_in(request.headers())
    }

    pub(crate) fn requested_in(headers: &HeaderMap) -> Result<Option<Self>> {
        let name = header_text(headers, "x-amz-checksum-algorithm")
            .or_else(|| header_text(headers, "x-amz-sdk-checksum-algorithm"));
        let name = name.filter(|it| !it.is_empty());
        name.map(Self::supported).transpose()
    }

    /// The one checksum among the headers, with its value still as text.
    pub(crate) fn sent_in(headers: &HeaderMap) -> Result<Option<(Self, &str)>> {
        let mut found = None;
        for (name, value) in headers {
            match name.as_str().strip_prefix("x-amz-checksum-") {
                None | Some("algorithm" | "mode" | "type") => {}
                Some(_) if found.is_some() => return Err(two_checksums()),
                Some(name) => {
                    let value = value.to_str().unwrap_or_default().trim();
                    found = Some((Self::supported(name)?, value));
                }
            }
        }
        Ok(found)
    }
}

pub fn two_checksums() -> Error {
    let message = "The request names two checksums. Use one algorithm, besides Content-MD5.";
    Error::new(Code::InvalidRequest, message)
}

/// Whether an object's checksum is of its bytes, or of its parts' checksums.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum ChecksumType {
    FullObject,
    Composite,
}

impl ChecksumType {
    pub fn name(self) -> &'static str {
        match self {
            Self::FullObject => "FULL_OBJECT",
            Self::Composite => "COMPOSITE",
        }
    }

    pub(crate) fn requested(request: &Request) -> Result<Option<Self>> {
        match request.header("x-amz-checksum-type") {
            None | Some("") => Ok(None),
            Some("FULL_OBJECT") => Ok(Some(Self::FullObject)),
            Some("COMPOSITE") => Ok(Some(Self::Composite)),
            Some(_) => Code::InvalidRequest
                .because("x-amz-checksum-type must be FULL_OBJECT or COMPOSITE."),
        }
    }

    /// The checksum that CreateMultipartUpload asks for.
    pub fn of_upload(request: &Request) -> Result<Option<(Algorithm, Self)>> {
        let (algorithm, kind) = match (Algorithm::requested(request)?, Self::requested(request)?) {
            (None, None) => return Ok(None),
            (None, Some(_)) => {
                let message = "x-amz-checksum-type needs x-amz-checksum-algorithm.";
                return Code::InvalidRequest.because(message);
            }
            (Some(algorithm), Some(kind)) => (algorithm, kind),
            (Some(Algorithm::Crc64Nvme), None) => (Algorithm::Crc64Nvme, Self::FullObject),
            (Some(algorithm), None) => (algorithm, Self::Composite),
        };
        kind.check(algorithm)?;
        Ok(Some((algorithm, kind)))
    }

    fn check(self, algorithm: Algorithm) -> Result<()> {
        match (self, algorithm) {
            (Self::FullObject, Algorithm::Sha1 | Algorithm::Sha256)
            | (Self::Composite, Algorithm::Crc64Nvme) => {
                let (kind, algorithm) = (self.name(), algorithm.name());
                Code::InvalidRequest.because(format!("{algorithm} has no {kind} checksum."))
            }
            _ => Ok(()),
        }
    }
}

/// One checksum. It is displayed in base64.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Checksum {
    algorithm: Algorithm,
    /// Padded with zeros.
    bytes: [u8; 32],
}

impl Checksum {
    /// `None` if the algorithm's checksums have another length.
    pub fn new(algorithm: Algorithm, bytes: &[u8]) -> Option<Self> {
        (bytes.len() == algorithm.width()).then(|| Self::padded(algorithm, bytes))
    }

    fn padded(algorithm: Algorithm, digest: &[u8]) -> Self {
        let mut bytes = [0; 32];
        bytes[..digest.len()].copy_from_slice(digest);
        Self { algorithm, bytes }
    }

    fn of_crc(algorithm: Algorithm, crc: u64) -> Self {
        Self::padded(algorithm, &crc.to_be_bytes()[8 - algorithm.width()..])
    }

    fn to_crc(self) -> u64 {
        (self.as_bytes().iter()).fold(0, |crc, &byte| (crc << 8) | u64::from(byte))
    }

    pub(crate) fn parse(algorithm: Algorithm, base64: &str) -> Result<Self> {
        let mut bytes = [0; 36];
        let length = BASE64.decode_slice(base64, &mut bytes).unwrap_or(0);
        Self::new(algorithm, &bytes[..length]).ok_or_else(|| {
            let (name, width) = (algorithm.name(), algorithm.width());
            let message = format!("A {name} checksum must be {width} bytes in base64.");
            Error::new(Code::BadDigest, message)
        })
    }

    pub fn algorithm(&self) -> Algorithm {
        self.algorithm
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.algorithm.width()]
    }
}

impl fmt::Display for Checksum {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        Base64Display::new(self.as_bytes(), &BASE64).fmt(out)
    }
}

/// A whole object's checksum.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ObjectChecksum {
    pub checksum: Checksum,
    /// How many parts a composite checksum was made from.
    pub parts: Option<u16>,
}

impl ObjectChecksum {
    /// Joins the parts' checksums, given with their sizes and in order. It needs none of the bytes.
    pub fn of_parts(
        algorithm: Algorithm,
        kind: ChecksumType,
        parts: impl IntoIterator<Item = (Checksum, u64)>,
    ) -> Result<Self> {
        kind.check(algorithm)?;
        let crc = algorithm.crc().filter(|_| kind == ChecksumType::FullObject);
        // Zero is the CRC of no bytes, in all three algorithms.
        let (mut combined, mut composite, mut count) = (0, State::new(algorithm), 0u16);
        for (part, size) in parts {
            if part.algorithm != algorithm {
                let message = format!("Every part needs a {} checksum.", algorithm.name());
                return Code::InvalidPart.because(message);
            }
            count = count.checked_add(1).ok_or(Code::InvalidPart)?;
            match crc {
                Some(crc) => combined = crc.join(combined, part.to_crc(), size),
                None => composite.update(part.as_bytes()),
            }
        }
        Ok(match crc {
            Some(_) => Checksum::of_crc(algorithm, combined).into(),
            None => Self {
                checksum: composite.finish(),
                parts: Some(count),
            },
        })
    }

    pub fn kind(&self) -> ChecksumType {
        match self.parts {
            Some(_) => ChecksumType::Composite,
            None => ChecksumType::FullObject,
        }
    }

    /// Gives the checksum's own header and `x-amz-checksum-type`.
    pub fn write_headers(&self, mut add: impl FnMut(HeaderName, HeaderValue)) {
        let value = HeaderValue::try_from(self.to_string()).expect("base64 fits in a header");
        add(self.checksum.algorithm.header(), value);
        let kind = HeaderValue::from_static(self.kind().name());
        add(
            const { HeaderName::from_static("x-amz-checksum-type") },
            kind,
        );
    }
}

impl From<Checksum> for ObjectChecksum {
    fn from(checksum: Checksum) -> Self {
        Self {
            checksum,
            parts: None,
        }
    }
}

impl fmt::Display for ObjectChecksum {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.checksum.fmt(out)?;
        self.parts.map_or(Ok(()), |parts| write!(out, "-{parts}"))
    }
}

/// A checksum that is being computed.
#[allow(
    clippy::large_enum_variant,
    reason = "a box would cost each upload an allocation"
)]
enum State {
    Crc(Algorithm, crc_fast::Digest),
    Sha1(Sha1),
    Sha256(Sha256),
}

impl State {
    fn new(algorithm: Algorithm) -> Self {
        match algorithm.crc() {
            Some(crc) => Self::Crc(algorithm, crc_fast::Digest::new(crc.algorithm)),
            None if algorithm == Algorithm::Sha1 => Self::Sha1(Sha1::new()),
            None => Self::Sha256(Sha256::new()),
        }
    }

    fn update(&mut self, bytes: &[u8]) {
        match self {
            Self::Crc(_, crc) => crc.update(bytes),
            Self::Sha1(sha) => sha.update(bytes),
            Self::Sha256(sha) => sha.update(bytes),
        }
    }

    fn finish(self) -> Checksum {
        match self {
            Self::Crc(algorithm, crc) => Checksum::of_crc(algorithm, crc.finalize()),
            Self::Sha1(sha) => Checksum::padded(Algorithm::Sha1, &sha.finalize()),
            Self::Sha256(sha) => Checksum::padded(Algorithm::Sha256, &sha.finalize()),
        }
    }
}

/// What is known about a body once all of it has passed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct Digests {
    pub md5: [u8; 16],
    pub checksum: Option<Checksum>,
    pub length: u64,
}

/// Computes an MD5, and at most one checksum beside it.
pub struct Hasher {
    md5: Md5,
    checksum: Option<State>,
    length: u64,
}

impl Hasher {
    pub fn new(algorithm: Option<Algorithm>) -> Self {
        Self {
            md5: Md5::new(),
            checksum: algorithm.map(State::new),
            length: 0,
        }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        self.md5.update(bytes);
        if let Some(checksum) = &mut self.checksum {
            checksum.update(bytes);
        }
        self.length += bytes.len() as u64;
    }

    pub(crate) fn length(&self) -> u64 {
        self.length
    }

    pub fn finish(self) -> Digests {
        Digests {
            md5: self.md5.finalize().into(),
            checksum: self.checksum.map(State::finish),
            length: self.length,
        }
    }
}

/// In quotes. With `parts`, `md5` is the MD5 of the parts' MD5s.
pub fn etag(md5: &[u8; 16], parts: Option<u16>) -> String {
    let mut etag = String::with_capacity(40);
    etag.push('"');
    etag.extend(text::hex(md5).map(char::from));
    if let Some(parts) = parts {
        etag += &format!("-{parts}");
    }
    etag.push('"');
    etag
}

/// The MD5 in a part's ETag, which clients send with or without its quotes.
pub fn parse_etag(etag: &str) -> Option<[u8; 16]> {
    text::from_hex(etag.trim().trim_matches('"'))
}
