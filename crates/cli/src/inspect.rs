//! `thumbring locate` and `thumbring dead-letters`.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use http::Method;
use serde_json::Value;
use thumbring_config::Size;
use thumbring_protocol::admin::Location;
use thumbring_protocol::bus::DeadLetter;
use thumbring_ring::{Key, Namespace};
use thumbring_transfer::client::AdminClient;
use thumbring_transfer::printable::printable;

use crate::args::DeadLetterCommand;
use crate::failure::Failure;
use crate::output::{note, or_dash, say, table};

pub async fn print_json(admin: &AdminClient, path: &str) -> Result<(), Failure> {
    say(format_args!("{:#}", admin.get::<Value>(path).await?));
    Ok(())
}

pub async fn locate(admin: &AdminClient, key: &OsStr, json: bool) -> Result<(), Failure> {
    let key = Key::new(Namespace::Public, key.as_bytes());
    let key = key.map_err(|error| Failure::Usage(error.to_string()))?;
    let path = format!("/locate/{}", key.encoded_name());
    if json {
        return print_json(admin, &path).await;
    }
    let location: Location = admin.get(&path).await?;
    say(format_args!(
        "{} is at {}\n",
        printable(&location.key),
        location.position
    ));
    let rows = location.owners.into_iter().map(|copy| {
        [
            copy.id.to_string(),
            copy.address,
            copy.ring,
            copy.state.as_str().into(),
            copy.holds,
            or_dash(copy.version),
            or_dash(copy.bytes.map(Size)),
        ]
    });
    table(
        [
            "NODE", "ADDRESS", "RING", "STATE", "HOLDS", "VERSION", "SIZE",
        ],
        rows,
    );
    Ok(())
}

pub async fn dead_letters(admin: &AdminClient, command: DeadLetterCommand) -> Result<(), Failure> {
    match command {
        DeadLetterCommand::List => {
            let letters: Vec<DeadLetter> = admin.get("/dead-letters").await?;
            if letters.is_empty() {
                note("There are no dead letters.");
            }
            for letter in letters {
                let line = format!("{}  node {}: {}", letter.id, letter.node, letter.reason);
                say(format_args!("{}  {:?}", printable(&line), letter.fields));
            }
        }
        DeadLetterCommand::Replay => {
            let reply: Value = admin
                .call(Method::POST, "/dead-letters/replay", Vec::new())
                .await?;
            say(format_args!("Events replayed: {}", reply["replayed"]));
        }
    }
    Ok(())
}
