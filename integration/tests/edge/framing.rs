//! Bodies whose framing is wrong or extreme.

use thumbring_integration::{Cluster, RawConnection, UPLOAD_TOKEN};

#[tokio::test]
async fn what_follows_a_bad_chunk_is_not_taken_for_a_request() {
    let cluster = Cluster::of(2).start().await;
    cluster.put("file", b"body").await;
    let chunked = ["Transfer-Encoding: chunked"];
    let mut connection =
        RawConnection::begin_upload(cluster.address("proxy0"), "bad", &chunked).await;

    connection.send("zz\r\n").await;
    let reply = connection.reply().await;
    connection
        .send("GET /file HTTP/1.1\r\nHost: test\r\n\r\n")
        .await;

    assert_eq!(reply.status, 400);
    assert_eq!(reply.header("connection"), Some("close"));
    assert_eq!(connection.receive_until_closed().await, b"");
}

#[tokio::test]
async fn a_form_of_endless_fields_is_refused_before_its_end() {
    let cluster = Cluster::of(2).start().await;
    let mut connection = RawConnection::open(cluster.address("proxy0")).await;
    let head = format!(
        "POST /folder/ HTTP/1.1\r\nHost: test\r\nAuthorization: Bearer {UPLOAD_TOKEN}\r\n\
         Content-Type: multipart/form-data; boundary=b\r\nContent-Length: 60000000\r\n\r\n"
    );
    let field = "--b\r\nContent-Disposition: form-data; name=\"x\"\r\n\r\n1\r\n";

    connection.send(head + &field.repeat(1100)).await;
    let reply = connection.reply().await;

    assert_eq!(reply.status, 413);
    assert!(String::from_utf8_lossy(&reply.body).contains("1000 fields"));
}
