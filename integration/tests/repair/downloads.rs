//! A large download outlives the node that began it.

use thumbring_integration::{Cluster, PATIENCE, content, path_of};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;

use crate::support::uncached;

/// More than the sockets between node and client can hold, so the node is still sending.
const LENGTH: usize = 40 << 20;

struct Download {
    key: String,
    body: Vec<u8>,
    connection: BufReader<TcpStream>,
}

impl Download {
    /// All that comes after the status line and headers, until the proxy closes the connection.
    async fn receive(&mut self) -> Vec<u8> {
        let mut reply = Vec::new();
        let read = tokio::time::timeout(PATIENCE, self.connection.read_to_end(&mut reply)).await;
        // A reset is one more way to cut a reply short, and the caller checks the length.
        let _ = read.expect("the download ends in time");
        let head = reply
            .windows(4)
            .position(|bytes| bytes == b"\r\n\r\n")
            .expect("headers");
        reply.split_off(head + 4)
    }
}

/// Begins a download from a, and pauses it with both owners up.
async fn paused_download(cluster: &mut Cluster) -> Download {
    let key = cluster.key_with_primary("a");
    let body = content(&key, LENGTH);
    assert_eq!(cluster.put(&key, &body).await.copies(), 2);
    cluster.wait_until_caught_up().await;

    // Otherwise b could win the race for a slow read.
    cluster.kill("b");
    cluster.wait_for_state("b", "down").await;
    let stream = TcpStream::connect(cluster.address("proxy0"))
        .await
        .expect("connect");
    let mut connection = BufReader::new(stream);
    let request = format!(
        "GET {} HTTP/1.1\r\nHost: test\r\nConnection: close\r\n\r\n",
        path_of(&key)
    );
    connection
        .write_all(request.as_bytes())
        .await
        .expect("send");
    assert!(
        connection
            .fill_buf()
            .await
            .expect("a reply")
            .starts_with(b"HTTP/1.1 200")
    );
    cluster.restart("b").await;
    cluster.wait_until_caught_up().await;
    Download {
        key,
        body,
        connection,
    }
}

async fn assert_resumed(cluster: &Cluster, mut download: Download) {
    let received = download.receive().await;
    assert_eq!(received.len(), LENGTH);
    assert!(received == download.body, "wrong bytes");
    let metrics = cluster.metrics("proxy0").await;
    assert_eq!(metrics.total("thumbring_proxy_resumed_downloads_total"), 1);
}

#[tokio::test]
async fn the_other_owner_takes_over_from_a_node_that_dies() {
    let mut cluster = uncached(2).start().await;
    let download = paused_download(&mut cluster).await;

    cluster.kill("a");

    assert_resumed(&cluster, download).await;
}

#[tokio::test]
async fn the_other_owner_takes_over_from_a_node_that_freezes() {
    let mut cluster = uncached(2).start().await;
    let download = paused_download(&mut cluster).await;

    cluster.freeze("a");

    assert_resumed(&cluster, download).await;
}

#[tokio::test]
async fn a_download_is_cut_short_rather_than_finished_from_a_newer_version() {
    let mut cluster = uncached(2).start().await;
    let mut download = paused_download(&mut cluster).await;
    assert_eq!(
        cluster
            .put(&download.key, content("newer", LENGTH))
            .await
            .copies(),
        2
    );

    cluster.kill("a");

    let received = download.receive().await;
    assert!(
        received.len() < LENGTH,
        "the download should have been cut short"
    );
    assert!(
        download.body.starts_with(&received),
        "two versions were spliced"
    );
}
