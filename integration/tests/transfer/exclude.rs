//! Hidden files, `--exclude` and `--dry-run`.

use std::fs;
use std::os::unix::fs::symlink;

use thumbring_integration::{Cluster, content};

use crate::support::{LONG_AGO, assert_counts, keys, write, write_dated};

#[tokio::test]
async fn hidden_files_are_named_before_they_go_and_can_be_excluded() {
    let cluster = Cluster::of(2).start().await;
    let dir = cluster.folder().join("in");
    let hidden = [".htpasswd", "app/.env", ".git/config", ".git/refs/main"];
    for name in hidden.iter().chain(&[".well-known/a", "cat.jpg", "a.php"]) {
        write(&dir, name, "text");
    }
    symlink("nowhere", dir.join(".dangling")).unwrap();

    let args = ["import", "in", "--follow-links", "--exclude", ".*"];
    let more = ["--exclude", "*.php", "--exclude", "*.bak"];
    let output = cluster.run(&[&args[..], &more].concat()).await;

    assert_counts(&output, [1, 0, 6, 0]);
    assert_eq!(
        output.stderr,
        "warning: --exclude '*.bak' matches nothing\n"
    );
    assert_eq!(keys(&cluster).await, ["cat.jpg"]);
    let output = cluster.run(&["import", "in", "--exclude", "[a"]).await;
    output.assert_failure(2, &["--exclude '[a'"]);

    let output = cluster.run(&["import", "in"]).await;

    assert_counts(&output, [6, 1, 1, 0]);
    let warnings = output.stderr.lines().take(3);
    let mut named: Vec<_> = warnings
        .filter_map(|line| line.strip_prefix("warning: ")?.split(':').next())
        .collect();
    named.sort_unstable();
    assert_eq!(named, ["in/.git/", "in/.htpasswd", "in/app/.env"]);
    assert!(!output.stderr.contains("well-known"), "{output:#?}");
}

#[tokio::test]
async fn a_dry_run_foretells_the_real_one_and_changes_nothing() {
    let cluster = Cluster::of(2).uploads("max_size: 1KiB").start().await;
    let dir = cluster.folder().join("in");
    for name in ["same", "edited", "newer"] {
        write(&dir, name, "first");
    }
    assert_counts(&cluster.run(&["import", "in"]).await, [3, 0, 0, 0]);
    cluster.put("newer", "upload").await;
    write_dated(&dir, "edited", "second", LONG_AGO + 1);
    write(&dir, "new one", "first");
    write(&dir, "huge", content("huge", 2000));
    write(&dir, "tmp/a", "first");
    let args = ["import", "in", "--exclude", "tmp/", "--dry-run"];

    let output = cluster.run(&args).await;

    assert_counts(&output, [2, 1, 1, 2]);
    output.assert_failure(
        1,
        &[
            "in/huge: it is larger",
            "in/newer: ",
            "in/tmp: it is excluded",
        ],
    );
    for line in [
        "would add /new%20one from in/new one\n",
        "would replace /edited from in/edited\n",
    ] {
        assert!(output.stdout.contains(line), "{output:#?}");
    }
    assert_eq!(keys(&cluster).await, ["edited", "newer", "same"]);
    assert_eq!(cluster.get("edited").await, b"first");
    assert_counts(&cluster.run(&args[..4]).await, [2, 1, 1, 2]);
}

#[tokio::test]
async fn a_restore_excludes_escaped_and_missing_files_by_their_keys() {
    let cluster = Cluster::of(2).start().await;
    for key in ["kept", "tmp/.thumbring", "tmp/lost"] {
        cluster.put(key, "1").await;
    }
    assert_counts(&cluster.run(&["export", "out"]).await, [3, 0, 0, 0]);
    fs::remove_file(cluster.folder().join("out/tmp/lost")).unwrap();

    let args = ["import", "out", "--prefix", "copy", "--exclude", "/tmp"];
    assert_counts(&cluster.run(&args).await, [1, 0, 2, 0]);

    let wanted = ["copy/kept", "kept", "tmp/.thumbring", "tmp/lost"];
    assert_eq!(keys(&cluster).await, wanted);
}
