//! Several requests on one connection, sent before any reply is read.

use thumbring_integration::{RawConnection, UPLOAD_TOKEN, content};

use crate::support::small_cluster;

fn request(start: &str, rest: &str) -> String {
    format!("{start} HTTP/1.1\r\nHost: test\r\nAuthorization: Bearer {UPLOAD_TOKEN}\r\n{rest}")
}

#[tokio::test]
async fn pipelined_reads_are_answered_in_order() {
    let cluster = small_cluster("").start().await;
    let files = [("large", 300_000), ("small", 10), ("empty", 0)];
    for (key, length) in files {
        cluster.put(key, content(key, length)).await;
    }
    let round = [
        "GET /large",
        "GET /small",
        "GET /empty",
        "HEAD /large",
        "GET /nothing",
    ];
    // Padded so that the batch is larger than the limit on one request's head.
    let padding = format!("Cookie: {}\r\n\r\n", "c".repeat(400));
    let batch = round
        .map(|start| request(start, &padding))
        .concat()
        .repeat(20);

    let mut connection = RawConnection::open(cluster.address("proxy0")).await;
    connection.send(batch).await;

    for _ in 0..20 {
        for (key, length) in files {
            let reply = connection.reply().await;
            assert!(
                reply.status == 200 && reply.body == content(key, length),
                "{key}: {reply:?}"
            );
        }
        assert_eq!(
            connection.reply_head().await.header("content-length"),
            Some("300000")
        );
        connection.reply().await.assert_refusal(404);
    }
}

#[tokio::test]
async fn pipelined_writes_take_effect_in_order_however_the_bytes_arrive() {
    let cluster = small_cluster("").start().await;
    let steps = [
        (request("PUT /a", "Content-Length: 3\r\n\r\none"), 201, ""),
        (request("GET /a", "\r\n"), 200, "one"),
        (
            request(
                "PUT /a",
                "Transfer-Encoding: chunked\r\n\r\n3\r\ntwo\r\n0\r\n\r\n",
            ),
            204,
            "",
        ),
        (request("GET /a", "Range: bytes=1-\r\n\r\n"), 206, "wo"),
        (request("PUT /a", "Content-Length: 0\r\n\r\n"), 204, ""),
        (request("GET /a", "If-None-Match: *\r\n\r\n"), 304, ""),
        (request("DELETE /a", "Connection: close\r\n\r\n"), 204, ""),
    ];
    let batch: String = steps.iter().map(|step| step.0.as_str()).collect();
    for piece in [batch.len(), 100, 7] {
        let mut connection = RawConnection::open(cluster.address("proxy0")).await;
        for bytes in batch.as_bytes().chunks(piece) {
            connection.send(bytes).await;
        }
        for (sent, status, body) in &steps {
            let reply = connection.reply().await;
            assert_eq!((reply.status, &*reply.text()), (*status, *body), "{sent}");
        }
        assert_eq!(connection.receive_until_closed().await, b"");
    }
}

#[tokio::test]
async fn the_body_of_a_refused_request_is_not_taken_for_a_request() {
    let cluster = small_cluster("").start().await;
    cluster.put("a", "kept").await;
    let body = request("DELETE /a", "\r\n");
    let length = body.len();

    let mut connection = RawConnection::open(cluster.address("proxy0")).await;
    let refused =
        format!("PUT /b HTTP/1.1\r\nHost: test\r\nContent-Length: {length}\r\n\r\n{body}");
    connection.send(refused).await;

    connection.reply().await.assert_refusal(401);
    connection.stop_sending().await;
    assert_eq!(connection.receive_until_closed().await, b"");
    assert_eq!(cluster.get("a").await, b"kept");
}

#[tokio::test]
async fn http_1_0_is_kept_alive_only_on_request() {
    let cluster = small_cluster("").start().await;
    cluster.put("a", "body").await;

    let mut connection = RawConnection::open(cluster.address("proxy0")).await;
    connection
        .send("GET /a HTTP/1.0\r\nConnection: keep-alive\r\n\r\nGET /a HTTP/1.0\r\n\r\n")
        .await;

    assert_eq!(
        connection.reply().await.header("connection"),
        Some("keep-alive")
    );
    assert_eq!(connection.reply().await.body, b"body");
    assert_eq!(connection.receive_until_closed().await, b"");
}
