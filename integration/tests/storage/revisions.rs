//! Changes of attributes, writes under a version that was taken earlier, and streamed writes.

use std::time::Duration;

use thumbring_cluster::{Durability, FileRanges, Found, Write, WriteError, Written};
use thumbring_integration::{Builder, Cluster, DiskLayout, Fault, in_layouts, wait_until};
use thumbring_protocol::client::{Payload, Precondition, SourceReader};
use thumbring_ring::{Attributes, Record, Version};
use tokio::time::sleep;

use crate::files::{File, LARGE, MEDIUM, label, read_from};

fn two_nodes() -> Builder {
    Cluster::of(2).in_process().proxies(2)
}

/// Through the second proxy.
async fn revise(cluster: &Cluster, to: &File, from: &Record) -> Result<Written, WriteError> {
    let (view, attributes) = (cluster.view(1), to.attributes.clone());
    view.revise(&to.key, from, attributes, Durability::default())
        .await
}

async fn write_as(cluster: &Cluster, file: &File, version: Version) -> Result<Written, WriteError> {
    let (mut record, payload) = (file.record(), Payload::Memory(file.body.clone()));
    record.stamp.version = version;
    let write = Write::new(&file.key, record, &payload).with_attributes(file.attributes.clone());
    cluster
        .view(0)
        .write_as_stamped(write, Durability::default())
        .await
}

async fn assert_gone(cluster: &Cluster, file: &File) {
    let found = cluster.view(0).read_highest(&file.key).await;
    assert!(matches!(found, Ok(Found::Tombstone | Found::Nothing)));
}

/// Deletes a file and waits until its tombstone is collected, which raises the watermark.
async fn delete_and_forget(cluster: &Cluster, name: &str) {
    cluster.delete(name).await;
    let is_forgotten = async || !cluster.disk("a").has(name) && !cluster.disk("b").has(name);
    wait_until("the tombstone is collected", is_forgotten).await;
}

fn forgetful() -> Builder {
    two_nodes().nodes_yaml("repair: { compare_every: 1s, keep_tombstones: 2s }")
}

in_layouts!(a_revision_changes_only_the_attributes: packed, unpacked);
async fn a_revision_changes_only_the_attributes(layout: DiskLayout) {
    let cluster = two_nodes().layout(layout).start().await;
    for length in [0, 100, MEDIUM, LARGE] {
        let file = File::new(format!("{length}/"), length, Attributes::NONE);
        let mut record = file.write(&cluster).await;
        for attributes in [label("private"), label("public"), Attributes::NONE] {
            let file = file.with(attributes);

            let written = revise(&cluster, &file, &record).await.unwrap();

            assert!(written.copies == 2 && written.record.stamp > record.stamp);
            record.stamp.version.proxy = written.record.stamp.version.proxy;
            assert_eq!(written.record, record);
            file.assert_everywhere(&cluster).await;
        }
    }
}

#[tokio::test]
async fn a_revision_never_undoes_a_racing_upload_or_delete() {
    let cluster = two_nodes().start().await;
    let (mut refused, mut accepted) = (0, 0);
    for round in 0..40 {
        let name = format!("file{round}");
        let old = File::new(&name, 100, label("old"));
        let (record, new) = (
            old.write(&cluster).await,
            File::new(&name, 50, label("new")),
        );
        let (changed, deletes) = (old.with(label("changed")), round % 2 == 0);
        let change = async {
            sleep(Duration::from_millis(10)).await;
            revise(&cluster, &changed, &record).await
        };
        let replace = async {
            sleep(Duration::from_millis(round)).await;
            match deletes {
                true => drop(cluster.delete(&name).await),
                false => drop(new.write(&cluster).await),
            }
        };

        match tokio::join!(change, replace).0 {
            Ok(_) => accepted += 1,
            Err(WriteError::PreconditionFailed) => refused += 1,
            Err(error) => panic!("{error}"),
        }

        match deletes {
            true => assert_gone(&cluster, &old).await,
            false => new.assert_everywhere(&cluster).await,
        }
    }
    assert!(refused > 0 && accepted > 0, "{refused} {accepted}");
}

