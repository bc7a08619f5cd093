//! `thumbring snapshot`.

use std::time::Instant;

use thumbring_config::{Address, Size};
use thumbring_node::SnapshotFailure;
use thumbring_protocol::config::{NodeEntry, NodesConfig};
use thumbring_transfer::printable::{printable, printable_path};

use crate::args::SnapshotArgs;
use crate::failure::Failure;
use crate::output::say;
use crate::{serve, signals};

pub async fn run(args: SnapshotArgs) -> Result<(), Failure> {
    let config = NodesConfig::load(&args.config)?;
    let listed = config.nodes.iter().find(|node| node.id == args.id);
    let data = args.data.or_else(|| Some(listed?.data.clone()));
    let last_listener = data.as_deref().and_then(serve::last_listener).map(Address);
    let listen = last_listener.or_else(|| Some(listed?.listen.clone()));
    let Some((data, listen)) = data.zip(listen) else {
        let ids: Vec<_> = config.nodes.iter().map(|node| node.id.as_str()).collect();
        let (file, id, ids) = (printable_path(&args.config), args.id, ids.join(", "));
        return Err(Failure::Usage(format!(
            "{file} has no node {id}; its nodes are {ids}"
        )));
    };
    let (id, began) = (args.id, Instant::now());
    let entry = NodeEntry { id, listen, data };
    let made = thumbring_node::snapshot(&config, &entry, &args.dir, signals::stop()?).await;
    let contents = made.map_err(|error| match &error {
        SnapshotFailure::Files(cause) if cause.is_bad_destination() => {
            Failure::Usage(printable(&error.to_string()))
        }
        _ => Failure::Failed(printable(&error.to_string())),
    })?;
    say(format_args!(
        "{} is a snapshot of node {}: segments {}, other files {} ({}), in {:.1} s",
        printable_path(&args.dir),
        entry.id,
        contents.segments,
        contents.files,
        Size(contents.bytes),
        began.elapsed().as_secs_f64()
    ));
    Ok(())
}
