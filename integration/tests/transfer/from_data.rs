//! `export --from-data`, with no cluster running.

use std::fs;

use thumbring_integration::{Cli, Cluster, content};

use crate::support::{assert_counts, assert_incomplete, snapshot, texts, with_clock, write};

#[tokio::test]
async fn several_nodes_give_the_newest_versions_in_any_order() {
    let mut cluster = Cluster::of(2).start().await;
    for key in ["same", "replaced", "deleted", "expired"] {
        cluster.put(key, "old").await;
    }
    cluster.kill("a");
    cluster.put("replaced", "new").await;
    cluster.put("added", "new").await;
    cluster.delete("deleted").await;
    let brief = cluster.proxy(0).put("expired", "new");
    brief.header("Thumbring-Expires-In", "1ms").send().await;
    cluster.kill_everything();
    let cli = Cli::in_folder(cluster.folder());
    let [a, b] = ["a", "b"].map(|id| cluster.disk(id).root().to_owned());
    let before = [snapshot(&a), snapshot(&b)];
    let (stale, fresh) = (a.to_str().unwrap(), b.to_str().unwrap());

    for (out, data) in [("ab", stale), ("ab", fresh), ("ba", fresh), ("ba", stale)] {
        let output = cli.run(&["export", out, "--from-data", data]).await;
        let other = if data == stale { "b" } else { "a" };
        output.assert_failure(1, &["incomplete: ", &format!("missing: {other}.")]);
        assert!(output.stdout.contains(" 0 failed"), "{output:#?}");
    }
    let both = ["export", "both", "--from-data", stale, "--from-data", fresh];
    let output = cli.run(&both).await;
    assert!(!output.stderr.contains("not given"), "{output:#?}");
    output.success();

    for out in ["ab", "ba", "both"] {
        let files = texts(&cluster.folder().join(out));
        assert_eq!(files, ["added=new", "replaced=new", "same=old"], "{out}");
    }
    assert_counts(&cli.run(&both).await, [0, 4, 3, 0]);
    let inside = format!("{stale}/absent/../files/out");
    let output = cli.run(&["export", &inside, "--from-data", stale]).await;
    output.assert_failure(2, &["overlaps"]);
    let output = cli.run(&["export", "out", "--from-data", "ab"]).await;
    output.assert_failure(2, &["a node's directory"]);
    assert!([snapshot(&a), snapshot(&b)] == before);
}

#[tokio::test]
async fn damaged_copies_are_named_and_another_node_fills_in() {
    let mut cluster = Cluster::of(2).start().await;
    let body = content("large", 500_000);
    for key in ["flipped", "cut", "sound"] {
        cluster.put(key, &body).await;
    }
    cluster.kill_everything();
    let [a, b] = ["a", "b"].map(|id| cluster.disk(id));
    let [flipped, cut] = ["flipped", "cut"].map(|key| a.path_of(key).unwrap());
    let mut bytes = fs::read(&flipped).unwrap();
    bytes[400_000] ^= 1;
    fs::write(flipped, bytes).unwrap();
    fs::write(cut, &body[..1000]).unwrap();
    let (cli, out) = (Cli::in_folder(cluster.folder()), cluster.folder().join("o"));
    let [a, b] = [&a, &b].map(|disk| ["export", "o", "--from-data", disk.root().to_str().unwrap()]);

    let output = cli.run(&a).await;
    assert_counts(&output, [1, 0, 0, 2]);
    output.assert_failure(1, &["copy of flipped is damaged", "-cut: "]);
    assert_eq!(snapshot(&out).into_keys().collect::<Vec<_>>(), ["sound"]);

    assert_incomplete(&cli.run(&b).await, [2, 1, 0, 0], "missing: a.");
    assert!(snapshot(&out).values().map(|file| &file.0).eq([&body; 3]));
}

/// A stopped cluster of one node, which holds `kept` and a `brief` file with 30 days to live.
async fn stopped_node() -> (Cluster, Cli, String) {
    let mut cluster = Cluster::of(1).nodes_yaml("copies: 1").start().await;
    cluster.put("kept", "1").await;
    let brief = cluster.proxy(0).put("brief", "1");
    brief
        .header("Thumbring-Expires-In", "30d")
        .expect(201)
        .await;
    cluster.kill_everything();
    let cli = Cli::in_folder(cluster.folder());
    let data = cluster.disk("a").root().to_str().unwrap().to_owned();
    (cluster, cli, data)
}

#[tokio::test]
async fn a_wrong_clock_takes_nothing_from_an_export_or_from_later_runs() {
    let (cluster, cli, data) = stopped_node().await;
    let ahead = with_clock(cli.clone(), "+40d");
    let (args, out) = (
        ["export", "out", "--from-data", &data],
        cluster.folder().join("out"),
    );

    let output = ahead.run(&args).await;
    assert!(output.stderr.contains("brief: left out"), "{output:#?}");
    assert_eq!(texts(&out), ["kept=1"]);

    for cli in [&cli, &ahead] {
        cli.run(&args).await.success();
        assert_eq!(texts(&out), ["brief=1", "kept=1"]);
    }
}

#[tokio::test]
async fn quarantine_a_loss_or_an_unknown_ring_makes_an_export_incomplete() {
    let (cluster, cli, data) = stopped_node().await;
    let (args, disk) = (["export", "out", "--from-data", &data], cluster.disk("a"));
    let mark = cluster.folder().join("out/.thumbring/unfinished");

    write(disk.root(), "quarantine/00000000-cat.jpg", "meow");
    assert_incomplete(&cli.run(&args).await, [2, 0, 0, 0], "quarantine");
    assert!(mark.exists());

    let open = disk.root().join("quarantine/00000000-cat.jpg");
    fs::rename(&open, open.with_extension("jpg,closed")).unwrap();
    let loss = r#"{"losses":{"1":{"noticed":1,"what":"Some are lost.","acknowledged":false}}}"#;
    write(disk.root(), "recovery.json", loss);
    assert_incomplete(&cli.run(&args).await, [0, 2, 0, 0], "Some are lost.");

    write(disk.root(), "recovery.json", loss.replace("false", "true"));
    assert_counts(&cli.run(&args).await, [0, 2, 0, 0]);
    assert!(!mark.exists());

    write(disk.root(), "ring.json", "{");
    assert_incomplete(&cli.run(&args).await, [0, 2, 0, 0], "ring.json");
}
