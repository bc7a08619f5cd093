//! Every acknowledged copy is on its disk after a power cut.
//!
//! Two real nodes run on loop images under load, and lose power at the same instant. The disks are
//! read before the nodes start again. Then each node starts alone and is asked for every key, so no
//! repair can hide a loss. Mounting needs root, so these tests run only through `make test-power-cut`.

mod rack;
mod site;
mod writers;

use rack::{Filesystem, has_xfs};
use site::{Format, NODES, Site};
use thumbring_integration::eventually;
use writers::Writers;

/// There is a cut for each. Few clients sync file by file, and many share their syncs.
const CLIENTS: [usize; 4] = [32, 2, 16, 8];

#[derive(Clone, Copy, PartialEq, Eq)]
enum BeforeTheCut {
    Nothing,
    /// Each disk's writes fail briefly, one disk after the other.
    WritesFail,
    /// A node is killed while its disk's writes fail, and is started again.
    WritesFailAndNodeRestarts,
}

async fn assert_nothing_is_lost(filesystem: Filesystem, format: Format, before: BeforeTheCut) {
    if filesystem == Filesystem::Xfs && !has_xfs() {
        return eprintln!("NOT TESTED: this kernel has no XFS");
    }
    let mut site = Site::start(filesystem, format, true).await;
    let (mut compactions, mut resumed) = (0, 0);
    for clients in CLIENTS {
        let writers = site.load(clients).await;
        if format == Format::Upgrading && clients == CLIENTS[0] {
            site.cluster.upgrade().await;
        }
        if format != Format::One {
            compactions += usize::from(site.wait_for_compaction(&writers));
        }
        match before {
            BeforeTheCut::Nothing => {}
            BeforeTheCut::WritesFail => {
                for id in NODES {
                    site.fail_briefly(id, false).await;
                    writers.wait_for(40).await;
                }
            }
            BeforeTheCut::WritesFailAndNodeRestarts => {
                site.fail_briefly("b", true).await;
                site.cluster.restart("b").await;
                writers.wait_for(100).await;
            }
        }

        let losses = site.cut_power(writers).await;

        assert!(losses.is_empty(), "with {clients} clients: {losses:#?}");
        let has_resumed = site.restart_and_check(format != Format::One).await;
        resumed += usize::from(has_resumed);
    }
    site.history.assert_served_by(site.cluster.proxy(0)).await;
    let copies = site.history.copies();
    assert!(copies >= 1_000, "only {copies} copies were acknowledged");
    eprint!("{copies} copies kept through {} cuts", CLIENTS.len());
    if format != Format::One {
        eprint!(", {compactions} after a compaction began; {resumed} kept indexes were used");
        assert!(compactions > 0, "compaction never ran");
        // Failed writes may damage an index. A cut alone must not.
        assert!(resumed == CLIENTS.len() || before != BeforeTheCut::Nothing);
    }
    eprint!(" ... ");
}

macro_rules! power_cuts {
    ($($name:ident: $filesystem:ident, $format:ident, $before:ident;)*) => {$(
        #[tokio::test(flavor = "multi_thread")]
        #[ignore = "needs root: run `make test-power-cut`"]
        async fn $name() {
            assert_nothing_is_lost(Filesystem::$filesystem, Format::$format, BeforeTheCut::$before).await;
        }
    )*};
}

power_cuts! {
    ext4_loses_nothing: Ext4, Two, Nothing;
    ext4_loses_nothing_after_failed_writes: Ext4, Two, WritesFail;
    no_journal_loses_nothing: Ext4WithoutJournal, Two, Nothing;
    no_journal_loses_nothing_after_failed_writes: Ext4WithoutJournal, Two, WritesFail;
    no_journal_loses_nothing_after_a_restart: Ext4WithoutJournal, Two, WritesFailAndNodeRestarts;
    xfs_loses_nothing: Xfs, Two, Nothing;
    xfs_loses_nothing_after_failed_writes: Xfs, Two, WritesFail;
    ext4_loses_nothing_during_an_upgrade: Ext4, Upgrading, Nothing;
    no_journal_loses_nothing_during_an_upgrade: Ext4WithoutJournal, Upgrading, Nothing;
    xfs_loses_nothing_in_format_1: Xfs, One, Nothing;
    no_journal_loses_nothing_in_format_1: Ext4WithoutJournal, One, WritesFailAndNodeRestarts;
}

/// A filesystem with a journal stops at such a failure, and has to be mounted again.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root: run `make test-power-cut`"]
async fn no_journal_returns_to_service_by_itself() {
    let mut site = Site::start(Filesystem::Ext4WithoutJournal, Format::Two, true).await;
    let writers = site.load(16).await;
    eventually("a write has failed on b", async || {
        site.fail_briefly("b", false).await;
        let metrics = site.cluster.metrics("b").await;
        let errors = metrics.total("thumbring_node_disk_errors_total");
        (errors > 0).then_some(()).ok_or("none")
    })
    .await;
    writers.stop(&mut site.history).await;

    site.cluster.wait_until_caught_up().await;
    assert_eq!(site.cluster.put("after.jpg", b"well").await.copies(), 2);
    let idle = Writers::start(site.cluster.proxy(0), "idle", 0);
    let losses = site.cut_power(idle).await;

    assert!(losses.is_empty(), "{losses:#?}");
    // So b has also synced all that it fetched to catch up.
    let [a, b] = NODES.map(|id| site.cluster.disk(id).contents());
    let is_behind = |key: &&String| b.get(*key).map(|it| &it.version) < Some(&a[*key].version);
    let behind: Vec<_> = a.keys().filter(is_behind).collect();
    assert!(behind.is_empty(), "b is behind on {behind:?}");
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root: run `make test-power-cut`"]
async fn control_with_syncs_off_loses_copies() {
    for filesystem in [Filesystem::Ext4, Filesystem::Ext4WithoutJournal] {
        let mut site = Site::start(filesystem, Format::Two, false).await;
        let writers = site.load(8).await;

        let losses = site.cut_power(writers).await;

        assert!(!losses.is_empty(), "the cut spared unsynced writes");
        eprint!("{} keys lost on {filesystem:?} ... ", losses.len());
    }
}
