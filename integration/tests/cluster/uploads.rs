//! Uploads that are refused or abandoned, and how many copies a write waits for.

use thumbring_integration::{Cluster, Fault, Files, RawConnection, content};

use crate::ABC;

const OLD: &[u8] = b"the version that must survive";

async fn assert_only_the_old_version(cluster: &Cluster, key: &str) {
    let files = Files::from([(key.to_owned(), Some(OLD.to_vec()))]);
    cluster.assert_serves(&files).await;
    assert_eq!(cluster.misplaced_copies(&ABC, &files).await, [""; 0]);
    for id in ABC {
        assert!(
            cluster.disk(id).temporary_files().is_empty(),
            "{id} kept a temporary file"
        );
    }
}

#[tokio::test]
async fn an_oversized_upload_gets_413_before_its_body() {
    let cluster = Cluster::of(3).uploads("max_size: 1KiB").start().await;
    cluster.put("k", OLD).await;

    let headers = ["Content-Length: 1025", "Expect: 100-continue"];
    let mut upload = RawConnection::begin_upload(cluster.address("proxy0"), "k", &headers).await;
    upload.reply().await.assert_refusal(413);
    cluster
        .proxy(0)
        .put("k", [0; 1025])
        .send()
        .await
        .assert_refusal(413);

    assert_only_the_old_version(&cluster, "k").await;
    cluster.put("k", [0; 1024]).await;
}

#[tokio::test]
async fn a_chunked_upload_gets_413_when_it_grows_too_large() {
    let cluster = Cluster::of(3).uploads("max_size: 1KiB").start().await;
    cluster.put("k", OLD).await;

    let headers = ["Transfer-Encoding: chunked"];
    let mut upload = RawConnection::begin_upload(cluster.address("proxy0"), "k", &headers).await;
    let chunk = format!("200\r\n{}\r\n", "x".repeat(0x200));
    upload.send(chunk.repeat(3) + "0\r\n\r\n").await;

    upload.reply().await.assert_refusal(413);
    assert_only_the_old_version(&cluster, "k").await;
}

#[tokio::test]
async fn an_abandoned_upload_changes_nothing() {
    let cluster = Cluster::of(3).start().await;
    cluster.put("k", OLD).await;
    let proxy_files = || std::fs::read_dir(cluster.folder_of("proxy0").join("data")).unwrap();
    let before = proxy_files().count();

    for (header, sent) in [
        ("Content-Length: 2000", content("small", 1000)),
        ("Content-Length: 16000000", content("large", 8_000_000)),
        ("Transfer-Encoding: chunked", b"4\r\nhalf\r\n".to_vec()),
    ] {
        let address = cluster.address("proxy0");
        let mut upload = RawConnection::begin_upload(address, "k", &[header]).await;
        upload.send(sent).await;
        upload.stop_sending().await;
        let answer = String::from_utf8(upload.receive_until_closed().await).unwrap();
        assert!(
            answer.is_empty() || answer.starts_with("HTTP/1.1 400"),
            "{header}: {answer}"
        );

        assert_only_the_old_version(&cluster, "k").await;
    }
    assert_eq!(proxy_files().count(), before, "the proxy kept a body");
}

#[tokio::test]
async fn malformed_requests_get_400_and_change_nothing() {
    let cluster = Cluster::of(3).start().await;
    cluster.put("k", OLD).await;
    let address = cluster.address("proxy0");

    for (header, body) in [
        ("Transfer-Encoding: chunked", "zz\r\nnew\r\n0\r\n\r\n"),
        ("Content-Length: many", ""),
    ] {
        let mut upload = RawConnection::begin_upload(address, "k", &[header]).await;
        upload.send(body).await;
        assert_eq!(upload.reply().await.status, 400, "for {header}");
    }

    assert_only_the_old_version(&cluster, "k").await;
}

#[tokio::test]
async fn min_copies_refuses_a_write_with_too_few_owners() {
    let mut cluster = Cluster::of(3).uploads("min_copies: 2").start().await;
    let (touched, untouched) = (cluster.key_with_primary("a"), cluster.key_with_primary("c"));
    cluster.put(&touched, OLD).await;

    cluster.kill("b");
    cluster.wait_for_state("b", "down").await;

    for write in [
        cluster.proxy(0).put(&touched, b"new"),
        cluster.proxy(0).delete(&touched),
    ] {
        let refused = write.send().await;
        refused.assert_refusal(503);
        assert!(refused.header("retry-after").is_some(), "{refused:?}");
    }
    assert_eq!(cluster.get(&touched).await, OLD);
    assert_eq!(cluster.put(&untouched, b"fine").await.copies(), 2);
}

#[tokio::test]
async fn wait_for_one_replies_before_the_second_copy() {
    let cluster = Cluster::of(3)
        .relays()
        .uploads("wait_for: one")
        .start()
        .await;
    let key = cluster.key_with_primary("a");
    cluster.break_link("b", "a", Fault::BlackHole);

    assert_eq!(cluster.put(&key, b"cover").await.copies(), 1);

    assert!(cluster.disk("a").holds(&key, b"cover"));
    assert_eq!(cluster.disk("b").find(&key), None);
    assert_eq!(cluster.get(&key).await, b"cover");
}

#[tokio::test]
async fn three_copies_survive_the_loss_of_two_nodes() {
    let mut cluster = Cluster::of(4)
        .nodes_yaml("copies: 3\nplacement: spread")
        .start()
        .await;
    assert_eq!(cluster.put("k", b"thrice").await.copies(), 3);
    let mut files = cluster.fill("photos", 40).await;
    files.insert("k".to_owned(), Some(b"thrice".to_vec()));
    assert_eq!(
        cluster.misplaced_copies(&cluster.nodes(), &files).await,
        [""; 0]
    );

    cluster.kill("a");
    cluster.kill("c");

    cluster.assert_serves(&files).await;
}
