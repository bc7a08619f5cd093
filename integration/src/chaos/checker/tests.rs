//! Small histories of one key on owners a and b, some legal and some not. Times are milliseconds.

use std::ops::Range;
use std::time::Duration;

use super::Kind::{self, *};
use super::check;
use crate::chaos::history::Content::{self, Absent, Garbage};
use crate::chaos::history::{
    Disks, Excuse, FaultRecord, History, Operation, Reply, Request, Span, StoredCopy, Value,
};

struct Story {
    history: History,
    disks: Disks,
    proxy: usize,
}

fn story() -> Story {
    Story {
        history: History {
            copies: 2,
            operations: Vec::new(),
            faults: Vec::new(),
        },
        disks: Disks {
            owners: [("k".into(), vec!["a".into(), "b".into()])].into(),
            ..Disks::default()
        },
        proxy: 0,
    }
}

fn span(time: Range<u64>) -> Span {
    Span {
        start: Duration::from_millis(time.start),
        end: Duration::from_millis(time.end),
    }
}

fn file(value: u64) -> Content {
    Content::File(Value(value))
}

fn broken() -> Reply {
    Reply::Broken("connection reset".into())
}

fn copies(copies: usize) -> Reply {
    Reply::Acknowledged { copies }
}

impl Story {
    fn through(mut self, proxy: usize) -> Self {
        self.proxy = proxy;
        self
    }

    fn op(mut self, time: Range<u64>, request: Request, reply: Reply) -> Self {
        self.history.operations.push(Operation {
            proxy: self.proxy,
            key: "k".into(),
            span: span(time),
            request,
            reply,
        });
        self
    }

    fn put(self, time: Range<u64>, value: u64) -> Self {
        self.op(time, Request::Put(Value(value)), copies(2))
    }

    fn delete(self, time: Range<u64>) -> Self {
        self.op(time, Request::Delete, copies(2))
    }

    fn get(self, time: Range<u64>, seen: Content) -> Self {
        self.op(time, Request::Get, Reply::Found(seen))
    }

    fn fault(mut self, time: Range<u64>, excuse: Excuse) -> Self {
        self.history.faults.push(FaultRecord {
            description: "a fault".into(),
            span: span(time),
            excuse,
            spared: [].into(),
        });
        self
    }

    fn on_disk(mut self, node: &str, version: &str, content: Content) -> Self {
        self.disks.copies.push(StoredCopy {
            node: node.into(),
            key: "k".into(),
            version: version.into(),
            content,
        });
        self
    }

    fn ends_as(self, content: Content) -> Vec<Kind> {
        let story = self.on_disk("a", "9", content).on_disk("b", "9", content);
        story.verdict()
    }

    fn verdict(self) -> Vec<Kind> {
        let violations = check(&self.history, Some(&self.disks));
        violations.iter().map(|violation| violation.kind).collect()
    }
}

fn overwritten() -> Story {
    story().put(10..20, 1).put(30..40, 2)
}

fn overlapping() -> Story {
    story().put(10..30, 1).put(20..40, 2)
}

/// Value 1 is stored, and then proxy 1 dies under `request`.
fn interrupted(request: Request) -> Story {
    let story = story().put(10..20, 1).fault(35..500, Excuse::ProxyDown(1));
    story.through(1).op(30..40, request, broken()).through(0)
}

#[test]
fn a_plain_life_passes() {
    let story = story()
        .get(1..2, Absent)
        .put(10..20, 1)
        .get(21..22, file(1));
    let story = story.delete(30..40).get(41..42, Absent).put(50..60, 2);
    assert_eq!(story.get(61..62, file(2)).ends_as(file(2)), []);
}

#[test]
fn a_key_that_was_only_read_is_on_no_disk() {
    assert_eq!(story().get(1..2, Absent).verdict(), []);
}

#[test]
fn reads_may_waver_while_a_write_is_under_way() {
    let story = overwritten().get(31..32, file(2)).get(33..45, file(1));
    assert_eq!(story.ends_as(file(2)), []);
}

#[test]
fn a_write_missing_from_the_disks_is_lost() {
    assert_eq!(overwritten().ends_as(file(1)), [LostWrite]);
    assert_eq!(overwritten().ends_as(Absent), [LostWrite]);
    assert_eq!(overwritten().verdict(), [LostWrite]);
    assert_eq!(overwritten().delete(50..60).verdict(), [LostWrite]);
}

#[test]
fn a_404_for_a_stored_key_is_a_lost_write() {
    let never_deleted = overwritten().get(41..42, Absent);
    assert_eq!(never_deleted.ends_as(file(2)), [LostWrite]);
    let deleted_earlier = overwritten().delete(1..2).get(41..42, Absent);
    assert_eq!(deleted_earlier.ends_as(file(2)), [LostWrite]);
}

#[test]
fn a_stale_read_fails_at_once_through_the_same_proxy() {
    let story = overwritten().get(41..42, file(1));
    assert_eq!(story.ends_as(file(2)), [StaleRead]);
}

#[test]
fn another_proxy_has_one_second_to_follow() {
    let read_at = |time| overwritten().through(1).get(time, file(1)).ends_as(file(2));
    assert_eq!(read_at(1039..1050), []);
    assert_eq!(read_at(1041..1050), [StaleRead]);
}

