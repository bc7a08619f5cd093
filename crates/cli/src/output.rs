//! Printing. Nothing here panics when the reader has gone, as with `thumbring status | head -1`.

use std::fmt::Display;
use std::io::{IsTerminal, Write, stderr, stdout};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use clap::ValueEnum;
use indicatif::{ProgressBar, ProgressStyle};
use tracing_subscriber::EnvFilter;

/// Pingora logs each client's mistake as an error, which would let clients fill the log.
/// The index's two crates log every merge, and their errors also reach the store, which reports them.
const QUIET_LIBRARIES: &str = "pingora_core=off,rustls=warn,lsm_tree=off,sfa=off";
const GRACE_PERIOD: Duration = Duration::from_secs(10);

static IS_JSON: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum LogFormat {
    Text,
    Json,
}

impl LogFormat {
    pub const VARIABLE: &str = "THUMBRING_LOG_FORMAT";
}

/// Call this before any thread is started.
pub fn start_logging(format: LogFormat) {
    let wanted = std::env::var("THUMBRING_LOG").unwrap_or("info".into());
    let logs = tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::new(format!("{QUIET_LIBRARIES},{wanted}")))
        .with_writer(stderr)
        .with_ansi(format == LogFormat::Text && stderr().is_terminal())
        .with_target(false)
        .log_internal_errors(false);
    IS_JSON.store(format == LogFormat::Json, Ordering::Relaxed);
    export_to_children(format);
    match format {
        LogFormat::Text => logs.init(),
        LogFormat::Json => logs.json().flatten_event(true).init(),
    }
}

/// Lets the processes that `dev` starts follow its flag.
#[allow(unsafe_code)]
fn export_to_children(format: LogFormat) {
    let name = match format {
        LogFormat::Text => "text",
        LogFormat::Json => "json",
    };
    // SAFETY: the process has one thread so far, so nothing else is reading the environment.
    unsafe { std::env::set_var(LogFormat::VARIABLE, name) };
}

/// A line of the result.
pub fn say(line: impl Display) {
    let _ = writeln!(stdout(), "{line}");
}

/// A line about the work.
pub fn note(line: impl Display) {
    write_stderr("INFO", "", line);
}

/// A line about something that the work had to leave undone.
pub fn warn(line: impl Display) {
    write_stderr("WARN", "", line);
}

/// Why the command failed.
pub fn error(line: &str) {
    write_stderr("ERROR", "thumbring: ", line);
}

/// Gives a person at a terminal time to stop what cannot be undone. Says so through `print`, and
/// returns how long to wait. `what` is such as `The import`.
pub fn grace_period(what: &str, print: impl FnOnce(String)) -> Duration {
    if !stderr().is_terminal() {
        return Duration::ZERO;
    }
    let seconds = GRACE_PERIOD.as_secs();
    print(format!(
        "{what} begins in {seconds} s. Press Ctrl-C to stop."
    ));
    GRACE_PERIOD
}

/// In JSON these lines have the fields of a log line, but no `THUMBRING_LOG` filter hides them.
fn write_stderr(level: &str, prefix: &str, line: impl Display) {
    let line = match IS_JSON.load(Ordering::Relaxed) {
        true => {
            let now = humantime::format_rfc3339_micros(SystemTime::now()).to_string();
            let message = line.to_string();
            let line = serde_json::json!({ "timestamp": now, "level": level, "message": message });
            format!("{line}\n")
        }
        false => format!("{prefix}{line}\n"),
    };
    let _ = stderr().write_all(line.as_bytes());
}

pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

/// A share to a tenth of a percent, for tables.
pub fn decimal_percent(share: f64) -> String {
    format!("{:.1}%", share * 100.0)
}

pub fn table<const N: usize>(heading: [&str; N], rows: impl Iterator<Item = [String; N]>) {
    let rows: Vec<_> = [heading.map(String::from)]
        .into_iter()
        .chain(rows)
        .collect();
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: [usize; N] = std::array::from_fn(|column| width(column).unwrap_or(0));
    for row in &rows {
        let cells = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}"));
        say(cells.collect::<Vec<_>>().join("  ").trim_end());
    }
}

/// Drawn only on a terminal.
pub fn progress_bar() -> ProgressBar {
    let style =
        ProgressStyle::with_template("{prefix:>9} [{bar:30}] {human_pos}/{human_len} {wide_msg}");
    let style = style.expect("the template is valid").progress_chars("=> ");
    ProgressBar::new(0).with_style(style)
}