#[tokio::test]
async fn a_revision_on_one_side_of_a_partition_loses_to_an_earlier_upload_on_the_other() {
    let cluster = two_nodes().relays().start().await;
    let (old, new) = (
        File::new("f", 100, label("old")),
        File::new("f", 50, label("new")),
    );
    let record = old.write(&cluster).await;
    for (from, to) in [("proxy0", "b"), ("proxy1", "a"), ("a", "b"), ("b", "a")] {
        cluster.break_link(from, to, Fault::Refuse);
    }

    new.write(&cluster).await;
    let changed = revise(&cluster, &old.with(label("changed")), &record).await;
    cluster.heal_links();

    assert_eq!(changed.unwrap().copies, 1);
    new.assert_everywhere(&cluster).await;
}

#[tokio::test]
async fn of_two_revisions_of_one_version_the_second_fails_even_if_their_steps_are_equal() {
    let cluster = two_nodes().start().await;
    let file = File::new("file", 100, label("old"));
    let (record, first) = (file.write(&cluster).await, file.with(label("first")));
    let version = revise(&cluster, &first, &record)
        .await
        .unwrap()
        .record
        .stamp
        .version;

    for order in [
        std::cmp::Ordering::Less,
        std::cmp::Ordering::Equal,
        std::cmp::Ordering::Greater,
    ] {
        let is_so =
            |it: &Attributes| record.stamp.version.revised(it).unwrap().cmp(&version) == order;
        let second = (0..100_000).map(|it| label(it.to_string())).find(is_so);
        let result = revise(&cluster, &file.with(second.unwrap()), &record).await;
        assert!(
            matches!(result, Err(WriteError::PreconditionFailed)),
            "{order:?}"
        );
    }

    // The same change again is a retry.
    revise(&cluster, &first, &record).await.unwrap();
    first.assert_everywhere(&cluster).await;
}

#[tokio::test]
async fn a_file_below_the_watermark_is_revised_and_an_absent_owner_catches_up() {
    let mut cluster = forgetful().start().await;
    let file = File::new("old", 100, label("public"));
    let mut record = file.write(&cluster).await;
    cluster.put("gone", "body").await;
    delete_and_forget(&cluster, "gone").await;

    for absent in ["a", "b"] {
        let changed = file.with(label(absent));
        cluster.kill(absent);
        record = revise(&cluster, &changed, &record).await.unwrap().record;
        cluster.restart(absent).await;
        cluster.wait_until_caught_up().await;

        changed.assert_everywhere(&cluster).await;
        assert!(cluster.disk(absent).quarantined().is_empty());
    }

    // A delete that must not beat a later upload takes a revised version too.
    let version = record.stamp.version.revised(&Attributes::NONE).unwrap();
    let (tombstone, no_bytes) = (Record::tombstone(version, 1), Payload::EMPTY);
    let delete = Write::new(&file.key, tombstone, &no_bytes);
    let delete = delete.with_precondition(Some(Precondition(Some(record.stamp))));
    let deleted = cluster
        .view(0)
        .write_as_stamped(delete, Durability::default())
        .await;
    assert_eq!(deleted.unwrap().copies, 2);
    assert_gone(&cluster, &file).await;
}

#[tokio::test]
async fn nothing_with_an_old_version_brings_back_a_file_whose_tombstone_is_collected() {
    let cluster = forgetful().start().await;
    // With no bytes to read, only the nodes can stop its revision.
    let file = File::new("file", 0, label("old"));
    let record = file.write(&cluster).await;
    delete_and_forget(&cluster, "file").await;

    let revised = revise(&cluster, &file.with(label("changed")), &record).await;
    let repeated = write_as(&cluster, &file, record.stamp.version).await;

    assert!(matches!(revised, Err(WriteError::PreconditionFailed)));
    assert!(matches!(repeated, Err(WriteError::TooOld)));
    assert_gone(&cluster, &file).await;
}

