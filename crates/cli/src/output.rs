//! Printing. Nothing here panics when the reader has gone, as with `thumbring status | head -1`.

use std::fmt::Display;
use std::io::{IsTerminal, Write, stderr, stdout};

use indicatif::{ProgressBar, ProgressStyle};
use tracing_subscriber::EnvFilter;

/// Pingora logs each client's mistake as an error, which would let clients fill the log.
const QUIET_LIBRARIES: &str = "pingora_core=off,rustls=warn";

pub fn start_logging() {
    let wanted = std::env::var("THUMBRING_LOG").unwrap_or("info".into());
    tracing_subscriber::fmt()
        .with_env_filter(EnvFilter::new(format!("{QUIET_LIBRARIES},{wanted}")))
        .with_writer(stderr)
        .with_ansi(stderr().is_terminal())
        .with_target(false)
        .log_internal_errors(false)
        .init();
}

/// A line of the result.
pub fn say(line: impl Display) {
    let _ = writeln!(stdout(), "{line}");
}

/// A line about the work.
pub fn note(line: impl Display) {
    let _ = writeln!(stderr(), "{line}");
}

/// Text from a user, with anything that a terminal would act on escaped.
pub fn printable(text: &str) -> String {
    let escape = |c: char| match c.is_control() {
        true => c.escape_default().to_string(),
        false => c.to_string(),
    };
    text.chars().map(escape).collect()
}

pub fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

pub fn percent(share: f64) -> String {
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
