//! The headers of a write. Some of these functions refuse a body that would be stored as other bytes
//! than the client meant.

use std::time::{Duration, UNIX_EPOCH};

use http::{StatusCode, header};
use thumbring_config::Setting;
use thumbring_objects::{Attributes, Conditions, Objects};
use thumbring_protocol::public;

use super::import::Purpose;
use crate::http::exchange::Exchange;
use crate::http::refusal::Refusal;

/// Reads when the file was modified and when it expires.
pub fn attributes(exchange: &Exchange) -> Result<Attributes, Refusal> {
    let mut attributes = Attributes::default();
    if let Some(date) = exchange.header_text(header::LAST_MODIFIED) {
        let time = httpdate::parse_http_date(&date).ok();
        let time = time.and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let time = time.ok_or_else(|| Refusal::bad_request("Last-Modified is not an HTTP date"))?;
        attributes.modified = Some(time.as_millis() as u64);
    }
    if let Some(time) = exchange.header_text(public::header::EXPIRES_IN) {
        let problem = |problem| Refusal::bad_request(format!("Thumbring-Expires-In: {problem}"));
        attributes.lifetime = Some(Duration::parse(&time).map_err(problem)?);
    }
    Ok(attributes)
}

/// Empty if the request has none.
pub fn content_type(exchange: &Exchange) -> String {
    let given = exchange.header_text(header::CONTENT_TYPE);
    given.unwrap_or_default()
}

pub fn conditions(exchange: &Exchange) -> Result<Conditions<'_>, Refusal> {
    let conditions = Conditions::of(&exchange.request().headers);
    match conditions.restrict_writes() && Purpose::of(exchange)? == Purpose::Store {
        true => Ok(conditions.ignoring_origin()),
        false => Ok(conditions),
    }
}

/// Refuses a body that its head shows to be too large, or in a coding that cannot be undone.
pub fn check_body(exchange: &Exchange, objects: &Objects) -> Result<(), Refusal> {
    exchange.expect_plain_transfer()?;
    let mut content = exchange.codings(header::CONTENT_ENCODING);
    if content.any(|coding| coding.eq_ignore_ascii_case(b"aws-chunked")) {
        let cause = "the body is framed for S3 (aws-chunked); send the file's own bytes";
        return Err(Refusal::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, cause));
    }
    Ok(objects.check_upload_length(exchange.declared_length().unwrap_or(0))?)
}

/// Some clients give a bare file the type of a form, but only a real form has a boundary.
pub fn expect_no_form(exchange: &Exchange) -> Result<(), Refusal> {
    match multer::parse_boundary(content_type(exchange)) {
        Ok(_) => Err(Refusal::new(
            StatusCode::UNSUPPORTED_MEDIA_TYPE,
            "a PUT takes the file itself, not a form; use curl -T, or POST the form to its folder",
        )),
        Err(_) => Ok(()),
    }
}
