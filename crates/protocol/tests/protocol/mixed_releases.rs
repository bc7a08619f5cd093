//! Processes of different releases read each other's messages.

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use thumbring_protocol::api::{self, Call, CollectTombstones, Health, List, Page};
use thumbring_protocol::condition::{FullHandshakeReply, Losses, NodeFaults, Report};
use thumbring_ring::{Layout, RingState};

const STAMP: &str = "0000000000000001-00000002";

/// As the first release answers a probe.
fn old_health() -> Value {
    json!({
        "boot": 1, "time": 2, "proxies": [3], "disk": "d", "replacement": false,
        "cluster_id": "c", "epoch": 4, "undecided": null,
        "rounds": { "needed": 1, "caught_up": 1, "complete": 1 },
        "total": { "hash": 1, "files": 1, "tombstones": 0, "bytes": 5 },
        "doubted": 0, "free_bytes": 9, "reserve": 1, "files_per_second": 500,
        "work": null, "refill": null,
    })
}

/// Adds a field to every object, but for the maps whose keys are ids.
fn add_later_fields(value: &mut Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(add_later_fields),
        Value::Object(fields) => {
            for (name, value) in fields.iter_mut() {
                match value {
                    Value::Object(map) if ["disks", "log"].contains(&name.as_str()) => {
                        map.values_mut().for_each(add_later_fields);
                    }
                    value => add_later_fields(value),
                }
            }
            fields.insert("later".into(), json!({ "any": ["shape"] }));
        }
        _ => {}
    }
}

#[track_caller]
fn assert_ignores_later_fields<T: Serialize + DeserializeOwned>(mut message: Value) {
    let read = |message: &Value| json!(serde_json::from_str::<T>(&message.to_string()).unwrap());
    let plain = read(&message);
    add_later_fields(&mut message);
    assert_eq!(read(&message), plain);
}

#[test]
fn a_node_that_gives_no_api_version_has_the_first() {
    let read = |json| serde_json::from_value::<Report>(json).unwrap().api_version;
    let mut reply = old_health();
    assert_eq!(read(reply.clone()), 1);
    reply["api_version"] = json!(2);
    assert_eq!(read(reply), 2);
}

#[test]
fn a_report_gives_the_api_version_and_an_old_caller_passes_over_it() {
    let health = serde_json::from_value(old_health()).unwrap();
    let sent = json!(Report::new(health, NodeFaults::default()));
    assert_eq!(sent["api_version"], api::VERSION);
    let read: <api::Probe as Call>::Reply = serde_json::from_value(sent).unwrap();
    assert_eq!(json!(read), old_health());
}

#[test]
fn fields_of_a_later_release_are_ignored() {
    let span = json!({ "first": 0, "last": 9 });
    let progress = json!({ "batch": 1, "horizon": STAMP });
    let ring = RingState::found("thumbs".into(), "c".into(), Layout::of(&["a"]));
    assert_ignores_later_fields::<RingState>(json!(ring));
    assert_ignores_later_fields::<Health>(old_health());
    assert_ignores_later_fields::<Report>(old_health());
    assert_ignores_later_fields::<List>(json!({ "span": span, "scrutiny": "Trailers" }));
    assert_ignores_later_fields::<Page>(json!({
        "entries": [{ "key": "public/a", "stamp": STAMP, "length": 1, "modified": 2 }],
        "damaged": [], "rest": span,
    }));
    assert_ignores_later_fields::<FullHandshakeReply>(json!({
        "indexed": true, "collected": progress, "forgetful": false, "missing": [span],
    }));
    assert_ignores_later_fields::<CollectTombstones>(json!({
        "greet": { "from": "a", "collected": progress }, "batch": 2, "tombstones": [],
    }));
    assert_ignores_later_fields::<Losses>(json!({
        "log": { "id": { "noticed": 1, "what": "gone", "spans": [span], "acknowledged": false } },
    }));
}
