//! What `export` does to a folder that is not empty.

use std::fs;
use std::os::unix::fs::symlink;

use thumbring_integration::{Cluster, UPLOAD_TOKEN};

use crate::support::{assert_counts, snapshot, texts, write, write_dated};

#[tokio::test]
async fn a_second_run_fetches_what_changed_and_destroys_nothing_else() {
    let cluster = Cluster::of(2).start().await;
    let out = cluster.folder().join("out");
    for key in ["same", "replaced", "deleted", "rotten", "lost", "parent"] {
        cluster.put(key, "one").await;
    }
    write(&out, "notes", "mine");
    assert_counts(&cluster.run(&["export", "out"]).await, [6, 0, 0, 0]);
    cluster.put("replaced", "two").await;
    cluster.put("parent/child", "two").await;
    cluster.put("notes/child", "two").await;
    cluster.delete("deleted").await;
    write_dated(&out, "rotten", "0ne", snapshot(&out)["rotten"].1 as u64);
    fs::remove_file(out.join("lost")).unwrap();

    let output = cluster.run(&["export", "out"]).await;

    assert_counts(&output, [5, 2, 0, 0]);
    assert!(output.stderr.contains("no longer has: 1"), "{output:#?}");
    assert_eq!(
        texts(&out).join(" "),
        "deleted=one lost=one notes=mine parent/child=two replaced=two rotten=one same=one"
    );
    let escaped = texts(&out.join(".thumbring/escaped"));
    assert_eq!(escaped, ["notes%2fchild=two", "parent=one"]);
    let aside = texts(&out.join(".thumbring/aside"));
    assert!(matches!(&aside[..], [one] if one.ends_with("/rotten=0ne")));
    assert_counts(&cluster.run(&["export", "out"]).await, [0, 7, 0, 0]);
}

#[tokio::test]
async fn no_link_leads_it_outside_the_folder() {
    let cluster = Cluster::of(2).start().await;
    let [out, outside, trap] = ["out", "outside", "trap"].map(|name| cluster.folder().join(name));
    for key in ["folder/file", "file", "hard", "dangling"] {
        cluster.put(key, "theirs").await;
    }
    write(&outside, "file", "mine");
    fs::create_dir(&out).unwrap();
    symlink(&outside, out.join("folder")).unwrap();
    symlink(outside.join("file"), out.join("file")).unwrap();
    symlink(outside.join("new"), out.join("dangling")).unwrap();
    fs::hard_link(outside.join("file"), out.join("hard")).unwrap();

    assert_counts(&cluster.run(&["export", "out"]).await, [4, 0, 0, 0]);
    assert_eq!(texts(&outside), ["file=mine"]);
    assert_counts(&cluster.run(&["import", "out"]).await, [0, 4, 3, 0]);

    let manifest = out.join(".thumbring/manifest.jsonl");
    fs::hard_link(manifest, outside.join("snapshot")).unwrap();
    let before = snapshot(&outside);
    cluster.put("more", "theirs").await;
    assert_counts(&cluster.run(&["export", "out"]).await, [1, 4, 0, 0]);
    fs::create_dir(&trap).unwrap();
    symlink(&outside, trap.join(".thumbring")).unwrap();
    let output = cluster.run(&["export", "trap"]).await;
    output.assert_failure(1, &[".thumbring"]);
    assert_eq!(snapshot(&outside), before);
}

#[tokio::test]
async fn a_prefix_selects_keys_and_private_ones_need_a_token() {
    let private = "paths: [{ prefix: /a/private/, private: true }]";
    let cluster = Cluster::of(2).proxy_yaml(private).start().await;
    for key in ["a/private/x", "a/public", "b"] {
        cluster.put(key, "1").await;
    }
    let wrong = format!("not-{UPLOAD_TOKEN}");
    let args = ["export", "out", "--prefix", "/a/", "--read-token", &wrong];

    let output = cluster.run(&args).await;
    assert_counts(&output, [1, 0, 0, 1]);
    output.assert_failure(1, &["a/private/x: it is private"]);

    assert_counts(&cluster.run(&args[..4]).await, [1, 1, 0, 0]);
    let out = cluster.folder().join("out");
    assert_eq!(texts(&out), ["a/private/x=1", "a/public=1"]);
}
