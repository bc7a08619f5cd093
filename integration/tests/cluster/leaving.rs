//! A node that is leaving restarts with the `nodes.yaml` from which it was removed.

use std::fs;
use std::path::PathBuf;

use thumbring_integration::{Cli, Cluster, Files, Process, Status, wait_until};

const START: [&str; 5] = ["node", "--config", "nodes.yaml", "--id", "c"];

/// Begins to remove `c`, kills it, and gives it the edited file. Returns the change's epoch.
async fn begin_leaving(cluster: &mut Cluster) -> (u64, Files) {
    let files = cluster.fill("photos", 60).await;
    let (admin, edited) = (cluster.admin(0), cluster.ring_yaml(&["a", "b"], ""));
    admin.pace(1).await;
    let epoch = admin.apply(&edited).await;
    let begun = |status: &Status| status.ring.epoch >= epoch && status.ring.phase == "migrating";
    cluster.wait_for_status("the change has begun", begun).await;
    let note = cluster
        .folder_of("c")
        .join("state/thumbring/nodes/c@thumbs.json");
    wait_until("c has noted its directory", async || {
        let data = serde_json::from_slice::<PathBuf>(&fs::read(&note).unwrap_or_default());
        data.is_ok_and(|data| data.exists())
    })
    .await;
    cluster.kill("c");
    fs::write(cluster.folder_of("c").join("nodes.yaml"), edited).unwrap();
    (epoch, files)
}

fn cli(cluster: &Cluster) -> Cli {
    Cli::in_folder(&cluster.folder_of("c"))
}

async fn assert_change_ends(cluster: &Cluster, node: Process, (epoch, files): (u64, Files)) {
    node.wait_for_log("node c listens on").await;
    cluster.admin(0).pace(0).await;
    cluster.wait_until_stable(epoch).await;
    cluster.assert_serves(&files).await;
    cluster.wait_for_exact_copies(&["a", "b"], &files).await;
    node.wait_for_log("this node is a spare").await;
}

#[tokio::test]
async fn a_leaving_node_restarts_with_its_own_directory_and_listener() {
    // Behind a relay, a node does not listen on the address that the ring has for it.
    let mut cluster = Cluster::of(3).relays().start().await;
    cluster.kill("c");
    let (usual, odd) = (
        cluster.disk("c").root().to_owned(),
        cluster.folder().join("disk-7"),
    );
    fs::rename(&usual, &odd).unwrap();
    let nodes = cluster.folder_of("c").join("nodes.yaml");
    let listed = fs::read_to_string(&nodes).unwrap();
    fs::write(
        &nodes,
        listed.replace(usual.to_str().unwrap(), odd.to_str().unwrap()),
    )
    .unwrap();
    let first = cli(&cluster).spawn("first", &START);
    first.wait_for_log("node c listens on").await;
    let change = begin_leaving(&mut cluster).await;
    drop(first);

    let node = cli(&cluster).spawn("second", &START);

    assert_change_ends(&cluster, node, change).await;
    assert!(!usual.exists());
    cli(&cluster)
        .run(&START)
        .await
        .assert_failure(2, &["need not run"]);
}

#[tokio::test]
async fn a_leaving_node_that_left_no_note_is_found_beside_the_others() {
    let mut cluster = Cluster::of(3).start().await;
    let change = begin_leaving(&mut cluster).await;
    fs::remove_file(cluster.disk("c").root().join("last-start.json")).unwrap();
    fs::remove_dir_all(cluster.folder_of("c").join("state")).unwrap();

    let node = cli(&cluster).spawn("second", &START);

    assert_change_ends(&cluster, node, change).await;
}

#[tokio::test]
async fn a_leaving_node_takes_no_directory_on_a_guess() {
    let mut cluster = Cluster::of(3).relays().start().await;
    let change = begin_leaving(&mut cluster).await;
    let (cli, folder) = (cli(&cluster), cluster.folder_of("c"));
    let with = |flags: &[&'static str]| [&START, flags].concat();
    // Where the default would be, but not where it ran: this could as well be a backup.
    fs::rename(cluster.disk("c").root(), folder.join("moved")).unwrap();
    fs::create_dir(folder.join("data")).unwrap();
    fs::rename(folder.join("moved"), folder.join("data/c")).unwrap();

    for (flags, advice) in [
        (&[][..], "--data DIR"),
        (&["--replace-disk"], "--data DIR"),
        (
            &["--data", "typo", "--replace-disk"],
            "not its data directory",
        ),
        (&["--data", "../a/data"], "not its data directory"),
        (&["--data", "data/c"], "--listen"),
    ] {
        cli.run(&with(flags))
            .await
            .assert_failure(2, &["has no node c", advice]);
    }
    assert!(!folder.join("typo").exists());
    assert_eq!(fs::read_dir(folder.join("data")).unwrap().count(), 1);

    let listen = cluster.address("c").to_string();
    let args = [&with(&["--data", "data/c", "--listen"])[..], &[&listen]].concat();
    assert_change_ends(&cluster, cli.spawn("second", &args), change).await;
}
