//! An import publishes nothing that the origin hides, even where the origin does not say 403.

use std::process::Command;

use thumbring_integration::{Cluster, Port, wait_until};

use crate::mock::Origin;
use crate::moving::in_front_of;
use crate::nginx::Nginx;
use crate::support::{assert_counts, keys, write};

#[tokio::test]
async fn a_404_in_the_old_root_hides_a_file_on_every_run() {
    let root = tempfile::tempdir().unwrap();
    for index in 0..100 {
        write(root.path(), format!("internal/{index}"), "text");
    }
    write(root.path(), "a.bak", "text");
    write(root.path(), "z/cat.jpg", "meow");
    let locations = r"location /internal/ { internal; } location ~ \.bak$ { return 404; }";
    let (_nginx, cluster) = in_front_of(root.path(), locations).await;
    let import = ["import", root.path().to_str().unwrap(), "--ignore-origin"];

    for counts in [[1, 0, 101, 0], [0, 1, 101, 0]] {
        let output = cluster.run(&import[..2]).await;
        assert_counts(&output, counts);
        let line = "a.bak: the origin hides it (404)";
        assert!(output.stderr.contains(line), "{output:#?}");
        assert_eq!(keys(&cluster).await, ["z/cat.jpg"]);
    }
    assert_counts(&cluster.run(&import).await, [101, 1, 0, 0]);
}

#[tokio::test]
async fn an_origin_that_serves_none_of_the_files_is_warned_of_first() {
    let root = tempfile::tempdir().unwrap();
    let (_nginx, cluster) = in_front_of(root.path(), "return 404;").await;
    write(cluster.folder(), "in/cat.jpg", "meow");
    write(cluster.folder(), "in/.env", "text");

    for args in [&["import", "in", "--dry-run"][..], &["import", "in"]] {
        let output = cluster.run(args).await;
        assert_counts(&output, [1, 0, 1, 0]);
        let at = |text| output.stderr.find(text).expect(text);
        assert!(at("origin.host") < at("note: in/cat.jpg"), "{output:#?}");
    }
    assert_eq!(keys(&cluster).await, ["cat.jpg"]);
}

#[tokio::test]
async fn an_origin_with_an_untrusted_certificate_is_not_taken_for_switched_off() {
    let folder = tempfile::tempdir().unwrap();
    let arguments = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes \
                     -subj /CN=old -keyout key -out certificate";
    let mut openssl = Command::new("openssl");
    openssl.args(arguments.split(' ')).current_dir(&folder);
    let output = openssl.output().expect("openssl is missing: install it");
    assert!(output.status.success(), "{output:?}");
    let (path, port) = (folder.path().display(), Port::reserve());
    let secure = port.address();
    let _nginx = Nginx::start(|address| {
        format!(
            "server {{
                listen {secure} ssl; listen {address}; deny all;
                ssl_certificate {path}/certificate; ssl_certificate_key {path}/key;
            }}"
        )
    })
    .await;
    let origin = format!("origin: https://{secure}");
    let cluster = Cluster::of(2).proxy_yaml(&origin).start().await;
    write(cluster.folder(), "in/denied", "text");

    let output = cluster.run(&["import", "in"]).await;

    output.assert_failure(1, &["stopped early", "TLS failed"]);
    assert_eq!(keys(&cluster).await, [""; 0]);
    let log = cluster.log("proxy0");
    assert!(log.contains("invalid peer certificate"), "{log}");
}

#[tokio::test]
async fn an_origin_whose_name_has_no_address_is_not_taken_for_switched_off() {
    // A label is at most 63 bytes, so no name server is asked about this one.
    let origin = format!("origin: http://{}.invalid", "a".repeat(64));
    let cluster = Cluster::of(2).proxy_yaml(&origin).start().await;

    let ask = cluster
        .proxy(0)
        .put("a", "")
        .header("thumbring-import", "ask");
    let report: serde_json::Value = ask.expect(200).await.json();

    assert_eq!(report["origin"], "fails");
    assert!(report.to_string().contains("resolved"), "{report}");
}

#[tokio::test]
async fn neither_a_script_s_output_nor_its_source_is_imported() {
    let origin = Origin::start().await;
    origin.file("/upload.php", &[], "its output");
    let cluster = Cluster::of(2).proxy_yaml(&origin.setting()).start().await;
    write(cluster.folder(), "in/upload.php", "<?php");
    let assert_left_out = async || {
        for flags in [&[][..], &["--dry-run"], &["--overwrite"]] {
            let output = cluster.run(&[&["import", "in"], flags].concat()).await;
            assert_counts(&output, [0, 0, 0, 1]);
            output.assert_failure(1, &["in/upload.php: the origin serves other bytes"]);
            assert!(!output.stderr.contains("--overwrite"), "{output:#?}");
        }
    };

    assert_left_out().await;
    assert_eq!(keys(&cluster).await, [""; 0]);

    cluster.get("upload.php").await;
    wait_until("the read has stored it", async || {
        keys(&cluster).await.len() == 1
    })
    .await;
    assert_left_out().await;
    assert_eq!(cluster.get("upload.php").await, b"its output");
}
