//! A wrong clock or a damaged copy costs no good one, and an export that may lack files says so.

use std::fs;
use std::time::{Duration, SystemTime};

use thumbring_integration::{Cluster, wait_until};

use crate::mock::Origin;
use crate::support::{
    assert_counts, assert_incomplete, listing, texts, with_clock, write, write_dated,
};

#[tokio::test]
async fn a_narrower_export_does_not_vouch_for_a_wider_one() {
    let private = "paths: [{ prefix: /a/private/, private: true }]";
    let cluster = Cluster::of(2).proxy_yaml(private).start().await;
    for key in ["a/private/x", "a/public/x", "b/x"] {
        cluster.put(key, "1").await;
    }
    let own = cluster.folder().join("out/.thumbring");
    let export = async |prefix, token: &[&str]| {
        let args = [&["export", "out", "--prefix", prefix], token].concat();
        let output = cluster.run(&args).await;
        (output.code == Some(0), own.join("unfinished").exists())
    };
    let wrong = ["--read-token", "wrong"];

    assert_eq!(export("a/", &wrong).await, (false, true));
    assert_eq!(export("a/public/", &[]).await, (true, true));
    assert_eq!(export("b/", &[]).await, (true, true));
    assert_eq!(export("a/", &[]).await, (true, false));

    // As an earlier release leaves an unfinished export.
    fs::create_dir(own.join("unfinished")).unwrap();
    let output = cluster.run(&["export", "out", "--prefix", "a/"]).await;
    assert!(output.stderr.contains("export of / to this"), "{output:#?}");
    assert_eq!(export("", &[]).await, (true, false));
}

#[tokio::test]
async fn a_cluster_that_has_gone_back_does_not_overwrite_the_later_copy() {
    let (older, later) = tokio::join!(Cluster::of(2).start(), Cluster::of(2).start());
    older.put("cat.jpg", "older").await;
    later.put("cat.jpg", "later").await;
    let out = later.folder().join("out");
    let args = ["export", out.to_str().unwrap()];
    assert_counts(&later.run(&args).await, [1, 0, 0, 0]);

    let output = older.run(&args).await;

    assert_counts(&output, [1, 0, 0, 0]);
    assert!(output.stderr.contains("a later version"), "{output:#?}");
    assert_eq!(texts(&out), ["cat.jpg=older"]);
    let aside = texts(&out.join(".thumbring/aside"));
    assert!(matches!(&aside[..], [one] if one.ends_with("/cat.jpg=later")));
}

#[tokio::test]
async fn a_damaged_manifest_stops_nothing_and_is_kept() {
    let cluster = Cluster::of(2).start().await;
    cluster.put("cat.jpg", "meow").await;
    assert_counts(&cluster.run(&["export", "out"]).await, [1, 0, 0, 0]);
    let own = cluster.folder().join("out/.thumbring");
    let manifest = fs::read_to_string(own.join("manifest.jsonl")).unwrap();
    let damaged = manifest.replacen("format", "f0rmat", 1);
    write(&own, "manifest.jsonl", &damaged);

    let restore = cluster.run(&["import", "out", "--prefix", "copy"]).await;
    let export = cluster.run(&["export", "out"]).await;

    assert_counts(&restore, [1, 0, 0, 1]);
    restore.assert_failure(1, &["damaged lines"]);
    assert_counts(&export, [1, 1, 0, 0]);
    let aside = texts(&own.join("aside"));
    assert!(
        matches!(&aside[..], [one] if one.ends_with(&damaged)),
        "{aside:?}"
    );
}

