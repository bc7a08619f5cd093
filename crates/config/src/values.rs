//! The kinds of value that many settings have: text, paths, numbers, times, sizes and addresses.

use std::fmt;
use std::net::SocketAddr;
use std::num::NonZeroU16;
use std::path::PathBuf;
use std::time::Duration;

use crate::Setting;

impl Setting for String {
    fn parse(text: &str) -> Result<Self, String> {
        Ok(text.to_owned())
    }
}

impl Setting for PathBuf {
    fn parse(text: &str) -> Result<Self, String> {
        match text {
            "" | "~" => Err("the path is empty; name one".into()),
            // Errors name a path, and this may be a private key. The second is the first in Base64.
            _ if text.contains("-----BEGIN") || text.starts_with("LS0tLS1CRUdJTi") => {
                Err("this is a file's contents; save them, and give the file's path".into())
            }
            _ => Ok(text.into()),
        }
    }
}

impl Setting for bool {
    fn parse(text: &str) -> Result<Self, String> {
        match &*text.to_ascii_lowercase() {
            "true" | "yes" | "on" => Ok(true),
            "false" | "no" | "off" => Ok(false),
            _ => Err(format!("{text:?} is not true or false")),
        }
    }
}

macro_rules! numbers {
    ($($type:ty),*) => {$(
        impl Setting for $type {
            fn parse(text: &str) -> Result<Self, String> {
                let problem = |_| format!("{text:?} is not a whole number from 0 to {}", Self::MAX);
                text.parse().map_err(problem)
            }
        }
    )*};
}
numbers!(u8, u16, u32);

impl Setting for Duration {
    fn parse(text: &str) -> Result<Self, String> {
        const CENTURY: Duration = Duration::from_secs(100 * 366 * 86_400);
        // humantime panics near the largest `Duration`, which text this short cannot reach.
        let mut numbers = text.split(|c: char| !c.is_ascii_digit() && !c.is_whitespace());
        let is_modest = text.len() <= 64 && numbers.all(|number| number.trim().len() <= 10);
        let time = is_modest
            .then(|| humantime::parse_duration(text).ok())
            .flatten();
        time.filter(|time| !time.is_zero() && *time <= CENTURY)
            .ok_or_else(|| match text.parse::<u32>() {
                Ok(1..) => format!("{text:?} needs a unit, such as {text}s, 15m or 14d"),
                _ => format!(
                    "{text:?} is not a time above zero and within 100 years, such as 15m or 14d"
                ),
            })
    }
}

/// A number of bytes, written `256MiB`, `1.5GB` or `4096`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

const BINARY_UNITS: [&str; 6] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];

impl Setting for Size {
    fn parse(text: &str) -> Result<Self, String> {
        let parse = || {
            let end = text.find(|c: char| !c.is_ascii_digit() && c != '.');
            let (number, unit) = text.split_at(end.unwrap_or(text.len()));
            let unit = unit.trim().to_ascii_lowercase();
            let scale = match unit.as_bytes() {
                [] | b"b" => 1.0,
                [prefix, rest @ ..] => {
                    let power = b"kmgtp".iter().position(|each| each == prefix)? as i32 + 1;
                    match rest {
                        // A bare letter is binary, as it is to NGINX. Kubernetes writes `Mi`.
                        [] | b"i" | b"ib" => 1024_f64.powi(power),
                        b"b" => 1000_f64.powi(power),
                        _ => return None,
                    }
                }
            };
            let bytes = number.parse::<f64>().ok()? * scale;
            (bytes < 2_f64.powi(63)).then_some(Self(bytes as u64))
        };
        parse().ok_or_else(|| format!("{text:?} is not a size, such as 512KiB, 64MiB or 2GiB"))
    }
}

impl fmt::Display for Size {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.checked_ilog2().unwrap_or(0) / 10).min(5);
        let number = format!("{:.1}", self.0 as f64 / 1024_f64.powi(power as i32));
        let number = number.trim_end_matches(".0");
        f.pad(&format!("{number} {}", BINARY_UNITS[power as usize]))
    }
}

/// `host:port`. The host may be a name, an IPv4 address, or an IPv6 address in brackets.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Address(pub String);

impl Setting for Address {
    fn parse(text: &str) -> Result<Self, String> {
        let is_name = |host: &str| {
            let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"._-".contains(&byte);
            // Compose's `80:8080` is two ports, though a resolver would take 80 for 0.0.0.80.
            let is_port = host.parse::<NonZeroU16>().is_ok();
            (1..=253).contains(&host.len()) && host.bytes().all(allowed) && !is_port
        };
        let (host, port) = text.rsplit_once(':').unwrap_or(("", text));
        match port.parse::<NonZeroU16>() {
            Ok(_) if is_name(host) || text.parse::<SocketAddr>().is_ok() => {
                Ok(Self(text.to_owned()))
            }
            Ok(port) if matches!(host, "" | "*") => Err(format!(
                "{text:?} has no host; write 127.0.0.1:{port} for this machine alone, or, to \
                 listen on every interface, 0.0.0.0:{port}"
            )),
            _ => Err(format!(
                "{text:?} is not an address; write host:port and no more, such as 127.0.0.1:7001 \
                 or \"[::1]:7001\""
            )),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&self.0)
    }
}
