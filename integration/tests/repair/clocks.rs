//! No wrong clock destroys a file, and each one is named.

use std::time::Duration;

use thumbring_integration::{Cluster, Files, content, wait_until};

use crate::support::*;

/// Time for several sweeps.
const SWEEPS: Duration = Duration::from_secs(3);
const ONE_MACHINE: [&str; 3] = ["a", "b", "proxy0"];

async fn fill_expiring(cluster: &Cluster, folder: &str, count: usize) -> Files {
    let mut files = Files::new();
    for number in 0..count {
        let key = format!("{folder}/{number}.jpg");
        let body = content(&key, 1024);
        let upload = cluster.proxy(0).put(&key, &body);
        let upload = upload.header("thumbring-expires-in", "30d");
        upload.expect(201).await;
        files.insert(key, Some(body));
    }
    files
}

async fn assert_all_kept(cluster: &Cluster, files: &Files) {
    let misplaced = cluster.misplaced_copies(&cluster.nodes(), files).await;
    assert_eq!(misplaced, [""; 0]);
}

#[tokio::test]
async fn one_nodes_clock_neither_hides_a_file_nor_destroys_it() {
    let cluster = uncached(3).jumping_clocks(&["b"]).start().await;
    let mut files = fill_expiring(&cluster, "before", 60).await;

    cluster.jump_clock("b", "+40d");
    wait_until_status_says(&cluster, "The clock of node b is 40 days ahead").await;
    // These reach their second owner by a pull from b.
    files.extend(fill_expiring(&cluster, "during", 20).await);
    throughout(SWEEPS, async || cluster.assert_serves(&files).await).await;
    cluster.run(&["verify", "--repair"]).await.success();
    cluster.jump_clock("b", "+0");

    wait_until_status_says(&cluster, "node b was 40 days ahead").await;
    assert_all_kept(&cluster, &files).await;
    assert!(cluster.log("proxy0").contains("node b is 40 days ahead"));
    assert!(cluster.log("b").contains("jumped to 40 days ahead"));
    let error = "thumbring_proxy_node_clock_error_seconds";
    let seconds = cluster.metrics("proxy0").await.total(error);
    assert!(seconds.abs_diff(40 * 86_400) < 10, "{seconds} s");
}

#[tokio::test]
async fn a_node_that_starts_with_a_wrong_clock_destroys_nothing() {
    let mut cluster = uncached(2).in_process().jumping_clocks(&["b"]).prepare();
    cluster.start().await;
    let files = fill_expiring(&cluster, "photos", 20).await;
    cluster.kill("b");
    cluster.wait_for_state("b", "down").await;
    cluster.disk("b").wipe();

    cluster.jump_clock("b", "+40d");
    cluster.restart_with("b", &["--replace-disk"]).await;
    cluster.wait_for_state("b", "up").await;

    throughout(SWEEPS, async || cluster.assert_serves(&files).await).await;
    assert_all_kept(&cluster, &files).await;
}

#[tokio::test]
async fn processes_that_share_one_wrong_clock_destroy_nothing() {
    let mut cluster = uncached(2)
        .in_process()
        .jumping_clocks(&ONE_MACHINE)
        .start()
        .await;
    let mut files = fill_expiring(&cluster, "before", 10).await;
    let jump = |cluster: &Cluster, offset| ONE_MACHINE.map(|it| cluster.jump_clock(it, offset));

    jump(&cluster, "-40d");
    throughout(SWEEPS / 3, async || cluster.assert_serves(&files).await).await;
    files.extend(fill_expiring(&cluster, "while-behind", 10).await);
    jump(&cluster, "+0");
    throughout(SWEEPS / 3, async || cluster.assert_serves(&files).await).await;

    jump(&cluster, "+40d");
    throughout(SWEEPS, async || cluster.assert_serves(&files).await).await;
    // As after a boot with a flat battery.
    cluster.kill_everything();
    cluster.start().await;
    throughout(SWEEPS, async || assert_all_kept(&cluster, &files).await).await;

    jump(&cluster, "+0");
    wait_until("the files are served again", async || {
        cluster.proxy(0).get("before/0.jpg").send().await.status == 200
    })
    .await;
    assert_all_kept(&cluster, &files).await;
}

#[tokio::test]
async fn a_machine_with_a_node_and_the_proxy_does_not_outvote_the_other_machine() {
    let machine = ["a", "proxy0"];
    let mut cluster = uncached(2).jumping_clocks(&machine).start().await;
    let mut files = fill_expiring(&cluster, "before", 5).await;
    let boot = async |cluster: &mut Cluster, offset| {
        machine.iter().for_each(|name| cluster.kill(name));
        machine
            .iter()
            .for_each(|name| cluster.jump_clock(name, offset));
        cluster.start().await;
        wait_until_status_says(cluster, "40 days").await;
    };

    boot(&mut cluster, "+40d").await;
    let create = cluster.proxy(0).put("before/0.jpg", b"usurper");
    create.header("if-none-match", "*").expect(503).await;
    let listing = cluster.admin(0).client().get("keys").expect(200).await;
    assert!(listing.text().contains("error"), "{listing:?}");

    boot(&mut cluster, "-40d").await;
    files.extend(fill_expiring(&cluster, "while-behind", 5).await);
    machine
        .iter()
        .for_each(|name| cluster.jump_clock(name, "+0"));

    throughout(SWEEPS, async || cluster.assert_serves(&files).await).await;
    assert_all_kept(&cluster, &files).await;
}

#[tokio::test]
async fn one_nodes_setting_does_not_shorten_the_life_of_a_tombstone() {
    let cluster = uncached(2)
        .in_process()
        .nodes_yaml_for("a", FORGETFUL)
        .start()
        .await;
    cluster.put("gone.jpg", b"cover").await;
    cluster.delete("gone.jpg").await;

    let kept = async || assert!(cluster.disk("a").holds_tombstone("gone.jpg"));
    throughout(SWEEPS, kept).await;
}
