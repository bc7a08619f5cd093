//! What `import` takes, leaves and reports.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::os::unix::net::UnixListener;
use std::process::Command;

use thumbring_integration::{ADMIN_TOKEN, Cli, Cluster, UPLOAD_TOKEN, content};

use crate::support::{LONG_AGO, assert_counts, keys, listing, write, write_dated};

#[tokio::test]
async fn a_second_run_sends_what_changed_and_keeps_newer_uploads() {
    let cluster = Cluster::of(2).start().await;
    let dir = cluster.folder().join("in");
    for name in ["same", "edited", "touched", "replaced", "deleted"] {
        write(&dir, name, "first");
    }
    assert_counts(&cluster.run(&["import", "in"]).await, [5, 0, 0, 0]);
    let untouched = listing(&cluster).await["same"].clone();
    write(&dir, "edited", "fir5t");
    write_dated(&dir, "touched", "first", LONG_AGO + 9);
    cluster.put("replaced", "newer").await;
    cluster.delete("deleted").await;

    let output = cluster.run(&["import", "in", "--keep-deleted"]).await;

    assert_counts(&output, [2, 1, 1, 1]);
    output.assert_failure(1, &["in/replaced", "--overwrite", "in/deleted"]);
    assert_eq!(cluster.get("edited").await, b"fir5t");
    assert_eq!(cluster.get("replaced").await, b"newer");
    cluster.assert_missing("deleted").await;
    let files = listing(&cluster).await;
    assert_eq!(files["touched"]["modified"], LONG_AGO + 9);
    assert_eq!(files["same"], untouched);

    let output = cluster.run(&["import", "in", "--overwrite"]).await;
    assert_counts(&output, [2, 3, 0, 0]);
    assert_eq!(cluster.get("replaced").await, b"first");
    assert_eq!(cluster.get("deleted").await, b"first");
}

#[tokio::test]
async fn what_cannot_be_imported_is_named_and_the_rest_go_on() {
    let cluster = Cluster::of(2).uploads("max_size: 200KiB").start().await;
    let dir = cluster.folder().join("in");
    write(&dir, "fine", "fine");
    write(&dir, "huge\u{1b}[2J", content("huge", 20 << 20));
    write(&dir, format!("{}/", "d".repeat(250)).repeat(5) + "far", "");
    write(cluster.folder(), "outside/secret", "secret");
    symlink("../outside", dir.join("link")).unwrap();
    symlink(".", dir.join("loop")).unwrap();
    symlink("nowhere", dir.join("dangling")).unwrap();
    let _socket = UnixListener::bind(dir.join("socket")).unwrap();
    let made = Command::new("mkfifo").arg(dir.join("pipe")).status();
    assert!(made.unwrap().success());

    let output = cluster.run(&["import", "in", "--prefix", "/p"]).await;

    assert_counts(&output, [1, 0, 5, 2]);
    let causes = [r"in/huge\u{1b}[2J", "200 KiB", "far: the key is longer"];
    output.assert_failure(1, &causes);
    output.assert_failure(1, &["in/link", "in/socket", "in/pipe"]);
    assert!(!output.stderr.contains('\u{1b}'));
    assert_eq!(keys(&cluster).await, ["p/fine"]);

    let follow = ["import", "in", "--prefix", "p/", "--follow-links"];
    let output = cluster.run(&follow).await;
    assert_counts(&output, [1, 1, 2, 4]);
    output.assert_failure(1, &["failed: in/loop", "failed: in/dangling"]);
    assert_eq!(keys(&cluster).await, ["p/fine", "p/link/secret"]);
}

#[tokio::test]
async fn a_file_or_folder_without_permission_is_named() {
    let cluster = Cluster::of(2).start().await;
    let dir = cluster.folder().join("in");
    for name in ["fine", "locked", "shut/inside"] {
        write(&dir, name, "text");
    }
    let set_mode = |mode| {
        for name in ["locked", "shut"] {
            fs::set_permissions(dir.join(name), Permissions::from_mode(mode)).unwrap();
        }
    };
    set_mode(0);
    // In a user namespace of its own, even root has only an owner's rights.
    let cli = cluster
        .cli()
        .wrapped_in(&["unshare", "-U"].map(String::from));

    let output = cli.run(&["import", "in"]).await;

    set_mode(0o700);
    assert_counts(&output, [1, 0, 0, 2]);
    output.assert_failure(1, &["in/locked: ", "in/shut: ", "Permission denied"]);
    assert_eq!(keys(&cluster).await, ["fine"]);
}

