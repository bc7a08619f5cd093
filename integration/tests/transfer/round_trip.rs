//! What goes in comes out, and what comes out goes back in.

use std::collections::BTreeMap;
use std::fs;

use http::Method;
use serde_json::Value;
use thumbring_integration::{Cluster, content};

use crate::support::{LONG_AGO, assert_counts, keys, listing, snapshot, write, write_dated};

#[tokio::test]
async fn a_tree_of_awkward_names_comes_back_the_same() {
    let cluster = Cluster::of(3).start().await;
    let (dir, out) = (cluster.folder().join("in"), cluster.folder().join("out"));
    let longest = format!("{}end!", format!("{}/", "d".repeat(254)).repeat(4));
    let (widest, deepest) = ("w".repeat(255), "d/".repeat(200) + "deep");
    let names = [
        "my cat+dog #1?.jpg",
        "100%",
        "%41%2f",
        "line\nbreak\u{1b}[2J",
        "caf\u{e9}",
        "cafe\u{301}",
        "Case/A",
        "case/a",
        "-dash/.hidden/.../dot./ space ",
        "back\\slash*:\"<>|",
        "escaped/a+/b",
        &longest,
        &widest,
        &deepest,
    ];
    let names = names.iter().map(|name| name.as_bytes());
    for (n, name) in names.chain([&b"latin\xe9/\xff"[..]]).enumerate() {
        write_dated(&dir, name, name, LONG_AGO + n as u64);
    }
    for size in [0, 1, 65_536, 131_072, 131_073, 3_000_000] {
        write(&dir, format!("sizes/{size}"), content("sizes", size));
    }

    assert_counts(&cluster.run(&["import", "in"]).await, [21, 0, 0, 0]);
    for name in ["my cat+dog #1?.jpg", "%41%2f", "escaped/a+/b", &longest] {
        assert_eq!(cluster.get(name).await, name.as_bytes());
    }
    assert_counts(&cluster.run(&["export", "out"]).await, [21, 0, 0, 0]);
    assert!(snapshot(&out) == snapshot(&dir));

    for command in [["import", "in"], ["export", "out"], ["import", "out"]] {
        assert_counts(&cluster.run(&command).await, [0, 21, 0, 0]);
    }
    let listed = cluster.run(&["list", "/l"]).await.success();
    let mut listed: Vec<_> = listed.lines().collect();
    listed.sort_unstable();
    assert_eq!(listed, [r"latin\xe9/\xff", r"line\nbreak\u{1b}[2J"]);
}

#[tokio::test]
async fn keys_that_are_no_paths_are_restored_with_their_types_and_expiry() {
    let (old, new) = tokio::join!(Cluster::of(2).start(), Cluster::of(2).start());
    let (long, raw) = ("L".repeat(1024), "%FF".repeat(1024));
    let odd = ["a", "a/b", "a/b/c", ".thumbring/manifest.jsonl", &long];
    for key in odd {
        old.put(key, key).await;
    }
    let put_raw = old.proxy(0).request(Method::PUT, &format!("/{raw}"));
    put_raw.body("raw").expect(201).await;
    let typed = old.proxy(0).put("a/typed.jpg", "text");
    let typed = typed.header("Content-Type", "text/plain; charset=\"utf-8\"");
    let typed = typed.header("Thumbring-Expires-In", "400d");
    typed.expect(201).await;
    let backup = old.folder().join("backup");
    let backup = backup.to_str().unwrap();

    assert_counts(&old.run(&["export", backup]).await, [7, 0, 0, 0]);
    assert_counts(&old.run(&["export", backup]).await, [0, 7, 0, 0]);
    assert_counts(&new.run(&["import", backup]).await, [7, 0, 0, 0]);

    let escaped = old.folder().join("backup/.thumbring/escaped");
    assert_eq!(fs::read(escaped.join("a%2fb")).unwrap(), b"a/b");
    for key in odd {
        assert_eq!(new.get(key).await, key.as_bytes());
    }
    let (before, after) = (listing(&old).await, listing(&new).await);
    let labels = |files: &BTreeMap<String, Value>| {
        let fields = ["key", "size", "modified", "content_type"];
        let labels = files.values().map(|f| fields.map(|name| f[name].clone()));
        labels.collect::<Vec<_>>()
    };
    assert_eq!(labels(&after), labels(&before));
    let [was, is] = [before, after].map(|files| files["a/typed.jpg"]["expires"].as_u64().unwrap());
    assert!(was.abs_diff(is) < 30_000, "{was} became {is}");

    let part = ["import", &format!("{backup}/a"), "--prefix", "part"];
    assert_counts(&new.run(&part).await, [3, 0, 0, 0]);
    assert_eq!(new.get("part/b").await, b"a/b");
    assert!(listing(&new).await["part/typed.jpg"]["expires"].is_u64());
}

#[tokio::test]
async fn a_restore_leaves_out_what_has_expired_or_rotted() {
    let cluster = Cluster::of(2).start().await;
    let out = cluster.folder().join("out");
    for name in ["brief", "rotten", "edited", "sound", "lost"] {
        write(&cluster.folder().join("in"), name, "before");
    }
    assert_counts(&cluster.run(&["import", "in"]).await, [5, 0, 0, 0]);
    let brief = cluster.proxy(0).put("brief", "before");
    brief.header("Thumbring-Expires-In", "1h").expect(204).await;
    assert_counts(&cluster.run(&["export", "out"]).await, [5, 0, 0, 0]);

    let expires = listing(&cluster).await["brief"]["expires"].to_string();
    let manifest = out.join(".thumbring/manifest.jsonl");
    let hour_later = fs::read_to_string(&manifest).unwrap();
    fs::write(&manifest, hour_later.replace(&expires, "1000")).unwrap();
    fs::remove_file(out.join("lost")).unwrap();
    write(&out, "rotten", "bef0re");
    write_dated(&out, "edited", "after", LONG_AGO + 1);
    for key in keys(&cluster).await {
        cluster.delete(&key).await;
    }

    let output = cluster.run(&["import", "out"]).await;

    assert_counts(&output, [2, 0, 1, 2]);
    output.assert_failure(
        1,
        &["brief: it has expired", "failed: out/rotten", "out/edited"],
    );
    output.assert_failure(1, &["failed: lost: it was exported here"]);
    assert_eq!(keys(&cluster).await, ["edited", "sound"]);

    fs::write(manifest, "{\"format\":2}\n").unwrap();
    for command in ["import", "export"] {
        let output = cluster.run(&[command, "out"]).await;
        output.assert_failure(1, &["format 2"]);
    }
}

#[tokio::test]
async fn an_export_s_own_folder_never_becomes_keys() {
    let cluster = Cluster::of(2).start().await;
    let top = cluster.folder().join("backups");
    cluster.put("cat.jpg", "meow").await;
    let export = cluster.run(&["export", "backups/monday"]).await;
    assert_counts(&export, [1, 0, 0, 0]);
    write(cluster.folder(), "outside/secret", "secret");
    let escaped = top.join("monday/.thumbring/escaped");
    let _ = fs::remove_dir(&escaped);
    std::os::unix::fs::symlink(cluster.folder().join("outside"), escaped).unwrap();

    let linked = cluster.run(&["import", "backups/monday"]).await;
    let nested = cluster.run(&["import", "backups"]).await;

    assert_counts(&linked, [0, 1, 1, 0]);
    assert_counts(&nested, [1, 0, 0, 1]);
    nested.assert_failure(1, &["monday/.thumbring: it is an export's own folder"]);
    assert_eq!(keys(&cluster).await, ["cat.jpg", "monday/cat.jpg"]);
}
