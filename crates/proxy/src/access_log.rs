//! The access log. Requests append to a buffer, and a thread writes it out.

use std::fs::File;
use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;

use crate::config::LogTarget;
use crate::http::exchange::Exchange;

const FLUSH_EVERY: Duration = Duration::from_millis(100);
/// If the log's reader stalls, lines past this are dropped so that requests are not held up.
const MAX_BUFFER_BYTES: usize = 8 << 20;

#[derive(Clone)]
pub struct AccessLog(Option<Arc<Shared>>);

struct Shared {
    lines: Mutex<Vec<u8>>,
    output: Mutex<Box<dyn Write + Send>>,
}

impl AccessLog {
    pub fn open(target: &LogTarget) -> io::Result<Self> {
        let output: Box<dyn Write + Send> = match target {
            LogTarget::Off => return Ok(Self(None)),
            LogTarget::Stdout => Box::new(io::stdout()),
            LogTarget::File(path) => {
                let file = File::options().create(true).append(true).open(path);
                let named =
                    |error| format!("cannot open the access log {}: {error}", path.display());
                Box::new(file.map_err(|error| io::Error::other(named(error)))?)
            }
        };
        let log = Self(Some(Arc::new(Shared {
            lines: Mutex::default(),
            output: Mutex::new(output),
        })));
        let writer = log.clone();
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

    /// Adds a line in NGINX's combined format.
    pub fn record(&self, exchange: &Exchange) {
        let Some(shared) = &self.0 else { return };
        let request = exchange.request();
        let quoted = |name| exchange.header(name).unwrap_or(b"-").escape_ascii();
        // "Mon, 21 Dec 2026 15:04:05 GMT"
        let date = httpdate::fmt_http_date(SystemTime::now());
        let line = format!(
            "{} - - [{}/{}/{}:{} +0000] \"{} {} {:?}\" {} {} \"{}\" \"{}\"\n",
            exchange.peer(),
            &date[5..7],
            &date[8..11],
            &date[12..16],
            &date[17..25],
            request.method,
            request.raw_path().escape_ascii(),
            request.version,
            exchange.status().as_u16(),
            exchange.bytes_sent(),
            quoted("referer"),
            quoted("user-agent"),
        );
        let mut lines = shared.lines.lock();
        if lines.len() < MAX_BUFFER_BYTES {
            lines.extend_from_slice(line.as_bytes());
        }
    }

    pub fn flush(&self) {
        if let Some(shared) = &self.0 {
            let mut output = shared.output.lock();
            let lines = std::mem::take(&mut *shared.lines.lock());
            let _ = output.write_all(&lines).and_then(|()| output.flush());
        }
    }
}
