//! Uploads that take longer than every time-out.

use thumbring_integration::RawConnection;
use tokio::time::sleep;

use super::clients::{SMALL_WINDOW, Speed};
use super::*;

const PIECE: usize = 60;
const GAP: Duration = Duration::from_millis(100);

#[tokio::test]
async fn uploads_of_600_bytes_a_second_are_stored_over_both_versions() {
    let (cluster, tls) = start(SHORT_LIMITS).await;
    let body = content("slow", 30 * PIECE);
    let length = format!("Content-Length: {}", body.len());
    let mut http1 = RawConnection::begin_upload(cluster.address("proxy0"), "1", &[&length]).await;
    let mut client = Http2::open(&tls, &Speed::unlimited(), SMALL_WINDOW).await;
    let (reply, mut http2) = client.put("2").await;
    let (queued_reply, mut queued) = client.put("queued").await;

    for piece in body.chunks(PIECE) {
        sleep(GAP).await;
        http1.send(piece).await;
        http2.send_data(piece.to_vec().into(), false).unwrap();
    }
    http2.send_data(Default::default(), true).unwrap();
    // It has waited all this time for its turn on the connection.
    queued.send_data(body.clone().into(), true).unwrap();

    assert_eq!(http1.reply().await.status, 201);
    assert_eq!(head_of(reply).await.status(), 201);
    assert_eq!(head_of(queued_reply).await.status(), 201);
    for key in ["1", "2", "queued"] {
        assert_eq!(cluster.get(key).await, body);
    }
}

#[tokio::test]
async fn a_stalled_http2_upload_gets_408_though_the_client_pings() {
    let (cluster, tls) = start(SHORT_LIMITS).await;
    let mut client = Http2::open(&tls, &Speed::unlimited(), SMALL_WINDOW).await;
    let (reply, mut upload) = client.put("stalled").await;
    upload.send_data(vec![0; 10_000].into(), false).unwrap();

    let reply = tokio::select! {
        biased;
        reply = head_of(reply) => reply,
        () = client.ping_until_closed() => panic!("the connection closed with no reply"),
    };

    assert_eq!(reply.status(), 408);
    cluster.assert_missing("stalled").await;
}