#[test]
fn the_later_write_wins_whichever_proxy_took_it() {
    let story = story().put(10..20, 1).through(1).put(21..30, 2);
    assert_eq!(story.ends_as(file(1)), [LostWrite]);
}

#[test]
fn a_revived_key_fails_in_a_read_and_on_disk() {
    let deleted = || story().put(10..20, 1).delete(30..40);
    assert_eq!(deleted().get(41..42, file(1)).ends_as(Absent), [RevivedKey]);
    assert_eq!(deleted().ends_as(file(1)), [RevivedKey]);
}

#[test]
fn bytes_that_nobody_had_written_are_wrong() {
    for seen in [Garbage, file(7), file(2)] {
        let story = overwritten().get(21..22, seen);
        assert_eq!(story.ends_as(file(2)), [WrongBytes], "{seen:?}");
    }
    assert_eq!(overwritten().ends_as(Garbage), [WrongBytes]);
}

#[test]
fn either_of_two_overlapping_writes_may_win() {
    for winner in [file(1), file(2)] {
        assert_eq!(overlapping().get(50..51, winner).ends_as(winner), []);
    }
}

#[test]
fn overlapping_writes_must_settle_on_one_winner() {
    let read_once = || overlapping().get(50..51, file(1));
    assert_eq!(read_once().ends_as(file(2)), [NoSingleWinner]);
    let buried = read_once().get(60..61, file(2)).put(70..80, 3);
    assert_eq!(buried.ends_as(file(3)), [NoSingleWinner]);
}

#[test]
fn an_upload_and_overlapping_deletes_must_settle_too() {
    let raced = || story().delete(10..40).delete(11..41).put(12..42, 1);
    assert_eq!(raced().get(50..51, Absent).ends_as(Absent), []);
    assert_eq!(
        raced().get(50..51, Absent).ends_as(file(1)),
        [NoSingleWinner]
    );
}

#[test]
fn a_write_with_an_unknown_outcome_may_or_may_not_take_effect() {
    for (request, effect) in [(Request::Put(Value(2)), file(2)), (Request::Delete, Absent)] {
        assert_eq!(interrupted(request).ends_as(file(1)), []);
        let late = interrupted(request)
            .get(50..51, file(1))
            .get(60..61, effect);
        assert_eq!(late.ends_as(effect), []);
        assert_eq!(interrupted(request).put(100..110, 3).ends_as(effect), []);
    }
}

#[test]
fn an_unknown_outcome_does_not_excuse_the_rest_of_the_run() {
    let story = interrupted(Request::Delete).put(2000..2010, 3);
    assert_eq!(story.get(2020..2021, Absent).ends_as(file(3)), [LostWrite]);
}

#[test]
fn only_the_death_of_its_own_proxy_excuses_a_failed_request() {
    let refused = Reply::Refused {
        status: 503,
        cause: "no owner".into(),
    };
    for reply in [refused, broken()] {
        let during = |time, excuse| {
            let story = story().op(10..20, Request::Get, reply.clone());
            story.fault(time, excuse).verdict()
        };
        assert_eq!(during(15..30, Excuse::ProxyDown(0)), []);
        assert_eq!(during(21..30, Excuse::ProxyDown(0)), [FailedRequest]);
        assert_eq!(during(15..30, Excuse::ProxyDown(1)), [FailedRequest]);
        assert_eq!(during(15..30, Excuse::OneCopyFewer), [FailedRequest]);
    }
}

#[test]
fn a_write_is_short_of_copies_only_while_an_owner_is_out_of_reach() {
    let with = |count, excuse| {
        let story = story().op(10..20, Request::Delete, copies(count));
        story.fault(5..15, excuse).ends_as(Absent)
    };
    assert_eq!(with(1, Excuse::OneCopyFewer), []);
    assert_eq!(with(0, Excuse::OneCopyFewer), [TooFewCopies]);
    assert_eq!(with(1, Excuse::Nothing), [TooFewCopies]);
}

#[test]
fn an_absent_node_excuses_no_short_write_of_a_key_that_it_does_not_own() {
    let story = story().op(10..20, Request::Delete, copies(1));
    let mut story = story.fault(5..15, Excuse::OneCopyFewer);
    story.history.faults[0].spared.insert("k".into());
    assert_eq!(story.ends_as(Absent), [TooFewCopies]);
}

#[test]
fn a_key_must_end_on_exactly_its_owners() {
    let on = |nodes: &[&str]| {
        let add = |story: Story, node: &&str| story.on_disk(node, "9", file(2));
        nodes.iter().fold(overwritten(), add).verdict()
    };
    assert_eq!(on(&["b", "a"]), []);
    for nodes in [&["a"][..], &["a", "c"], &["a", "b", "c"], &["a", "a", "b"]] {
        assert_eq!(on(nodes), [MisplacedCopy], "{nodes:?}");
    }
}

#[test]
fn owners_must_end_with_the_same_version_and_bytes() {
    for (version, content) in [("8", file(1)), ("8", file(2)), ("9", file(1))] {
        let story = overlapping().on_disk("a", version, content);
        assert_eq!(
            story.on_disk("b", "9", file(2)).verdict(),
            [DifferingCopies]
        );
    }
}

#[test]
fn a_damaged_or_temporary_file_must_not_remain() {
    let mut story = overwritten();
    story.disks.debris.push("a/tmp/1".into());
    assert_eq!(story.ends_as(file(2)), [Debris]);
}
