//! Reading a request's body: its framing, its length, and every digest that the client gave.

mod chunked;

use std::ops::RangeInclusive;

use base64::Engine;
use http::HeaderMap;
use sha2::{Digest, Sha256};

use self::chunked::Decoder;
use crate::checksum::{Algorithm, Checksum, Digests, Hasher, two_checksums};
use crate::error::{Code, Error, Result};
use crate::operation::Operation;
use crate::request::{Request, header_text};
use crate::signature::Verified;
use crate::signature::v4::PAYLOAD_HEADER;
use crate::text::{self, BASE64};

/// Turns the bytes that arrive into an object's data, and hashes each byte once for each digest.
///
/// It hands out data before the digest or the signature that covers it has arrived. So store
/// nothing until [`BodyReader::finish`] succeeds.
pub struct BodyReader {
    decoder: Option<Box<Decoder>>,
    hasher: Hasher,
    algorithm: Option<Algorithm>,
    /// Computes `x-amz-content-sha256`, unless the checksum is a SHA-256 already.
    payload_hasher: Option<Sha256>,
    length: Option<u64>,
    allowed_lengths: RangeInclusive<u64>,
    md5: Option<[u8; 16]>,
    checksum: Option<Checksum>,
    payload_hash: Option<[u8; 32]>,
}

/// What `x-amz-content-sha256` says about the body.
enum Payload {
    Plain(Option<[u8; 32]>),
    Chunks { are_signed: bool },
}

impl Payload {
    fn of(request: &Request) -> Result<Self> {
        // A client that does not sign with version 4 announces chunks with other headers alone.
        let has = |name| request.headers().contains_key(name);
        let is_encoded = || {
            let mut codings = text::items(request.header("content-encoding").unwrap_or_default());
            codings.any(|it| it.eq_ignore_ascii_case("aws-chunked"))
        };
        let has_chunks = has("x-amz-trailer") || (has(DECODED_LENGTH) && is_encoded());
        Ok(match request.header(PAYLOAD_HEADER) {
            None | Some("UNSIGNED-PAYLOAD") if has_chunks => Self::Chunks { are_signed: false },
            None | Some("UNSIGNED-PAYLOAD") => Self::Plain(None),
            Some("STREAMING-UNSIGNED-PAYLOAD-TRAILER") => Self::Chunks { are_signed: false },
            Some(
                "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" | "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER",
            ) => Self::Chunks { are_signed: true },
            Some(other) => match text::from_hex(other) {
                Some(hash) if !has_chunks => Self::Plain(Some(hash)),
                _ => {
                    return Code::InvalidArgument.because(
                        "x-amz-content-sha256 must be UNSIGNED-PAYLOAD, a STREAMING value for a \
                         body in chunks, or else the body's SHA-256 in hex.",
                    );
                }
            },
        })
    }
}

const DECODED_LENGTH: &str = "x-amz-decoded-content-length";

impl BodyReader {
    /// `verified` is `None` for an anonymous request.
    pub fn new(
        request: &Request,
        operation: Operation,
        verified: Option<Verified>,
    ) -> Result<Self> {
        // On these, the checksum headers describe the object and not the request's body.
        let checksums_are_of_body = !matches!(
            operation,
            Operation::CreateMultipartUpload
                | Operation::CompleteMultipartUpload
                | Operation::CopyObject
                | Operation::UploadPartCopy
        );
        let mut reader = Self::for_digests(request.headers(), checksums_are_of_body)?;
        let length = |name: &str| {
            let refusal = || Error::new(Code::InvalidArgument, format!("{name} is not a length."));
            let length = request.header(name);
            (length.map(|it| text::number::<u64>(it).ok_or_else(refusal))).transpose()
        };
        reader.length = length(DECODED_LENGTH)?;

        match Payload::of(request)? {
            Payload::Plain(hash) => {
                // A decoded length wins, so that unannounced chunks are never stored as data.
                reader.length = reader.length.or(length("content-length")?);
                reader.payload_hash = hash;
                let needs_own = hash.is_some() && reader.algorithm != Some(Algorithm::Sha256);
                reader.payload_hasher = needs_own.then(Sha256::new);
            }
            Payload::Chunks { are_signed } => {
                let chain = verified.and_then(|it| it.chain);
                if are_signed != chain.is_some() {
                    let message = "Signed chunks need a request signed with AWS4-HMAC-SHA256.";
                    return Code::InvalidRequest.because(message);
                }
                let trailer = announced_trailer(request)?;
                if let Some(algorithm) = trailer {
                    if reader.checksum.is_some() {
                        return Err(two_checksums());
                    }
                    reader.require(algorithm)?;
                }
                reader.decoder = Some(Box::new(Decoder::new(chain, trailer)));
            }
        }
        Ok(reader)
    }

