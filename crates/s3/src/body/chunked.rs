//! The `aws-chunked` framing, decoded as it arrives and without copying the data.
//!
//! ```text
//! 5;chunk-signature=…\r\nhello\r\n
//! 0;chunk-signature=…\r\n
//! x-amz-checksum-crc32:NhCmhg==\r\n
//! x-amz-trailer-signature:…\r\n\r\n
//! ```
//!
//! An unsigned body has no signatures, and a body with no trailing checksum has no trailers.

use sha2::{Digest, Sha256};

use crate::checksum::{Algorithm, Checksum};
use crate::error::{Code, Error, Result};
use crate::limits::{CHUNK_LINE_BYTES, TRAILER_BYTES};
use crate::signature::v4::Chain;
use crate::text;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Size,
    /// This many of a chunk's bytes are still to come.
    Data(u64),
    AfterData,
    Trailers,
    /// Only blank lines may follow the trailers' signature.
    Sealed,
}

struct Signing {
    chain: Box<Chain>,
    /// Of the current chunk, or of the trailers.
    hash: Sha256,
    /// The current chunk's.
    signature: String,
}

pub struct Decoder {
    state: State,
    /// The line that has begun to arrive.
    line: Vec<u8>,
    signing: Option<Signing>,
    announced: Option<Algorithm>,
    trailer: Option<Checksum>,
    trailer_bytes: usize,
}

fn misframed(why: &str) -> Error {
    let message = format!("The body is not valid aws-chunked: {why}.");
    Error::new(Code::IncompleteBody, message)
}

impl Decoder {
    pub fn new(chain: Option<Box<Chain>>, announced: Option<Algorithm>) -> Self {
        Self {
            state: State::Size,
            line: Vec::new(),
            signing: chain.map(|chain| Signing {
                chain,
                hash: Sha256::new(),
                signature: String::new(),
            }),
            announced,
            trailer: None,
            trailer_bytes: 0,
        }
    }

    /// The next run of data in `input`, or `None` once all of `input` is consumed.
    pub fn read<'a>(&mut self, input: &mut &'a [u8]) -> Result<Option<&'a [u8]>> {
        while !input.is_empty() {
            if let State::Data(left) = self.state {
                let data;
                (data, *input) = input.split_at(left.min(input.len() as u64) as usize);
                if let Some(signing) = &mut self.signing {
                    signing.hash.update(data);
                }
                self.state = match left - data.len() as u64 {
                    0 => self.verify_chunk().map(|()| State::AfterData)?,
                    left => State::Data(left),
                };
                return Ok(Some(data));
            }

            let end = memchr::memchr(b'\n', input);
            let piece;
            (piece, *input) = input.split_at(end.map_or(input.len(), |end| end + 1));
            if matches!(self.state, State::Trailers | State::Sealed) {
                self.trailer_bytes += piece.len();
            }
            if self.line.len() + piece.len() > CHUNK_LINE_BYTES {
                return Err(misframed("a line between chunks is too long"));
            } else if self.trailer_bytes > TRAILER_BYTES {
                return Err(Code::MalformedTrailerError.into());
            }
            self.line.extend_from_slice(piece);
            if end.is_some() {
                self.end_line()?;
            }
        }
        Ok(None)
    }

    fn end_line(&mut self) -> Result<()> {
        let mut buffer = std::mem::take(&mut self.line);
        let line = str::from_utf8(&buffer).map_err(|_| misframed("a line is not text"))?;
        match self.state {
            State::Size => self.begin_chunk(line)?,
            State::AfterData if line == "\r\n" => self.state = State::Size,
            State::AfterData | State::Data(_) => {
                return Err(misframed("a chunk does not end where its size says"));
            }
            // SDKs differ in the blank lines and the line ends that they put around trailers.
            State::Trailers | State::Sealed if line.trim_ascii().is_empty() => {}
            State::Trailers => self.take_trailer(line)?,
            State::Sealed => return Err(Code::MalformedTrailerError.into()),
        }
        buffer.clear();
        self.line = buffer;
        Ok(())
    }

    fn begin_chunk(&mut self, line: &str) -> Result<()> {
        let no_size = || misframed("a chunk does not begin with its size in hex");
        let line = line.strip_suffix("\r\n").ok_or_else(no_size)?;
        let (digits, extension) = line.split_once(';').unwrap_or((line, ""));
        let size = u64::from_str_radix(digits, 16).ok();
        let size = size
            .filter(|_| !digits.starts_with('+'))
            .ok_or_else(no_size)?;
        if let Some(signing) = &mut self.signing {
            let signature = extension.strip_prefix("chunk-signature=");
            let signature = signature.ok_or_else(|| misframed("a chunk has no signature"))?;
            signature.clone_into(&mut signing.signature);
        }
        self.state = match size {
            0 => self.verify_chunk().map(|()| State::Trailers)?,
            size => State::Data(size),
        };
        Ok(())
    }

    fn verify_chunk(&mut self) -> Result<()> {
        self.signing.as_mut().map_or(Ok(()), |it| {
            (it.chain).verify_chunk(&it.signature, &it.hash.finalize_reset().into())
        })
    }

    fn take_trailer(&mut self, line: &str) -> Result<()> {
        let (name, value) = line.split_once(':').ok_or(Code::MalformedTrailerError)?;
        let (name, value) = (name.trim().to_ascii_lowercase(), value.trim());
        if let (Some(signing), "x-amz-trailer-signature") = (&mut self.signing, &*name) {
            let hash = signing.hash.finalize_reset().into();
            signing.chain.verify_trailers(value, &hash)?;
            self.state = State::Sealed;
            return Ok(());
        }
        let algorithm = text::strip_prefix_in_any_case(&name, "x-amz-checksum-");
        match algorithm.and_then(Algorithm::from_name) {
            Some(algorithm) if Some(algorithm) == self.announced && self.trailer.is_none() => {
                self.trailer = Some(Checksum::parse(algorithm, value)?);
            }
            _ => return Err(Code::MalformedTrailerError.into()),
        }
        if let Some(signing) = &mut self.signing {
            signing.hash.update(format!("{name}:{value}\n"));
        }
        Ok(())
    }

    /// Checks that the body is whole, and gives its trailing checksum.
    pub fn finish(mut self) -> Result<Option<Checksum>> {
        if !matches!(self.state, State::Trailers | State::Sealed) {
            return Err(misframed("it ends before its last chunk"));
        }
        self.end_line()?;
        let lacks_signature = self.signing.is_some() && self.state != State::Sealed;
        match self.announced.is_some() && (self.trailer.is_none() || lacks_signature) {
            true => Err(Code::MalformedTrailerError.into()),
            false => Ok(self.trailer),
        }
    }
}
