//! The rules of recovery, with no disk.

use thumbring_protocol::time::SystemClock;
use thumbring_store::OsDisk;

use super::*;

const LOW: Span = Span {
    first: 0,
    last: u64::MAX / 2,
};

fn open(folder: &Path) -> Recovery {
    let (disk, wall) = (Arc::new(OsDisk), Arc::new(SystemClock));
    Recovery::open(disk, folder, 0, wall, Arc::default()).unwrap()
}

fn replaced() -> Recovery {
    let recovery = open(Path::new("no such folder"));
    recovery.begin(Incident::DiskReplaced, Span::ALL);
    recovery
}

fn finish(recovery: &Recovery, incident_count: u64) -> Vec<String> {
    recovery.finish(incident_count, &"a".parse().unwrap(), &SpanSet::all());
    let log = recovery.exchange_losses(LossLog::default());
    log.unacknowledged().map(str::to_owned).collect()
}

#[test]
fn one_whole_partner_for_each_part_is_enough() {
    let (recovery, low) = (replaced(), SpanSet::from(vec![LOW]));
    recovery.end_session(1, &SpanSet::all(), &low);
    recovery.end_session(1, &low, &SpanSet::default());
    assert_eq!(finish(&recovery, 1), [""; 0]);
    assert_eq!(recovery.incident(), None);
}

#[test]
fn what_no_whole_partner_covers_is_a_loss() {
    let recovery = replaced();
    recovery.end_session(1, &SpanSet::all(), &SpanSet::from(vec![LOW]));
    let losses = finish(&recovery, 1);
    assert!(matches!(&losses[..], [it] if it.contains("50% of keys")));
    assert!(recovery.missing().0.is_empty());
}

#[test]
fn a_session_from_before_an_incident_proves_nothing() {
    let recovery = replaced();
    recovery.begin(Incident::RolledBack, Span::ALL);
    recovery.end_session(1, &SpanSet::all(), &SpanSet::default());
    assert_eq!(finish(&recovery, 1), [""; 0]);
    assert_eq!(recovery.incident(), Some(Incident::RolledBack));
    assert!(recovery.is_outdated(7) && recovery.missing().0.contains(7));
}

#[test]
fn many_small_gaps_are_rounded_up_and_none_is_dropped() {
    let recovery = open(Path::new("no such folder"));
    let gaps = (0..=MAX_SPANS as u64).map(|n| Span::with_prefix(2 * n, 16));
    for gap in gaps.clone() {
        recovery.begin(Incident::FilesRemoved, gap);
    }
    let missing = recovery.missing().0;
    assert_eq!(missing.spans().len(), 1);
    assert!(gaps.into_iter().all(|gap| missing.contains(gap.last)));
}

#[test]
fn a_format_1_record_opens_whole() {
    let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures/format-1");
    let recovery = open(&folder);

    // Missing fields take defaults, so a renamed one would otherwise be lost in silence.
    let stored: Option<serde_json::Value> = state_file::load(&OsDisk, &folder.join(FILE)).unwrap();
    let opened = serde_json::to_value(&recovery.state.lock().saved);
    assert_eq!(opened.ok(), stored);
}
