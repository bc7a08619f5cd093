//! A proxy that is stopping delivers slow transfers whole, for up to `drain_timeout`.

use rustix::process::Signal;
use thumbring_integration::RawConnection;
use tokio::time::sleep;

use super::clients::{LARGE_WINDOW, SMALL_WINDOW, Speed, get_http1};
use super::*;
use crate::support::{KIB, MIB};

#[tokio::test]
async fn slow_downloads_finish_during_a_drain() {
    let (mut cluster, tls) = start(SHORT_LIMITS).await;
    let files = store(&cluster, 1, 8 * MIB).await;
    let (address, speed, (key, body)) = (cluster.address("proxy0"), Speed::of(200_000), &files[0]);
    let http1 = get_http1(address, &speed, key).await;
    let mut clients = Vec::new();
    for window in [SMALL_WINDOW, LARGE_WINDOW] {
        let mut client = Http2::open(&tls, &speed, window).await;
        clients.push((head_of(client.get(key).await).await, client));
    }
    let read = async |(reply, _client)| body_of(reply).await.unwrap();

    cluster.process("proxy0").signal(Signal::TERM);

    let (first, others, ()) = tokio::join!(
        http1,
        join_all(clients.into_iter().map(read)),
        speed.lift_after(SLOW_SPELL),
    );
    assert!(first == *body && others.iter().all(|other| other == body));
    assert!(cluster.process("proxy0").wait().await.success());
}

#[tokio::test]
async fn a_slow_upload_finishes_during_a_drain() {
    let (mut cluster, _tls) = start(SHORT_LIMITS).await;
    let headers = ["Content-Length: 25600", "Expect: 100-continue"];
    let mut upload = RawConnection::begin_upload(cluster.address("proxy0"), "slow", &headers).await;
    assert_eq!(upload.reply_head().await.status, 100);

    cluster.process("proxy0").signal(Signal::TERM);

    for _ in 0..25 {
        sleep(Duration::from_millis(100)).await;
        upload.send([0; KIB]).await;
    }
    assert_eq!(upload.reply().await.status, 201);
    assert!(cluster.process("proxy0").wait().await.success());
}

#[tokio::test]
async fn stalled_transfers_end_at_the_drain_timeout_and_are_logged() {
    let (mut cluster, tls) = start("limits: { drain_timeout: 1s }").await;
    let (key, _) = store(&cluster, 1, 12 * MIB).await.remove(0);
    let address = cluster.address("proxy0");
    let _http1 = get_http1(address, &Speed::unlimited(), &key).await;
    let mut client = Http2::with_independent_streams(&tls).await;
    let _http2 = head_of(client.get(&key).await).await;
    let headers = ["Content-Length: 8", "Expect: 100-continue"];
    let mut upload = RawConnection::begin_upload(address, "stalled", &headers).await;
    assert_eq!(upload.reply_head().await.status, 100);

    cluster.process("proxy0").signal(Signal::TERM);

    client.ping_until_closed().await;
    assert!(cluster.process("proxy0").wait().await.success());
    upload.reply().await.assert_refusal(503);
    let log = cluster.log("proxy0");
    let lines = log.matches("bytes: the proxy is stopping");
    assert_eq!(lines.count(), 2, "{log}");
}
