//! `thumbring list`.

use std::ffi::OsStr;
use std::io::{self, BufWriter, Write};
use std::os::unix::ffi::OsStrExt;

use thumbring_protocol::admin::ListedFile;
use thumbring_ring::{Key, Namespace};
use thumbring_transfer::client::{AdminClient, KeyListing};
use thumbring_transfer::printable::printable_bytes;

use crate::failure::Failure;

pub async fn run(admin: &AdminClient, given: Option<&OsStr>, json: bool) -> Result<(), Failure> {
    let mut listing = KeyListing::files(admin, &parse_prefix(given)?).await?;
    let mut out = BufWriter::new(io::stdout());
    while let Some(files) = listing.next_batch().await? {
        let line = |listed: &ListedFile| match json {
            true => writeln!(out, "{}", serde_json::to_string(listed)?),
            false => writeln!(out, "{}", printable_bytes(listed.file.key.name())),
        };
        match files.iter().try_for_each(line).and_then(|()| out.flush()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => break,
            result => result?,
        }
    }
    Ok(listing.expect_complete()?)
}

/// The start of a key as a person gives it, with or without a leading slash.
pub fn parse_prefix(given: Option<&OsStr>) -> Result<Key, Failure> {
    let given = given.unwrap_or_default().as_bytes();
    let slashes = given.iter().take_while(|&&byte| byte == b'/').count();
    Key::new(Namespace::Public, &given[slashes..])
        .map_err(|error| Failure::Usage(format!("the prefix: {error}")))
}
