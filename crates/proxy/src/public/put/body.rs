//! Bodies that would be stored as other bytes than the client meant.

use http::{HeaderName, StatusCode, header};

use super::text;
use crate::files::Details;
use crate::http::exchange::Exchange;
use crate::http::refusal::Refusal;

/// Pingora undoes a final `chunked`, and passes over any coding before it.
pub fn expect_known_coding(exchange: &Exchange) -> Result<(), Refusal> {
    if codings(exchange, header::TRANSFER_ENCODING).count() > 1 {
        let cause = "Transfer-Encoding can only be chunked; send the file uncompressed";
        return Err(Refusal::new(StatusCode::NOT_IMPLEMENTED, cause));
    }
    let mut content = codings(exchange, header::CONTENT_ENCODING);
    if content.any(|coding| coding.eq_ignore_ascii_case(b"aws-chunked")) {
        let cause = "the body is framed for S3 (aws-chunked); send the file's own bytes";
        return Err(Refusal::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, cause));
    }
    Ok(())
}

/// Some clients give this type to a bare file, but only a real form has a boundary.
pub fn expect_no_form(exchange: &Exchange) -> Result<(), Refusal> {
    let content_type = text(exchange, header::CONTENT_TYPE).unwrap_or_default();
    match multer::parse_boundary(content_type) {
        Ok(_) => Err(Refusal::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "a PUT takes the file itself, not a form; use curl -T, or POST the form to its folder",
        )),
        Err(_) => Ok(()),
    }
}

/// Whether the head says that there is a body, even an empty one.
pub fn is_announced(exchange: &Exchange) -> bool {
    let framing = [header::CONTENT_LENGTH, header::TRANSFER_ENCODING];
    framing.iter().any(|name| exchange.header(name).is_some())
}

/// For a `PUT` with no length and no body. Some libraries send an empty file so, but `curl -X PUT`
/// does the same when its file is forgotten. It may therefore make a file, and never empty one.
pub fn expect_nothing_to_lose(file: Option<&Details>) -> Result<(), Refusal> {
    match file.is_none_or(|file| file.length == Some(0)) {
        true => Ok(()),
        false => Err(Refusal::new(
            StatusCode::LENGTH_REQUIRED,
            "the PUT has no body; send the file, or Content-Length: 0 to empty it",
        )),
    }
}

fn codings(exchange: &Exchange, name: HeaderName) -> impl Iterator<Item = &[u8]> {
    let lines = exchange.request().headers.get_all(name).iter();
    let codings = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
    let codings = codings.map(<[u8]>::trim_ascii);
    codings.filter(|coding| !coding.is_empty())
}