    /// For a form's file. `fields` are the form's other fields.
    pub(crate) fn for_form(fields: &HeaderMap, lengths: RangeInclusive<u64>) -> Result<Self> {
        Ok(Self {
            allowed_lengths: lengths,
            ..Self::for_digests(fields, true)?
        })
    }

    fn for_digests(headers: &HeaderMap, with_checksum: bool) -> Result<Self> {
        let md5 = header_text(headers, "content-md5").map(|given| {
            let md5 = BASE64.decode(given).ok().and_then(|it| it.try_into().ok());
            md5.ok_or(Code::InvalidDigest)
        });
        let (mut algorithm, mut checksum) = (None, None);
        if with_checksum {
            // As at Amazon, a checksum that is sent outranks the name of an algorithm.
            algorithm = Algorithm::requested_in(headers)?;
            if let Some((sent, value)) = Algorithm::sent_in(headers)? {
                (algorithm, checksum) = (Some(sent), Some(Checksum::parse(sent, value)?));
            }
        }
        Ok(Self {
            decoder: None,
            hasher: Hasher::new(algorithm),
            algorithm,
            payload_hasher: None,
            length: None,
            allowed_lengths: 0..=u64::MAX,
            md5: md5.transpose()?,
            checksum,
            payload_hash: None,
        })
    }

    /// The data's length without any framing, if the request declares it.
    pub fn length(&self) -> Option<u64> {
        self.length
    }

    /// The checksum that is being computed.
    pub fn algorithm(&self) -> Option<Algorithm> {
        self.algorithm
    }

    /// Computes this checksum even if the client sent none. Call it before the first read.
    pub fn require(&mut self, algorithm: Algorithm) -> Result<()> {
        assert_eq!(self.hasher.length(), 0, "some of the body has been read");
        if let Some(other) = self.algorithm.filter(|it| *it != algorithm) {
            let (expected, other) = (algorithm.name(), other.name());
            let message = format!("Checksum Type mismatch: expected {expected}, and got {other}.");
            return Code::InvalidRequest.because(message);
        }
        (self.algorithm, self.hasher) = (Some(algorithm), Hasher::new(Some(algorithm)));
        if algorithm == Algorithm::Sha256 {
            self.payload_hasher = None;
        }
        Ok(())
    }

    /// Takes the next run of data from the front of `input`. `None` means that `input` is used up.
    pub fn read<'a>(&mut self, input: &mut &'a [u8]) -> Result<Option<&'a [u8]>> {
        let data = match &mut self.decoder {
            Some(decoder) => decoder.read(input)?,
            None => Some(std::mem::take(input)).filter(|it| !it.is_empty()),
        };
        let Some(data) = data else {
            return Ok(None);
        };
        let (length, most) = (
            self.hasher.length() + data.len() as u64,
            self.allowed_lengths.end(),
        );
        if self.length.is_some_and(|declared| length > declared) {
            return Err(Code::IncompleteBody.into());
        } else if length > *most {
            return Code::EntityTooLarge
                .because(format!("The policy allows {most} bytes at most."));
        }
        self.hasher.update(data);
        if let Some(hasher) = &mut self.payload_hasher {
            hasher.update(data);
        }
        Ok(Some(data))
    }

    /// Call at the end of the body. Succeeds only if the data is whole and passes every check.
    pub fn finish(self) -> Result<Digests> {
        let trailer = self.decoder.map(|it| it.finish()).transpose()?.flatten();
        let digests = self.hasher.finish();
        let least = self.allowed_lengths.start();
        if self.length.is_some_and(|it| it != digests.length) {
            return Err(Code::IncompleteBody.into());
        } else if digests.length < *least {
            return Code::EntityTooSmall
                .because(format!("The policy needs {least} bytes or more."));
        }
        if let Some(expected) = self.payload_hash {
            let matches = match self.payload_hasher {
                Some(hasher) => hasher.finalize()[..] == expected,
                None => digests.checksum == Checksum::new(Algorithm::Sha256, &expected),
            };
            if !matches {
                return Err(Code::XAmzContentSHA256Mismatch.into());
            }
        }
        let bad = |name: &str| format!("The body does not match its {name}. Send it again.");
        if self.md5.is_some_and(|it| it != digests.md5) {
            return Code::BadDigest.because(bad("Content-MD5"));
        }
        match self.checksum.or(trailer) {
            Some(it) if Some(it) != digests.checksum => {
                Code::BadDigest.because(bad(it.algorithm().name()))
            }
            _ => Ok(digests),
        }
    }
}

fn announced_trailer(request: &Request) -> Result<Option<Algorithm>> {
    let Some(name) = request.header("x-amz-trailer").filter(|it| !it.is_empty()) else {
        return Ok(None);
    };
    match text::strip_prefix_in_any_case(name, "x-amz-checksum-") {
        Some(algorithm) if !name.contains(',') => Algorithm::supported(algorithm).map(Some),
        _ => Code::InvalidRequest.because("x-amz-trailer must name one x-amz-checksum header."),
    }
}
