//! Writes numbered files straight into a stopped node's data directory, for the benchmark.
//!
//! The keys and bodies are those of `scripts/bench/lua/files.lua`. The same arguments always give
//! the same records, so two nodes that are filled alike are copies of each other.

use std::error::Error;
use std::path::PathBuf;

use bytes::Bytes;
use clap::Parser;
use thumbring_ring::{Checksummer, Key, NodeId, Record, Stamp, Version};
use thumbring_store::{Directory, Options, Packing, Sealed, Store};

/// Files that share one sync.
const BATCH: u64 = 4096;
/// Far more than a node's, so that the index is merged less often.
const INDEX_CACHE_BYTES: u64 = 512 << 20;
const LABEL_BYTES: usize = 12;
const STARTS: u64 = 65_521;
const FOLDERS: u64 = 256;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[derive(Parser)]
struct Args {
    /// The data directory of a node that has run before
    data: PathBuf,
    #[arg(long)]
    cluster: String,
    #[arg(long)]
    node: NodeId,
    /// The file that the bodies are cut from
    #[arg(long)]
    noise: PathBuf,
    /// How many files, numbered from 0
    #[arg(long)]
    count: u64,
    /// The bytes of each file
    #[arg(long)]
    size: usize,
    /// When they were written, in seconds since 1970
    #[arg(long)]
    time: u32,
}

fn main() -> Result<(), Box<dyn Error>> {
    let args = Args::parse();
    let noise = std::fs::read(&args.noise)?;
    let longest = (noise.len() + LABEL_BYTES).saturating_sub(STARTS as usize);
    if !(LABEL_BYTES..=longest).contains(&args.size) {
        return Err(format!("with this noise, --size is from {LABEL_BYTES} to {longest}").into());
    }
    let options = Options {
        fsync: true,
        reserve: 0,
        on_quarantine: Box::new(drop),
    };
    let directory = Directory::lock(&args.data, &args.cluster, &args.node)?;
    let mut packing = Packing::default();
    packing.index_cache = INDEX_CACHE_BYTES;
    let store = Store::open_with(directory, options, packing)?;
    store.upgrade()?;
    while store.maintain()? {}

    for first in (0..args.count).step_by(BATCH as usize) {
        let numbers = first..args.count.min(first + BATCH);
        let files = numbers.map(|number| seal(&store, &args, &noise, number));
        for outcome in store.commit_all(files.collect::<Result<_, _>>()?) {
            outcome?;
        }
        while store.maintain()? {}
    }
    Ok(())
}

fn seal(
    store: &Store,
    args: &Args,
    noise: &[u8],
    number: u64,
) -> Result<Sealed, thumbring_store::Error> {
    let key = Key::public(format!("{}/{number}.jpg", number % FOLDERS).as_bytes());
    let mut body = format!("{number:0LABEL_BYTES$}").into_bytes();
    body.extend_from_slice(&noise[(number % STARTS) as usize..][..args.size - LABEL_BYTES]);
    let mut checksummer = Checksummer::default();
    checksummer.update(&body);
    let millis = u64::from(args.time) * 1000;
    let record = Record {
        stamp: Stamp {
            version: Version {
                clock: millis * 1000,
                proxy: 0,
            },
            deleted: false,
        },
        length: body.len() as u64,
        checksum: Checksummer::combine(&checksummer.finish()),
        modified: millis,
        expires: None,
        lasting: false,
        content_type: String::new(),
    };
    store.seal_bytes(
        key,
        thumbring_ring::FullRecord::plain(record),
        vec![Bytes::from(body)],
    )
}
