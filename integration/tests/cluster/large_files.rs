//! Large files stream through every process.

use thumbring_integration::{Cluster, RawConnection, content};

const MIB: usize = 1 << 20;
const SIZE_IN_MIB: usize = 128;

/// Differs from every other piece, so that one out of place is noticed.
fn piece(pattern: &[u8], number: usize) -> Vec<u8> {
    [&pattern[number..], &pattern[..number]].concat()
}

#[tokio::test]
async fn memory_does_not_grow_with_the_size_of_a_file() {
    let mut cluster = Cluster::of(3).uploads("max_size: 1GiB").start().await;
    let (key, pattern) = (cluster.key_with_primary("a"), content("film", MIB));
    let address = cluster.address("proxy0");
    cluster.put(&key, &pattern).await;
    cluster.get(&key).await;
    let before = ["proxy0", "a", "b"].map(|name| (name, cluster.process(name).peak_memory()));

    let length = format!("Content-Length: {}", SIZE_IN_MIB * MIB);
    let mut connection = RawConnection::begin_upload(address, &key, &[&length]).await;
    for number in 0..SIZE_IN_MIB {
        connection.send(piece(&pattern, number)).await;
    }
    assert_eq!(connection.reply().await.copies(), 2);
    connection
        .send(format!("GET /{key} HTTP/1.1\r\nHost: test\r\n\r\n"))
        .await;
    assert_eq!(connection.reply_head().await.status, 200);
    for number in 0..SIZE_IN_MIB {
        assert!(
            connection.receive(MIB).await == piece(&pattern, number),
            "MiB {number} differs"
        );
    }

    for (name, before) in before {
        let growth = cluster.process(name).peak_memory().saturating_sub(before) >> 20;
        assert!(
            growth < 24,
            "{name} grew by {growth} MiB for a file of {SIZE_IN_MIB} MiB"
        );
    }
}

#[tokio::test]
async fn a_download_keeps_its_version_while_the_file_is_replaced() {
    let cluster = Cluster::of(3).start().await;
    let old = content("old", 24 * MIB);
    cluster.put("film.mp4", &old).await;
    let mut download = RawConnection::open(cluster.address("proxy0")).await;
    download
        .send("GET /film.mp4 HTTP/1.1\r\nHost: test\r\n\r\n")
        .await;
    assert_eq!(download.reply_head().await.status, 200);

    cluster.put("film.mp4", b"new").await;

    assert!(download.receive(old.len()).await == old);
    assert_eq!(cluster.get("film.mp4").await, b"new");
}
