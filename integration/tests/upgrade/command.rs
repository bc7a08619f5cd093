//! What the operator sees of an upgrade, and what the processes then write to Redis.

use http::Method;
use serde_json::{Value, json};
use thumbring_integration::{CLUSTER, Cluster, eventually};

use crate::{ABC, formats_of};

/// Waits until the last entry of a stream has exactly these field names.
async fn wait_for_fields(cluster: &Cluster, stream: &str, names: &[&str], cause: impl AsyncFn()) {
    let stream = format!("{CLUSTER}:{stream}");
    eventually(&format!("{stream} has the fields {names:?}"), async || {
        cause().await;
        let last = ["XREVRANGE", &stream, "+", "-", "COUNT", "1"];
        let last: Vec<(String, Vec<Vec<u8>>)> = cluster.redis(&last).await;
        let found = last.iter().flat_map(|(_, fields)| fields.iter().step_by(2));
        let found: Vec<_> = found
            .map(|name| String::from_utf8_lossy(name).into_owned())
            .collect();
        (found == names).then_some(()).ok_or(found)
    })
    .await;
}

/// Stops node c, so that its events stay in its inbox, and then starts it again.
async fn assert_streams_in_format(cluster: &mut Cluster, format: usize) {
    let event = [
        "format",
        "namespace",
        "key",
        "stamp",
        "source",
        "epoch",
        "reason",
        "revision",
    ];
    cluster.kill("c");
    let key = cluster.key_with_primary("c");
    let write = async || drop(cluster.put(&key, "body").await);
    wait_for_fields(cluster, "inbox:c", &event[..6 + format], write).await;
    let purge = ["message", "message-2"];
    wait_for_fields(cluster, "purges", &purge[..format], async || ()).await;
    cluster.start().await;
}

#[tokio::test]
async fn ring_upgrade_says_what_it_did_and_is_safe_to_repeat() {
    let mut cluster = Cluster::of(3).in_format_1().start().await;
    for command in [&["status"][..], &["ring", "show"]] {
        let said = cluster.run(command).await.success();
        assert!(said.contains(", format 1\n"), "{said}");
        assert!(said.contains("`thumbring ring upgrade`"), "{said}");
    }
    assert_streams_in_format(&mut cluster, 1).await;

    let admin = cluster.admin(0).client();
    admin.get("ring/upgrade").send().await.assert_refusal(405);
    let dry_run = admin.request(Method::POST, "/ring/upgrade?dry_run=true");
    dry_run.send().await.assert_refusal(400);
    cluster.kill("b");
    let refused = cluster.run(&["ring", "upgrade"]).await;
    refused.assert_failure(1, &["node b is down"]);
    cluster.start().await;

    assert_eq!(
        cluster.run(&["ring", "upgrade"]).await.success(),
        "The ring is in format 2, at epoch 2.\n\
         Every data directory is in format 2.\n\
         Old files move into segments in the background. `thumbring status` shows the progress.\n"
    );
    assert_eq!(ABC.map(|id| formats_of(&cluster, id)), [[Some(2); 2]; 3]);

    let again = cluster.run(&["ring", "upgrade"]).await.success();
    assert_eq!(again, "The cluster is in format 2 already.\n");
    let again = cluster.run(&["ring", "upgrade", "--json"]).await.success();
    assert_eq!(
        serde_json::from_str::<Value>(&again).unwrap(),
        json!({ "format": 2, "epoch": 2, "raised": false, "waiting_for": {} })
    );
    for command in [&["status"][..], &["ring", "show"]] {
        let said = cluster.run(command).await.success();
        assert!(said.contains(", format 2\n"), "{said}");
        assert!(!said.contains("ring upgrade"), "{said}");
    }
    assert_streams_in_format(&mut cluster, 2).await;
}
