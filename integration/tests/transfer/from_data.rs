//! `export --from-data`, with no cluster running.

use std::fs;

use thumbring_integration::{Cli, Cluster, DiskLayout, content, in_layouts};

use crate::support::{assert_counts, assert_incomplete, snapshot, texts, with_clock, write};

in_layouts!(several_nodes_give_the_newest_versions_in_any_order: packed, unpacked, format_1);
async fn several_nodes_give_the_newest_versions_in_any_order(layout: DiskLayout) {
    let mut cluster = Cluster::of(2).layout(layout).start().await;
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

in_layouts!(damaged_copies_are_named_and_another_node_fills_in: unpacked, format_1);
async fn damaged_copies_are_named_and_another_node_fills_in(layout: DiskLayout) {
    let mut cluster = Cluster::of(2).layout(layout).start().await;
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

#[tokio::test]
async fn damage_in_format_2_is_named_and_another_node_fills_in() {
    let mut cluster = Cluster::of(2).start().await;
    let (small, large) = (content("small", 500_000), content("large", 1_500_000));
    cluster.put("flipped", &small).await;
    cluster.put("gone", &large).await;
    cluster.put("large", &large).await;
    cluster.put("deleted", "old").await;
    cluster.delete("deleted").await;
    cluster.put("sound", &small).await;
    cluster.kill_everything();
    let [a, b] = ["a", "b"].map(|id| cluster.disk(id));
    assert!(a.is_packed("flipped") && a.damage_body("flipped", 400_000) && a.remove("gone"));
    let (cli, out) = (Cli::in_folder(cluster.folder()), cluster.folder().join("o"));
    let args = [&a, &b].map(|disk| ["export", "o", "--from-data", disk.root().to_str().unwrap()]);
    let names = || snapshot(&out).into_keys().collect::<Vec<_>>();

    let output = cli.run(&args[0]).await;
    assert_counts(&output, [2, 0, 0, 2]);
    output.assert_failure(1, &["copy of flipped is damaged", "gone is missing"]);
    assert!(!output.stderr.contains("deleted"), "{output:#?}");
    assert_eq!(names(), ["large", "sound"]);

    // With its tombstone's header goes all that says which key was deleted.
    assert!(a.damage_header("deleted"));
    let output = cli.run(&["export", "p", "--from-data", args[0][3]]).await;
    let warning = "deleted or overwritten files may be among those exported";
    assert_incomplete(&output, [3, 0, 0, 2], warning);
    output.assert_failure(1, &[".seg is damaged at byte"]);

    assert_incomplete(&cli.run(&args[1]).await, [2, 2, 0, 0], "missing: a.");
    assert_eq!(names(), ["flipped", "gone", "large", "sound"]);
    let bodies = snapshot(&out).into_values().map(|file| file.0);
    assert!(bodies.eq([&small, &large, &large, &small].map(Vec::clone)));
}

#[tokio::test]
async fn a_running_node_and_its_bare_segments_and_files_give_the_same_export() {
    let mut cluster = Cluster::of(1).nodes_yaml("copies: 1").start().await;
    let large = "l".repeat(1_500_000);
    for (key, old, new) in [("grew", "old", &*large), ("shrank", &large, "new")] {
        cluster.put(key, old).await;
        cluster.put(key, new).await;
    }
    cluster.put("deleted", "old").await;
    cluster.delete("deleted").await;
    let (cli, disk) = (Cli::in_folder(cluster.folder()), cluster.disk("a"));
    let args = |out| ["export", out, "--from-data", disk.root().to_str().unwrap()];

    assert_counts(&cli.run(&args("running")).await, [2, 0, 0, 0]);
    let narrow = [&args("narrow")[..], &["--prefix", "sh"]].concat();
    assert_counts(&cli.run(&narrow).await, [1, 0, 0, 0]);

    cluster.kill_everything();
    disk.remove_index();
    assert_counts(&cli.run(&args("stopped")).await, [2, 0, 0, 0]);
    for name in ["marker.json", "ring.json", "segments/manifest.json"] {
        disk.remove_state_file(name);
    }
    assert_incomplete(&cli.run(&args("bare")).await, [2, 0, 0, 0], "manifest.json");

    for out in ["running", "stopped", "bare"] {
        let wanted = [format!("grew={large}"), "shrank=new".into()];
        assert!(texts(&cluster.folder().join(out)) == wanted, "{out}");
    }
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

    write(
        disk.root(),
        "recovery.json",
        r#"{"outdated":[{"first":0,"last":9}]}"#,
    );
    let output = cli.run(&args).await;
    assert_counts(&output, [0, 2, 0, 0]);
    assert!(
        output.stderr.contains("deleted files may be"),
        "{output:#?}"
    );

    write(disk.root(), "ring.json", "{");
    assert_incomplete(&cli.run(&args).await, [0, 2, 0, 0], "ring.json");

    assert!(disk.remove_segment_of("kept"));
    assert_incomplete(&cli.run(&args).await, [0, 0, 0, 0], ".seg is missing");
}
