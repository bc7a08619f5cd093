//! `thumbring list`, and reading the admin listener's stream of keys.

use std::ffi::OsStr;
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;

use http::Method;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use serde::Deserialize;
use thumbring_protocol::admin::{Listed, Listing};
use thumbring_ring::{Key, Namespace};
use tokio::time::timeout;

use crate::admin::{Admin, REPLY_TIMEOUT};
use crate::failure::Failure;
use crate::output::{printable, printable_bytes};

const MAX_LINE_BYTES: usize = 1 << 20;

pub async fn run(admin: &Admin, given: Option<&OsStr>, json: bool) -> Result<(), Failure> {
    let mut keys = Keys::open(admin, &prefix(given)?).await?;
    let mut out = BufWriter::new(io::stdout());
    while let Some(files) = keys.next().await? {
        let line = |file: &Listed| match json {
            true => writeln!(out, "{}", serde_json::to_string(file)?),
            false => writeln!(out, "{}", printable_bytes(file.key.name())),
        };
        match files.iter().try_for_each(line).and_then(|()| out.flush()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
            result => result?,
        }
    }
    keys.expect_whole()
}

/// The start of a key as a person gives it, with or without a leading slash.
pub fn prefix(given: Option<&OsStr>) -> Result<Key, Failure> {
    let given = given.unwrap_or_default().as_bytes();
    let slashes = given.iter().take_while(|&&byte| byte == b'/').count();
    Key::new(Namespace::Public, &given[slashes..])
        .map_err(|error| Failure::Usage(format!("the prefix: {error}")))
}

pub struct Keys<'a> {
    admin: &'a Admin,
    body: Incoming,
    received: Vec<u8>,
    ended: bool,
    /// Why the listing, though it ran to its end, leaves out some keys.
    pub gap: Option<String>,
}

#[derive(Deserialize)]
struct Ending {
    #[serde(default)]
    partial: bool,
}

impl<'a> Keys<'a> {
    pub async fn open(admin: &'a Admin, prefix: &Key) -> Result<Self, Failure> {
        Self::at(admin, &format!("/keys?prefix={}", prefix.encoded_name())).await
    }

    pub async fn at(admin: &'a Admin, path: &str) -> Result<Self, Failure> {
        Ok(Self {
            body: admin.open(Method::GET, path, Vec::new()).await?,
            admin,
            received: Vec::new(),
            ended: false,
            gap: None,
        })
    }

    pub fn expect_whole(self) -> Result<(), Failure> {
        self.gap.map_or(Ok(()), |gap| Err(Failure::Failed(gap)))
    }

    /// The files that have arrived since the last call. `None` only after its last line.
    pub async fn next(&mut self) -> Result<Option<Vec<Listed>>, Failure> {
        if self.ended {
            return Ok(None);
        }
        let admin = self.admin;
        let frame = timeout(REPLY_TIMEOUT, self.body.frame()).await;
        let frame = frame.map_err(|_| admin.failure("its reply stalled"))?;
        let frame = frame.ok_or_else(|| admin.failure("its reply ended early"))?;
        let data = frame.map_err(|error| admin.failure(error))?.into_data();
        self.received.extend_from_slice(&data.unwrap_or_default());

        let whole = self.received.iter().rposition(|&byte| byte == b'\n');
        let whole = whole.map_or(0, |last| last + 1);
        let unexpected = |_| admin.failure("its reply is not a listing");
        let mut files = Vec::new();
        let lines = self.received[..whole].split(|&byte| byte == b'\n');
        for line in lines.filter(|line| !line.trim_ascii().is_empty()) {
            let is_partial = || serde_json::from_slice(line).is_ok_and(|it: Ending| it.partial);
            match serde_json::from_slice(line).map_err(unexpected)? {
                Listing::File(file) => files.push(file),
                Listing::End { .. } => self.ended = true,
                Listing::Failed { error } if is_partial() => {
                    (self.ended, self.gap) = (true, Some(printable(&error)));
                }
                Listing::Failed { error } => return Err(Failure::Failed(printable(&error))),
            }
        }
        self.received.drain(..whole);
        match self.received.len() > MAX_LINE_BYTES {
            true => Err(admin.failure("its reply is not a listing")),
            false => Ok(Some(files)),
        }
    }
}