#[tokio::test]
async fn flatten_reports_clashes_and_overwrites_nothing() {
    let cluster = Cluster::of(2).start().await;
    let dir = cluster.folder().join("in");
    write(&dir, "ab/cd/ef/cat.jpg", "first");
    write(&dir, "ff/00/11/cat.jpg", "second");
    write(&dir, "ab/cd/ef/twin.jpg", "twin");
    write(&dir, "AB/00/11/twin.jpg", "twin");
    write(&dir, "01/02/03/04/deep.jpg", "deep");
    write(&dir, "de/logo.png", "logo");

    let output = cluster.run(&["import", "in", "--flatten"]).await;

    assert_counts(&output, [4, 0, 1, 1]);
    output.assert_failure(1, &["in/ff/00/11/cat.jpg: name clash: in/ab/cd/ef/cat.jpg"]);
    let wanted = ["04/deep.jpg", "cat.jpg", "de/logo.png", "twin.jpg"];
    assert_eq!(keys(&cluster).await, wanted);

    write_dated(&dir, "00/00/00/cat.jpg", "third", LONG_AGO + 1);
    let output = cluster.run(&["import", "in", "--flatten"]).await;
    assert_counts(&output, [0, 3, 1, 3]);
    assert_eq!(cluster.get("cat.jpg").await, b"first");

    write_dated(&dir, "01/02/03/04/deep.jpg", "edited", LONG_AGO + 1);
    let output = cluster.run(&["import", "in", "--flatten"]).await;
    output.assert_failure(1, &["deep.jpg: it replaced a different file"]);
}

#[tokio::test]
async fn with_an_origin_files_are_stored_and_later_writes_stand() {
    let mut old = Cluster::of(2).start().await;
    let origin = format!("origin: http://{}", old.proxy(0).address());
    let cluster = Cluster::of(2).proxy_yaml(&origin).start().await;
    let dir = cluster.folder().join("in");
    for name in ["deleted", "replaced", "served", "unserved"] {
        write(&dir, name, "old");
    }
    let whole = dir.to_str().unwrap();
    assert_counts(&old.run(&["import", whole]).await, [4, 0, 0, 0]);
    old.delete("unserved").await;
    cluster.delete("deleted").await;
    cluster.put("replaced", "new").await;

    assert_counts(&cluster.run(&["import", "in"]).await, [2, 0, 1, 1]);

    old.kill("proxy0");
    write(&dir, "late", "old");
    assert_counts(&cluster.run(&["import", "in"]).await, [1, 2, 1, 1]);
    let wanted = ["late", "replaced", "served", "unserved"];
    assert_eq!(keys(&cluster).await, wanted);
    assert_eq!(cluster.get("replaced").await, b"new");
}

#[tokio::test]
async fn addresses_and_tokens_come_from_flags_or_the_environment() {
    let cluster = Cluster::of(2).start().await;
    write(cluster.folder(), "in/cat.jpg", "meow");
    let url = format!("http://{}", cluster.proxy(0).address());
    let admin = cluster.admin(0).client().address().to_string();
    let bare = Cli::in_folder(cluster.folder());
    let cli = bare.clone().env("THUMBRING_ADMIN", &admin);
    let cli = cli.env("THUMBRING_ADMIN_TOKEN", ADMIN_TOKEN);

    let output = bare.run(&["import", "in"]).await;
    output.assert_failure(2, &["--config"]);
    let output = cli.run(&["import", "in"]).await;
    output.assert_failure(2, &["--url"]);
    let output = cluster.run(&["import", "absent"]).await;
    output.assert_failure(2, &["absent"]);
    let output = cluster.run(&["import", "in", "--prefix", "../up"]).await;
    output.assert_failure(2, &["prefix"]);
    let output = cli.run(&["import", "in", "--url", &url]).await;
    output.assert_failure(1, &["--upload-token"]);

    let flags = [
        "import",
        "in",
        "--url",
        &url,
        "--upload-token",
        UPLOAD_TOKEN,
    ];
    assert_counts(&cli.run(&flags).await, [1, 0, 0, 0]);
    let cli = cli.env("THUMBRING_URL", &url);
    let cli = cli.env("THUMBRING_UPLOAD_TOKEN", UPLOAD_TOKEN);
    let output = cli.run(&["import", "in", "--prefix", "again"]).await;
    assert_counts(&output, [1, 0, 0, 0]);
}
