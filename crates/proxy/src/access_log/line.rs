//! A line of the access log, in either format. Every request pays for one, so a line is written
//! straight into one buffer.

use std::borrow::Cow;
use std::cell::RefCell;
use std::io::Write;
use std::net::IpAddr;
use std::time::{SystemTime, UNIX_EPOCH};

use http::{StatusCode, Version, header};
use serde::Serialize;
use thumbring_protocol::query;

use crate::config::LogFormat;
use crate::http::exchange::Exchange;

const USUAL_BYTES: usize = 512;
/// The query parameters that let their holder repeat a request: Thumbring's own, and those of S3.
const SECRET_PARAMETERS: [&[u8]; 3] = [b"signature", b"x-amz-signature", b"x-amz-security-token"];

/// What the log says of a request beyond the exchange itself.
pub struct RequestInfo<'a> {
    pub client: IpAddr,
    pub id: &'a [u8],
    pub cache: Option<&'static str>,
    pub s3: Option<S3Info<'a>>,
}

/// What the log says of a request to the S3 listener.
#[derive(Clone, Copy, Serialize)]
pub struct S3Info<'a> {
    pub bucket: Option<&'a str>,
    /// The id of the credential, once its signature has been verified.
    pub credential: Option<&'a str>,
    pub error: Option<&'static str>,
    pub operation: &'static str,
}

impl<'a> RequestInfo<'a> {
    pub fn new(client: IpAddr, id: &'a [u8], cache: Option<&'static str>) -> Self {
        let s3 = None;
        Self {
            client,
            id,
            cache,
            s3,
        }
    }
}

#[derive(Serialize)]
struct JsonLine<'a> {
    bytes: u64,
    cache: Option<&'a str>,
    client: IpAddr,
    #[serde(skip_serializing_if = "Option::is_none")]
    cut_short: Option<&'a str>,
    method: &'a str,
    protocol: &'a str,
    referer: Option<Cow<'a, str>>,
    request_id: Cow<'a, str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    s3: Option<S3Info<'a>>,
    seconds: f64,
    status: u16,
    target: Cow<'a, str>,
    time: String,
    user_agent: Option<Cow<'a, str>>,
}

pub fn of_request(format: LogFormat, exchange: &Exchange, info: &RequestInfo<'_>) -> Vec<u8> {
    let mut line = Vec::with_capacity(USUAL_BYTES);
    match format {
        LogFormat::Combined => combined(&mut line, exchange, info),
        LogFormat::Json => json(&mut line, exchange, info),
    }
    line
}

/// For a request whose head could not be read.
pub fn of_unparsed(format: LogFormat, client: IpAddr, status: StatusCode) -> Vec<u8> {
    let (mut line, status) = (Vec::new(), status.as_u16());
    let _ = match format {
        LogFormat::Combined => {
            begin_combined(&mut line, client, None);
            write!(line, "-\" {status} 0 \"-\" \"-\"")
        }
        LogFormat::Json => {
            let known =
                serde_json::json!({ "time": json_time(), "client": client, "status": status });
            write!(line, "{known}")
        }
    };
    line
}

fn combined(line: &mut Vec<u8>, exchange: &Exchange, info: &RequestInfo<'_>) {
    let request = exchange.request();
    begin_combined(line, info.client, info.s3.and_then(|s3| s3.credential));
    line.extend_from_slice(request.method.as_str().as_bytes());
    line.push(b' ');
    push_escaped(line, &without_signature(request.raw_path()));
    for part in [
        " ",
        protocol(request.version),
        "\" ",
        exchange.status().as_str(),
    ] {
        line.extend_from_slice(part.as_bytes());
    }
    // Writing to a vector cannot fail.
    let _ = write!(line, " {}", exchange.bytes_sent());
    for name in [header::REFERER, header::USER_AGENT] {
        line.extend_from_slice(b" \"");
        push_escaped(
            line,
            &without_signature(exchange.header(name).unwrap_or(b"-")),
        );
        line.push(b'"');
    }
}

