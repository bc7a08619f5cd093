//! The stored bytes of format 2, read with no index.
//!
//! - `replay`: round trips, truncation, damage, and uploads that look like records
//! - `room`: records and stored files that use what later releases will
//! - `fixture`: a whole data directory, which every later release must open
//! - `holdings`: what a directory holds for each key, even while its node runs

mod bytes;
mod fixture;
mod holdings;
mod image;
mod replay;
mod room;

use std::collections::BTreeMap;
use std::ops::ControlFlow;
use std::path::Path;

use thumbring_ring::{Key, Record};
use thumbring_store::offline::holdings::{Found, walk};
use thumbring_store::{Packing, Store};

use crate::disk::{lock, marker, options};

const PACK_UNDER: usize = 100;

/// Each key's record and bytes.
type Holdings = BTreeMap<Key, (Record, Vec<u8>)>;

/// Opens a store with tiny segments. A new directory is in format 1.
fn open(root: &Path) -> Store {
    let (mut directory, mut packing) = (lock(root).unwrap(), Packing::default());
    if directory.marker().is_none() {
        directory.mark(marker(2)).unwrap();
    }
    (packing.pack_under, packing.segment_bytes) = (PACK_UNDER as u64, 1000);
    let store = Store::open_with(directory, options(), packing).unwrap();
    store.build_index().unwrap();
    store
}

fn upgrade(store: &Store) {
    store.upgrade().unwrap();
    store.build_index().unwrap();
}

fn compact(store: &Store, segment: u32) {
    if let Some(mut compaction) = store.begin_compaction(segment).unwrap() {
        while store.compact_step(&mut compaction).unwrap().is_none() {}
    }
}

/// What a walk finds, and a line for everything else. It calls `meanwhile` after each result.
fn walk_with(root: &Path, mut meanwhile: impl FnMut()) -> (Holdings, Vec<String>) {
    let (mut holdings, mut flaws) = (Holdings::new(), Vec::new());
    walk(root, &|_| true, &mut |found| {
        meanwhile();
        match found {
            Found::Held(held) => {
                let (key, record) = held.describe().unwrap();
                let mut body = vec![0; record.length as usize];
                held.read_exact_at(&mut body, 0).unwrap();
                let earlier = holdings.insert(key.clone(), (record, body));
                assert_eq!(earlier, None, "{key} was found twice");
            }
            Found::Missing(key) => flaws.push(format!("missing {key}")),
            other => flaws.push(format!("{other:?}")),
        }
        ControlFlow::Continue(())
    });
    (holdings, flaws)
}

fn holdings_of(root: &Path) -> (Holdings, Vec<String>) {
    walk_with(root, || {})
}
