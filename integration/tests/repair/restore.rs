//! A whole cluster comes back from copies of its nodes' directories.

use std::fs;
use std::process::Command;

use thumbring_integration::{Cluster, REDIS, eventually};

const NODES: [&str; 3] = ["a", "b", "c"];

#[tokio::test]
async fn backups_taken_at_different_times_are_restored_on_new_machines() {
    let mut old = Cluster::of(3).start().await;
    let mut new = Cluster::of(3).prepare();
    let mut files = old.fill("photos", 30).await;
    for id in NODES {
        // Only c's backup has this one.
        if id == "c" {
            let key = old.key_with_primary("c");
            old.put(&key, b"late").await;
            files.insert(key, Some(b"late".to_vec()));
        }
        let (from, to) = (old.disk(id), new.disk(id));
        fs::create_dir_all(new.folder_of(id)).expect("make the node's folder");
        old.freeze(id);
        let mut copy = Command::new("cp");
        let copied = copy.arg("-aT").args([from.root(), to.root()]).status();
        assert!(copied.expect("run cp").success());
        old.thaw(id);
        old.wait_until_caught_up().await;
    }
    old.kill_everything();

    for name in [REDIS, "a", "b", "c", "proxy0"] {
        new.restart(name).await;
    }
    eventually("the proxy has the ring", async || {
        new.admin(0).try_status().await
    })
    .await;
    let epoch = new.admin(0).apply(&new.ring_yaml(&NODES, "")).await;
    new.wait_until_stable(epoch).await;
    // It exits with 1 if it gets to a missing copy before a comparison does.
    new.run(&["verify", "--repair"]).await;

    new.assert_serves(&files).await;
    new.run(&["verify"]).await.success();
}
