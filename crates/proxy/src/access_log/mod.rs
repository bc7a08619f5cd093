//! The access log. Requests append to a buffer, and a thread writes it out.
//!
//! `line` has the formats.

mod line;

use std::fs::File;
use std::io::{self, Write};
use std::net::IpAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use http::StatusCode;
use parking_lot::Mutex;

use crate::config::{LogConfig, LogTarget, STDERR};
use crate::http::exchange::Exchange;
use crate::metrics::METRICS;
pub use line::{RequestInfo, S3Info};

const FLUSH_EVERY: Duration = Duration::from_millis(100);
/// If the log's reader stalls, lines past this are dropped so that requests are not held up.
const MAX_BUFFER_BYTES: usize = 8 << 20;

pub struct AccessLog {
    lines: Mutex<Vec<u8>>,
    output: Mutex<Box<dyn Write + Send>>,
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
        self.append(&line::of_request(config.format, exchange, info));
    }

    /// For a request whose head could not be read, so that little is known of it.
    pub fn record_unparsed(&self, config: &LogConfig, client: IpAddr, status: StatusCode) {
        if config.to != LogTarget::Off {
            self.append(&line::of_unparsed(config.format, client, status));
        }
    }

    fn append(&self, line: &[u8]) {
        let mut lines = self.lines.lock();
        if lines.len() < MAX_BUFFER_BYTES {
            lines.extend_from_slice(line);
            lines.push(b'\n');
        } else {
            METRICS.dropped_log_lines.inc();
        }
    }

    pub fn flush(&self) {
        let mut output = self.output.lock();
        let lines = {
            // Room for as many again, so that requests seldom wait for the buffer to grow.
            let mut lines = self.lines.lock();
            let room = Vec::with_capacity(lines.len() + lines.len() / 4);
            std::mem::replace(&mut *lines, room)
        };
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