#[tokio::test]
async fn a_reported_loss_or_a_file_that_vanishes_fails_an_export() {
    let cluster = Cluster::of(2).start().await;
    cluster.put("kept", "1").await;
    let admin = cluster.admin(0).client();
    let mut status: serde_json::Value = admin.get("status").expect(200).await.json();
    let kept = listing(&cluster).await["kept"].to_string();
    let mock = Origin::start().await;
    let list = |files: &str| {
        mock.file(
            "/keys?prefix=",
            &[],
            format!("{files}\n{{\"end\":true,\"count\":1}}\n"),
        )
    };
    let args = ["export", "out", "--admin", &mock.url()];

    status["losses"] = ["Some files are lost.\u{1b}"].as_slice().into();
    mock.file("/status", &[], status.to_string());
    list(&kept);
    let output = cluster.run(&args).await;

    assert_incomplete(&output, [1, 0, 0, 0], r"Some files are lost.\u{1b}");
    assert_eq!(output.stderr.matches("are lost").count(), 1);

    status["losses"] = [""; 0].as_slice().into();
    mock.file("/status", &[], status.to_string());
    list(&kept.replace("kept", "lost"));
    let nowhere = admin.get("locate/lost").expect(200).await;
    mock.file("/locate/lost", &[], nowhere.body);
    let output = cluster.run(&args).await;

    assert_counts(&output, [0, 0, 0, 1]);
    output.assert_failure(1, &["lost: it was listed, and now no owner has it"]);
}

#[tokio::test]
async fn a_restore_under_a_wrong_clock_keeps_each_file_and_its_expiry() {
    let cluster = Cluster::of(2).start().await;
    let brief = cluster.proxy(0).put("brief", "1");
    brief
        .header("Thumbring-Expires-In", "30d")
        .expect(201)
        .await;
    assert_counts(&cluster.run(&["export", "out"]).await, [1, 0, 0, 0]);

    let ahead = with_clock(cluster.cli(), "+40d");
    let output = ahead.run(&["import", "out", "--prefix", "copy"]).await;

    assert_counts(&output, [1, 0, 0, 0]);
    let files = listing(&cluster).await;
    let [was, is] = ["brief", "copy/brief"].map(|key| files[key]["expires"].as_u64().unwrap());
    assert!(was.abs_diff(is) < 30_000, "{was} became {is}");
}

#[tokio::test]
async fn a_rotten_or_postdated_file_replaces_nothing_unasked() {
    let cluster = Cluster::of(2).start().await;
    let [good, bad] = ["good", "bad"].map(|name| cluster.folder().join(name));
    // To an import this is a file whose bytes have changed with no write to it.
    write(&bad, "rotten", "me0w");
    write_dated(&bad, "postdated", "old", 4_000_000_000);
    let past_a_tick = SystemTime::now() + Duration::from_millis(50);
    wait_until("the clock moves on", async || {
        SystemTime::now() > past_a_tick
    })
    .await;
    write(&good, "rotten", "meow");
    assert_counts(&cluster.run(&["import", "good"]).await, [1, 0, 0, 0]);
    cluster.put("postdated", "new").await;

    let output = cluster.run(&["import", "bad"]).await;

    assert_counts(&output, [0, 0, 0, 2]);
    output.assert_failure(1, &["may be damaged", "dated in the future"]);
    assert_eq!(cluster.get("rotten").await, b"meow");
    assert_eq!(cluster.get("postdated").await, b"new");
    assert_counts(
        &cluster.run(&["import", "bad", "--overwrite"]).await,
        [2, 0, 0, 0],
    );
}

#[tokio::test]
async fn a_file_that_has_just_expired_counts_as_deleted() {
    let cluster = Cluster::of(2).start().await;
    let brief = cluster.proxy(0).put("brief", "new");
    let stored = brief
        .header("Thumbring-Expires-In", "1ms")
        .expect(201)
        .await;
    let is_gone = async || cluster.proxy(0).get("brief").send().await.status == 404;
    wait_until("it has expired", is_gone).await;
    write(cluster.folder(), "in/brief", "old");

    let import = cluster.run(&["import", "in", "--keep-deleted"]).await;

    assert_counts(&import, [0, 0, 1, 0]);
    // As if it had been listed a moment before.
    let (admin, mock) = (cluster.admin(0).client(), Origin::start().await);
    for path in ["status", "locate/brief"] {
        mock.file(
            &format!("/{path}"),
            &[],
            admin.get(path).expect(200).await.body,
        );
    }
    let listed = serde_json::json!({
        "key": "brief", "size": 3, "etag": stored.header("etag"), "modified": 1,
        "content_type": "a/b", "expires": 1,
    });
    mock.file(
        "/keys?prefix=",
        &[],
        format!("{listed}\n{{\"end\":true,\"count\":1}}\n"),
    );
    let export = cluster
        .run(&["export", "out", "--admin", &mock.url()])
        .await;
    assert_counts(&export, [0, 0, 1, 0]);
}
