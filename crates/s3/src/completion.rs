//! The request that completes a multipart upload.

use crate::checksum::{Algorithm, Checksum, ChecksumType, ObjectChecksum, parse_etag};
use crate::error::{Code, Error, Result};
use crate::limits::{LIST_DOCUMENT_BYTES, PARTS};
use crate::request::Request;
use crate::text;
use crate::xml_reader::{self, Element, malformed};

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Completion {
    /// At least one, in ascending order.
    pub parts: Vec<CompletedPart>,
    /// The size that the client expects the object to have.
    pub size: Option<u64>,
    /// The checksum that the client expects. A composite one may come without its count of parts.
    pub checksum: Option<ObjectChecksum>,
    kind: Option<ChecksumType>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub struct CompletedPart {
    pub number: u16,
    /// `None` if the ETag is one that no part can have.
    pub md5: Option<[u8; 16]>,
    pub checksum: Option<Checksum>,
}

impl Completion {
    pub fn parse(request: &Request, document: &[u8]) -> Result<Self> {
        // The second name is the one that older SDKs send.
        let roots = ["CompleteMultipartUpload", "MultipartUpload"];
        let root = xml_reader::parse(document, &roots, LIST_DOCUMENT_BYTES)?;
        root.allow(&["Part"])?;
        let parts: Vec<_> = root.all("Part").map(part).collect::<Result<_>>()?;
        if parts.is_empty() {
            return Err(malformed("it must list at least one part"));
        } else if !parts.is_sorted_by(|a, b| a.number < b.number) {
            return Err(Code::InvalidPartOrder.into());
        }
        let size = request.header("x-amz-mp-object-size").map(|size| {
            let message = "x-amz-mp-object-size must be a number of bytes.";
            text::number(size).ok_or_else(|| Error::new(Code::InvalidRequest, message))
        });
        let checksum = Algorithm::sent_in(request.headers())?;
        Ok(Self {
            parts,
            size: size.transpose()?,
            checksum: checksum.map(object_checksum).transpose()?,
            kind: ChecksumType::requested(request)?,
        })
    }

    /// Compares what the client expects with the object that the parts would make.
    pub fn check(&self, actual: Option<ObjectChecksum>, size: u64) -> Result<()> {
        if let Some(expected) = self.size.filter(|it| *it != size) {
            let message = format!("The parts have {size} bytes in all, and not {expected}.");
            return Code::InvalidRequest.because(message);
        }
        if let (Some(kind), Some(actual)) = (self.kind, actual)
            && kind != actual.kind()
        {
            let message = format!("The upload's checksum type is {}.", actual.kind().name());
            return Code::BadDigest.because(message);
        }
        match (self.checksum, actual) {
            (None, _) => Ok(()),
            (Some(_), None) => Code::InvalidRequest.because(
                "The checksum cannot be verified. Name its algorithm when you create the upload.",
            ),
            (Some(it), Some(actual)) if it == actual || it == actual.checksum.into() => Ok(()),
            (Some(it), Some(_)) => {
                let name = it.checksum.algorithm().name();
                Code::BadDigest.because(format!("The parts do not make up this {name} checksum."))
            }
        }
    }
}

fn object_checksum((algorithm, value): (Algorithm, &str)) -> Result<ObjectChecksum> {
    let (base64, parts) = match value.split_once('-') {
        Some((base64, parts)) => (base64, Some(text::number(parts).ok_or(Code::BadDigest)?)),
        None => (value, None),
    };
    let checksum = Checksum::parse(algorithm, base64)?;
    Ok(ObjectChecksum { checksum, parts })
}

fn part(element: &Element) -> Result<CompletedPart> {
    let Ok(number @ 1..=PARTS) = u16::try_from(element.required("PartNumber")?.integer()?) else {
        return Code::InvalidArgument.because(format!("PartNumber must be from 1 to {PARTS}."));
    };
    // Some clients send back all that ListParts gave them, so other elements are let through.
    let mut checksum = None;
    for child in element.children() {
        if let Some(name) = child.name().strip_prefix("Checksum")
            && !child.text()?.trim().is_empty()
        {
            let parsed = Checksum::parse(Algorithm::supported(name)?, child.text()?.trim());
            if checksum
                .replace(parsed.map_err(|_| Code::InvalidPart)?)
                .is_some()
            {
                return Code::InvalidPart.because("A part has one checksum at most.");
            }
        }
    }
    Ok(CompletedPart {
        number,
        md5: parse_etag(element.required("ETag")?.text()?),
        checksum,
    })
}