/// Writes as far as the quote that opens the request.
fn begin_combined(line: &mut Vec<u8>, client: IpAddr, user: Option<&str>) {
    thread_local! {
        /// The latest second since 1970, and the text that follows the user during it.
        static LATEST: RefCell<(u64, String)> = const { RefCell::new((u64::MAX, String::new())) };
    }
    let _ = write!(line, "{client} - ");
    push_escaped(line, user.unwrap_or("-").as_bytes());
    let now = SystemTime::now();
    let second = now.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    LATEST.with_borrow_mut(|latest| {
        if latest.0 != second {
            *latest = (second, format!(" [{}] \"", combined_time(now)));
        }
        line.extend_from_slice(latest.1.as_bytes());
    });
}

fn json(line: &mut Vec<u8>, exchange: &Exchange, info: &RequestInfo<'_>) {
    let request = exchange.request();
    let target = without_signature(request.raw_path());
    let referer = exchange.header(header::REFERER).map(without_signature);
    let fields = JsonLine {
        bytes: exchange.bytes_sent(),
        cache: info.cache,
        client: info.client,
        cut_short: exchange.cut_short().map(|cause| cause.label()),
        method: request.method.as_str(),
        protocol: protocol(request.version),
        referer: referer.as_deref().map(String::from_utf8_lossy),
        request_id: String::from_utf8_lossy(info.id),
        s3: info.s3,
        seconds: exchange.began().elapsed().as_micros() as f64 / 1e6,
        status: exchange.status().as_u16(),
        target: String::from_utf8_lossy(&target),
        time: json_time(),
        user_agent: exchange
            .header(header::USER_AGENT)
            .map(String::from_utf8_lossy),
    };
    let _ = serde_json::to_writer(line, &fields);
}

fn protocol(version: Version) -> &'static str {
    match version {
        Version::HTTP_09 => "HTTP/0.9",
        Version::HTTP_10 => "HTTP/1.0",
        Version::HTTP_2 => "HTTP/2.0",
        _ => "HTTP/1.1",
    }
}

fn combined_time(time: SystemTime) -> String {
    // "Mon, 21 Dec 2026 15:04:05 GMT"
    let date = httpdate::fmt_http_date(time);
    let (day, month, year, clock) = (&date[5..7], &date[8..11], &date[12..16], &date[17..25]);
    format!("{day}/{month}/{year}:{clock} +0000")
}

fn json_time() -> String {
    humantime::format_rfc3339_millis(SystemTime::now()).to_string()
}

/// A signature is a credential until it expires, so it is not logged.
fn without_signature(url: &[u8]) -> Cow<'_, [u8]> {
    if !url.contains(&b'=') {
        return url.into();
    }
    let mut hidden = Vec::with_capacity(url.len());
    for part in url.split_inclusive(|byte| b"?&".contains(byte)) {
        let name = part.split(|&byte| byte == b'=').next().unwrap_or_default();
        let decoded = query::decode(name);
        let is_secret = |secret: &&[u8]| secret.eq_ignore_ascii_case(&decoded);
        if name.len() < part.len() && SECRET_PARAMETERS.iter().any(is_secret) {
            hidden.extend_from_slice(name);
            hidden.extend_from_slice(if part.ends_with(b"&") { b"=-&" } else { b"=-" });
        } else {
            hidden.extend_from_slice(part);
        }
    }
    hidden.into()
}

/// As NGINX does it, so that tools made for its logs can split the line.
fn push_escaped(line: &mut Vec<u8>, bytes: &[u8]) {
    for &byte in bytes {
        match byte {
            b' '..=b'~' if !b"\"\\".contains(&byte) => line.push(byte),
            _ => drop(write!(line, "\\x{byte:02X}")),
        }
    }
}