#[tokio::test]
async fn a_reserved_version_beats_a_fast_clock_and_loses_to_a_later_delete() {
    let cluster = two_nodes().clock("proxy1", "+1h").start().await;
    cluster.proxy(1).put("file", "ahead").expect(201).await;
    let file = File::new("file", 100, label("joined"));

    let version = cluster.view(0).reserve_version(&file.key).await.unwrap();
    for _ in 0..2 {
        assert!(!write_as(&cluster, &file, version).await.unwrap().superseded);
        file.assert_everywhere(&cluster).await;
    }
    cluster.delete("file").await;

    assert!(write_as(&cluster, &file, version).await.unwrap().superseded);
    assert_gone(&cluster, &file).await;
}

#[tokio::test]
async fn a_download_goes_on_from_another_owner_after_a_revision() {
    let mut cluster = two_nodes().start().await;
    let file = File::new([b'k'; 1088], 2 * LARGE, label("old"));
    let record = file.write(&cluster).await;
    let mut download = file.open(&cluster).await;

    revise(&cluster, &file.with(label("new")), &record)
        .await
        .unwrap();
    cluster.kill(&file.owners(&cluster)[0]);

    assert!(read_from(&mut download, 0).await == file.body);
    let metrics = cluster.metrics("proxy0").await;
    assert_eq!(metrics.total("thumbring_proxy_resumed_downloads_total"), 1);
}

/// Writes two files, and returns a source of a range of each, with the file that it makes.
async fn two_ranges(cluster: &Cluster) -> (FileRanges, File) {
    let (mut source, mut body) = (FileRanges::new(&cluster.view(0)), Vec::new());
    for (name, range) in [("first", 7..LARGE), ("second", 0..MEDIUM)] {
        let part = File::new(name, LARGE, Attributes::NONE);
        let record = part.write(cluster).await;
        source.push(part.key, record, range.start as u64..range.end as u64);
        body.extend_from_slice(&part.body[range]);
    }
    let mut joined = File::new("joined", 0, label("two parts"));
    joined.body = body.into();
    (source, joined)
}

async fn stream(
    cluster: &Cluster,
    file: &File,
    source: &FileRanges,
) -> Result<Written, WriteError> {
    let write = Write::streamed(&file.key, file.record(), source);
    let write = write.with_attributes(file.attributes.clone());
    cluster.view(0).write(write, Durability::default()).await
}

#[tokio::test]
async fn a_source_is_opened_again_for_an_owner_that_cannot_pull() {
    let cluster = two_nodes().relays().start().await;
    let (source, joined) = two_ranges(&cluster).await;
    let checksum = SourceReader::new(&source, source.length()).checksum().await;
    assert_eq!(checksum.unwrap(), joined.record().checksum);
    cluster.break_link("a", "b", Fault::Refuse);
    cluster.break_link("b", "a", Fault::Refuse);

    assert_eq!(stream(&cluster, &joined, &source).await.unwrap().copies, 2);

    joined.assert_everywhere(&cluster).await;
}

#[tokio::test]
async fn a_source_that_fails_stores_nothing_and_is_not_held_against_a_node() {
    let cluster = two_nodes().start().await;
    let (source, joined) = two_ranges(&cluster).await;
    let assert_fails = async |file: &File, cause: &str| {
        let error = stream(&cluster, file, &source).await.err().unwrap();
        assert!(
            matches!(&error, WriteError::Source(why) if why.contains(cause)),
            "{error}"
        );
        assert!(cluster.status().await.caught_up());
        assert_gone(&cluster, file).await;
    };

    for (length, cause) in [(100, "longer"), (MEDIUM, "longer"), (2 * LARGE, "shorter")] {
        assert_fails(&File::new("joined", length, Attributes::NONE), cause).await;
    }
    cluster.put("second", "overwritten").await;
    assert_fails(&joined, "public/second: it has been overwritten").await;
}
