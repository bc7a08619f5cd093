//! The access log. Requests append to a buffer, and a thread writes it out.

use std::fs::File;
use std::io::{self, Write};
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use http::{StatusCode, header};
use parking_lot::Mutex;

use crate::config::{LogConfig, LogFormat, LogTarget, STDERR};
use crate::http::exchange::Exchange;
use crate::metrics::METRICS;

const FLUSH_EVERY: Duration = Duration::from_millis(100);
/// If the log's reader stalls, lines past this are dropped so that requests are not held up.
const MAX_BUFFER_BYTES: usize = 8 << 20;

pub struct AccessLog {
    lines: Mutex<Vec<u8>>,
    output: Mutex<Box<dyn Write + Send>>,
}

/// What the log says of a request beyond the exchange itself.
pub struct RequestInfo<'a> {
    pub client: IpAddr,
    pub id: &'a [u8],
    pub cache: Option<&'static str>,
}

impl AccessLog {
    pub fn open(target: &LogTarget) -> io::Result<Arc<Self>> {
        let log = Arc::new(Self {
            lines: Mutex::default(),
            output: Mutex::new(output(target)?),
        });
        let writer = Arc::clone(&log);
        std::thread::Builder::new()
            .name("access-log".into())
            .spawn(move || {
                loop {
                    std::thread::sleep(FLUSH_EVERY);
                    writer.flush();
                }
            })?;
        Ok(log)
    }

    /// Opens the file afresh, as after a rotation. On failure the old one stays in use. Blocks.
    pub fn reopen(&self, target: &LogTarget) -> io::Result<()> {
        self.flush();
        *self.output.lock() = output(target)?;
        Ok(())
    }

    pub fn record(&self, config: &LogConfig, exchange: &Exchange, info: &RequestInfo<'_>) {
        let is_success = exchange.status().as_u16() < 400 && exchange.cut_short().is_none();
        let is_sampled_out = || {
            config
                .sample
                .is_some_and(|share| fastrand::f64() >= share.0)
        };
        if config.to == LogTarget::Off || (is_success && is_sampled_out()) {
            return;
        }
        let line = match config.format {
            LogFormat::Combined => combined(exchange, info),
            LogFormat::Json => json(exchange, info),
        };
        self.append(&line);
    }

    /// For a request whose head could not be read, so that little is known of it.
    pub fn record_unparsed(&self, config: &LogConfig, client: IpAddr, status: StatusCode) {
        let status = status.as_u16();
        if config.to != LogTarget::Off {
            self.append(&match config.format {
                LogFormat::Combined => format!(
                    "{client} - - [{}] \"-\" {status} 0 \"-\" \"-\"",
                    combined_time()
                ),
                LogFormat::Json => {
                    serde_json::json!({ "time": json_time(), "client": client, "status": status })
                        .to_string()
                }
            });
        }
    }

    fn append(&self, line: &str) {
        let mut lines = self.lines.lock();
        if lines.len() < MAX_BUFFER_BYTES {
            lines.extend_from_slice(line.as_bytes());
            lines.push(b'\n');
        } else {
            METRICS.dropped_log_lines.inc();
        }
    }

    pub fn flush(&self) {
        let mut output = self.output.lock();
        let lines = std::mem::take(&mut *self.lines.lock());
        if !lines.is_empty()
            && output
                .write_all(&lines)
                .and_then(|()| output.flush())
                .is_err()
        {
            let count = lines.iter().filter(|&&byte| byte == b'\n').count();
            METRICS.dropped_log_lines.inc_by(count as u64);
        }
    }
}

fn output(target: &LogTarget) -> io::Result<Box<dyn Write + Send>> {
    Ok(match target {
        LogTarget::Off => Box::new(io::sink()),
        LogTarget::Stdout => Box::new(io::stdout()),
        LogTarget::File(path) if is_stderr(path) => Box::new(io::stderr()),
        LogTarget::File(path) => {
            let file = File::options().create(true).append(true).open(path);
            Box::new(file.map_err(|error| cannot_open(path, &error))?)
        }
    })
}

/// It is written without being opened, since under systemd it is a socket, which cannot be.
pub fn is_stderr(path: &Path) -> bool {
    path == Path::new(STDERR)
}

pub fn cannot_open(path: &Path, error: &io::Error) -> io::Error {
    let remedy = match error.kind() {
        io::ErrorKind::NotFound => "make its folder first",
        _ => "name a file that this user may write",
    };
    let path = path.display();
    io::Error::other(format!(
        "cannot open the access log {path}: {error}; {remedy}"
    ))
}

fn combined(exchange: &Exchange, info: &RequestInfo<'_>) -> String {
    let request = exchange.request();
    let field = |name| escaped(&without_signature(exchange.header(name).unwrap_or(b"-")));
    format!(
        "{} - - [{}] \"{} {} {:?}\" {} {} \"{}\" \"{}\"",
        info.client,
        combined_time(),
        request.method,
        escaped(&without_signature(request.raw_path())),
        request.version,
        exchange.status().as_u16(),
        exchange.bytes_sent(),
        field(header::REFERER),
        field(header::USER_AGENT),
    )
}

fn json(exchange: &Exchange, info: &RequestInfo<'_>) -> String {
    let request = exchange.request();
    let field = |name| exchange.header(name).map(String::from_utf8_lossy);
    let mut line = serde_json::json!({
        "time": json_time(),
        "client": info.client,
        "method": request.method.as_str(),
        "target": String::from_utf8_lossy(&without_signature(request.raw_path())),
        "protocol": format!("{:?}", request.version),
        "status": exchange.status().as_u16(),
        "bytes": exchange.bytes_sent(),
        "seconds": exchange.began().elapsed().as_micros() as f64 / 1e6,
        "cache": info.cache,
        "request_id": String::from_utf8_lossy(info.id),
        "referer": field(header::REFERER).map(|url| String::from_utf8_lossy(&without_signature(url.as_bytes())).into_owned()),
        "user_agent": field(header::USER_AGENT),
    });
    if let Some(cause) = exchange.cut_short() {
        line["cut_short"] = cause.label().into();
    }
    line.to_string()
}

fn combined_time() -> String {
    // "Mon, 21 Dec 2026 15:04:05 GMT"
    let date = httpdate::fmt_http_date(SystemTime::now());
    format!(
        "{}/{}/{}:{} +0000",
        &date[5..7],
        &date[8..11],
        &date[12..16],
        &date[17..25]
    )
}

fn json_time() -> String {
    humantime::format_rfc3339_millis(SystemTime::now()).to_string()
}

/// A signature is a credential until it expires, so it is not logged.
fn without_signature(url: &[u8]) -> Vec<u8> {
    let parts = url.split_inclusive(|byte| b"?&".contains(byte));
    let hide = |part: &'_ [u8]| -> Vec<u8> {
        match (part.starts_with(b"signature="), part.ends_with(b"&")) {
            (false, _) => part.to_vec(),
            (true, false) => b"signature=-".to_vec(),
            (true, true) => b"signature=-&".to_vec(),
        }
    };
    parts.flat_map(hide).collect()
}

/// As NGINX does it, so that tools made for its logs can split the line.
fn escaped(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for &byte in bytes {
        match byte {
            b' '..=b'~' if !b"\"\\".contains(&byte) => text.push(byte.into()),
            _ => text += &format!("\\x{byte:02X}"),
        }
    }
    text
}
