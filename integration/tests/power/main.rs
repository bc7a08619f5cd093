//! Every acknowledged copy is on its disk after a power cut.
//!
//! Two real nodes run on loop images under load, and lose power at the same instant. The disks are
//! read before the nodes start again, so no repair can hide a loss. Mounting needs root, so these
//! tests run only through `make test-power-cut`.

mod rack;
mod writers;

use std::time::Duration;

use rack::{Filesystem, Rack, has_xfs};
use thumbring_integration::{Cluster, eventually};
use writers::{History, Writers};

const NODES: [&str; 2] = ["a", "b"];
/// There is a cut for each. Few clients sync file by file, and many share their syncs.
const CLIENTS: [usize; 4] = [32, 2, 16, 8];
const OUTAGE: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
enum BeforeTheCut {
    Nothing,
    /// Each disk's writes fail briefly, one disk after the other.
    WritesFail,
    /// A node is killed while its disk's writes fail, and is started again.
    WritesFailAndNodeRestarts,
}

struct Site {
    // First, so that the nodes are gone before their disks are.
    cluster: Cluster,
    rack: Rack,
    history: History,
}

impl Site {
    async fn start(filesystem: Filesystem, fsync: bool) -> Self {
        let rack = Rack::new(filesystem, &NODES);
        let storage = format!("storage: {{ fsync: {fsync}, reserve: 1MiB }}");
        let mut cluster = Cluster::of(NODES.len()).nodes_yaml(&storage).prepare();
        for id in NODES {
            std::fs::create_dir_all(cluster.folder_of(id)).expect("make the node's folder");
            std::os::unix::fs::symlink(rack.path(id), cluster.disk(id).root()).expect("link it");
        }
        cluster.start().await;
        Self {
            cluster,
            rack,
            history: History::default(),
        }
    }

    async fn load(&self, clients: usize) -> Writers {
        let writers = Writers::start(self.cluster.proxy(0), &clients.to_string(), clients);
        writers.wait_for(150).await;
        writers
    }

    async fn fail_briefly(&mut self, id: &str, kill: bool) {
        self.rack.fail_writes(id, true);
        tokio::time::sleep(OUTAGE).await;
        if kill {
            self.cluster.kill(id);
        }
        self.rack.fail_writes(id, false);
    }

    /// Returns the losses. The nodes outlive their disks by a moment, and their replies still count.
    async fn cut_power(&mut self, writers: Writers) -> Vec<String> {
        self.rack.cut_power();
        self.cluster.kill_everything();
        writers.stop(&mut self.history).await;
        self.rack.boot();
        self.history.losses(&NODES.map(|id| self.cluster.disk(id)))
    }
}

async fn assert_nothing_is_lost(filesystem: Filesystem, before: BeforeTheCut) {
    if filesystem == Filesystem::Xfs && !has_xfs() {
        return eprintln!("NOT TESTED: this kernel has no XFS");
    }
    let mut site = Site::start(filesystem, true).await;
    for clients in CLIENTS {
        let writers = site.load(clients).await;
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
        site.cluster.start().await;
    }
    site.history.assert_served_by(site.cluster.proxy(0)).await;
    let copies = site.history.copies();
    assert!(copies >= 1_000, "only {copies} copies were acknowledged");
    eprint!("{copies} copies kept through {} cuts ... ", CLIENTS.len());
}

macro_rules! power_cuts {
    ($($name:ident: $filesystem:ident, $before:ident;)*) => {$(
        #[tokio::test(flavor = "multi_thread")]
        #[ignore = "needs root: run `make test-power-cut`"]
        async fn $name() {
            assert_nothing_is_lost(Filesystem::$filesystem, BeforeTheCut::$before).await;
        }
    )*};
}

power_cuts! {
    ext4_loses_nothing: Ext4, Nothing;
    ext4_loses_nothing_after_failed_writes: Ext4, WritesFail;
    no_journal_loses_nothing: Ext4WithoutJournal, Nothing;
    no_journal_loses_nothing_after_failed_writes: Ext4WithoutJournal, WritesFail;
    no_journal_loses_nothing_after_a_restart: Ext4WithoutJournal, WritesFailAndNodeRestarts;
    xfs_loses_nothing: Xfs, Nothing;
    xfs_loses_nothing_after_failed_writes: Xfs, WritesFail;
}

/// A filesystem with a journal stops at such a failure, and has to be mounted again.
#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs root: run `make test-power-cut`"]
async fn no_journal_returns_to_service_by_itself() {
    let mut site = Site::start(Filesystem::Ext4WithoutJournal, true).await;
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
        let mut site = Site::start(filesystem, false).await;
        let writers = site.load(8).await;

        let losses = site.cut_power(writers).await;

        assert!(!losses.is_empty(), "the cut spared unsynced writes");
        eprint!("{} keys lost on {filesystem:?} ... ", losses.len());
    }
}
