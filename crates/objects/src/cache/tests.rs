//! The memory budget, while replies hold bodies.

use http::HeaderValue;

use super::*;
use crate::metadata::Provenance;

const MIB: u64 = 1 << 20;
const MEMORY: u64 = 8 * MIB;

fn cache() -> Cache {
    let config = CacheConfig {
        memory: Size(MEMORY),
        ..CacheConfig::default()
    };
    Cache::new(&config).unwrap()
}

fn entry(length: u64) -> Arc<Entry> {
    let stamp = Stamp {
        version: Default::default(),
        deleted: false,
    };
    Arc::new(Entry {
        key: Key::from_path(b"/file").unwrap(),
        metadata: Metadata {
            length: Some(length),
            content_type: HeaderValue::from_static("image/png"),
            active: false,
            etag: None,
            modified: None,
            properties: None,
            checksum: 0,
            provenance: Provenance::Cluster {
                stamp,
                expires: None,
            },
        },
        body: vec![0; length as usize].into(),
        lease: Lease::brief(Instant::now()),
    })
}

/// Keeps four files of 1 MiB in the first slots, and starts to send them.
fn send_four(cache: &Cache) -> Vec<Claim> {
    let send = |slot| {
        let entry = entry(MIB);
        cache.put(slot, Arc::clone(&entry));
        cache.claim(&entry.body).unwrap()
    };
    (0..4).map(send).collect()
}

/// Returns the bytes that are kept afterwards.
fn flood(cache: &Cache) -> u64 {
    for slot in 100..400 {
        cache.put(slot, entry(64 * 1024));
        cache.entries.get(slot);
    }
    cache.size().1
}

#[tokio::test]
async fn past_half_of_the_memory_only_bodies_that_are_there_already_are_sent_from_it() {
    let cache = cache();
    let claims = send_four(&cache);

    assert!(cache.admit(MIB).await.is_none());
    assert!(cache.claim(&entry(MIB).body).is_none());
    cache.put(4, entry(MIB));
    assert!(cache.entries.get(4).is_none());
    assert!(cache.claim(&cache.entries.get(0).unwrap().body).is_some());
    assert!(cache.admit(1024).await.is_some());

    drop(claims);
    assert!(cache.admit(MIB).await.is_some());
}

#[test]
fn a_body_that_is_being_sent_is_not_evicted() {
    let cache = cache();
    let _claims = send_four(&cache);

    assert!(flood(&cache) <= MEMORY);

    assert!((0..4).all(|slot| cache.entries.get(slot).is_some()));
}

#[test]
fn a_purged_body_takes_its_room_until_it_has_been_sent() {
    let cache = cache();
    let claims = send_four(&cache);
    (0..4).for_each(|slot| cache.purge(slot, None));

    assert!(flood(&cache) <= MEMORY - 4 * MIB);

    drop(claims);
    assert!(flood(&cache) > MEMORY - MIB);
}
