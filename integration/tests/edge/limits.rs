//! Past each limit the refusal is quick, and the proxy goes on serving others.

use std::time::{Duration, Instant};

use futures_util::future::join_all;
use thumbring_integration::{
    Client, Cluster, RawConnection, Request, UPLOAD_TOKEN, content, eventually, wait_until,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::sleep;

use crate::support::{KIB, MIB};

const GET: &str = "GET /file HTTP/1.1\r\nHost: test\r\n\r\n";
const TIMEOUT: Duration = Duration::from_secs(1);
const QUICKLY: Duration = Duration::from_secs(4);

async fn limited(limits: &str) -> Cluster {
    let builder = Cluster::of(2).proxy_yaml(&format!("limits: {{ {limits} }}"));
    builder.start().await
}

async fn connect(cluster: &Cluster) -> RawConnection {
    RawConnection::open(cluster.address("proxy0")).await
}

/// Sends `start`, then a byte every 100 ms, and asserts a 408 that is neither early nor late.
async fn assert_trickle_times_out(cluster: &Cluster, start: &str) {
    let mut stream = TcpStream::connect(cluster.address("proxy0"))
        .await
        .expect("connect");
    let (mut from, mut to) = stream.split();
    let began = Instant::now();
    to.write_all(start.as_bytes()).await.expect("send");
    let trickle = async {
        while began.elapsed() < QUICKLY {
            sleep(Duration::from_millis(100)).await;
            to.write_all(b"x").await.expect("send");
        }
    };
    let mut reply = String::new();
    tokio::select! {
        biased;
        read = from.read_to_string(&mut reply) => read.expect("receive"),
        () = trickle => panic!("the connection is still open after {QUICKLY:?}"),
    };
    assert!(reply.starts_with("HTTP/1.1 408"), "{reply:?}");
    assert!(began.elapsed() >= TIMEOUT, "{:?}", began.elapsed());
}

/// Sends 40 requests at once under a limit of 5 a second, and asserts how many get through.
async fn assert_paced(request: impl Fn() -> Request) {
    let began = Instant::now();
    let replies = join_all((0..40).map(|_| request().send())).await;
    let most = 5 + (5.0 * began.elapsed().as_secs_f64()).ceil() as usize;
    let (refused, served): (Vec<_>, Vec<_>) = replies.iter().partition(|reply| reply.status == 429);
    assert!(
        (5..=most).contains(&served.len()),
        "{} were served",
        served.len()
    );
    assert!(!refused.is_empty());
    for reply in refused {
        reply.assert_refusal(429);
        assert_eq!(reply.header("retry-after"), Some("1"));
    }
}

#[tokio::test]
async fn head_over_header_size_gets_431() {
    let cluster = limited("header_size: 4KiB").await;
    let start = "GET /file HTTP/1.1\r\nHost: test\r\nX-Padding: ";
    let head = |length: usize| format!("{start}{}\r\n\r\n", "x".repeat(length - start.len() - 4));
    let endless = format!("{start}{}", "x".repeat(MIB));

    for (request, status) in [
        (head(4 * KIB), 404),
        (head(4 * KIB + 1), 431),
        (endless, 431),
    ] {
        let mut connection = connect(&cluster).await;
        connection.send(request).await;
        connection.reply().await.assert_refusal(status);
    }

    // A body that comes with its head is no part of it.
    cluster.put("file", content("file", 64 * KIB)).await;
}

#[tokio::test]
async fn too_many_ranges_get_the_whole_file() {
    let cluster = limited("ranges: 2").await;
    cluster.put("file", b"0123456789").await;
    let ask = |ranges| cluster.proxy(0).get("file").header("range", ranges);

    ask("bytes=0-0,2-2").expect(206).await;
    let whole = ask("bytes=0-0,2-2,4-4").expect(200).await;

    assert_eq!(whole.body, b"0123456789");
}

#[tokio::test]
async fn connection_past_the_limit_gets_503_until_one_closes() {
    let cluster = limited("connections: 4").await;
    let admitted = async || {
        let mut connection = connect(&cluster).await;
        connection.send(GET).await;
        let reply = connection.reply().await;
        if reply.status == 404 {
            Ok(connection)
        } else {
            Err(reply)
        }
    };
    let mut open = Vec::new();
    for _ in 0..4 {
        open.push(eventually("a connection is admitted", admitted).await);
    }

    let refusal = admitted().await.expect_err("a fifth connection");

    refusal.assert_refusal(503);
    assert!(refusal.header("retry-after").is_some());
    assert!(cluster.status().await.caught_up());
    open[0].send(GET).await;
    assert_eq!(open[0].reply().await.status, 404);
    open.pop();
    eventually("a connection is admitted again", admitted).await;
}

#[tokio::test]
async fn head_or_body_that_trickles_gets_408() {
    let cluster = limited("client_timeout: 1s").await;
    let upload = format!(
        "PUT /file HTTP/1.1\r\nHost: test\r\nAuthorization: Bearer {UPLOAD_TOKEN}\r\n\
         Content-Length: 1000\r\n\r\n"
    );

    tokio::join!(
        assert_trickle_times_out(&cluster, "GET /file HTTP/1.1\r\nX-Slow: "),
        assert_trickle_times_out(&cluster, &upload),
    );

    cluster.assert_missing("file").await;
}

#[tokio::test]
async fn steady_upload_may_outlast_the_timeout_but_a_stalled_one_may_not() {
    let cluster = limited("client_timeout: 1s").await;
    let (address, body) = (cluster.address("proxy0"), content("steady", 100 * KIB));
    let length = format!("Content-Length: {}", body.len());
    let mut stalled = RawConnection::begin_upload(address, "stalled", &[&length]).await;
    stalled.send(&body[1..]).await;

    let mut steady = RawConnection::begin_upload(address, "steady", &[&length]).await;
    for piece in body.chunks(5 * KIB) {
        steady.send(piece).await;
        sleep(Duration::from_millis(80)).await;
    }

    assert_eq!(steady.reply().await.status, 201);
    stalled.reply().await.assert_refusal(408);
    cluster.assert_missing("stalled").await;
}

#[tokio::test]
async fn idle_connection_is_closed_without_a_reply() {
    let cluster = limited("idle_timeout: 1s").await;
    let began = Instant::now();
    let (mut unused, mut used) = (connect(&cluster).await, connect(&cluster).await);
    used.send(GET).await;
    assert_eq!(used.reply().await.status, 404);

    for connection in [&mut used, &mut unused] {
        let rest = connection.receive_until_closed().await;
        assert_eq!(String::from_utf8_lossy(&rest), "");
        assert!((TIMEOUT..QUICKLY).contains(&began.elapsed()));
    }
}

#[tokio::test]
async fn clients_that_stop_reading_are_dropped_and_cost_little_memory() {
    let mut cluster = limited("client_timeout: 1s").await;
    let length = 24 * MIB;
    cluster.put("file", content("file", length)).await;
    let before = cluster.process("proxy0").peak_memory();
    let mut connections = Vec::new();

    for _ in 0..8 {
        let mut connection = connect(&cluster).await;
        connection.send(GET).await;
        connections.push(connection);
    }

    wait_until("the proxy has given up on them all", async || {
        let metrics = cluster.metrics("proxy0").await;
        metrics.labelled("thumbring_proxy_requests_total", r#"method="GET""#) == 8
    })
    .await;
    for connection in &mut connections {
        assert_eq!(connection.reply_head().await.status, 200);
        assert!(connection.receive_until_closed().await.len() < length);
    }
    let growth = cluster.process("proxy0").peak_memory() - before;
    assert!(growth < length as u64, "memory grew by {growth} bytes");
}

#[tokio::test]
async fn uploads_past_the_bytes_in_flight_get_503_until_there_is_room() {
    let builder = Cluster::of(2).uploads("max_size: 1MiB");
    let builder = builder.proxy_yaml("limits: { uploads_in_flight: 1MiB }");
    let cluster = builder.start().await;
    let (address, part) = (cluster.address("proxy0"), vec![0; 768 * KIB]);
    let mut holder =
        RawConnection::begin_upload(address, "held", &["Content-Length: 1048576"]).await;
    holder.send(&part).await;

    // It sends no body, so it takes no room from the first while that is still being read.
    let refusal = eventually("an upload is refused before its body", async || {
        let headers = ["Content-Length: 524288", "Expect: 100-continue"];
        let mut asking = RawConnection::begin_upload(address, "file", &headers).await;
        let reply = asking.reply().await;
        if reply.status == 100 {
            Err(reply)
        } else {
            Ok(reply)
        }
    })
    .await;
    refusal.assert_refusal(503);
    assert!(refusal.header("retry-after").is_some());
    let mut chunked =
        RawConnection::begin_upload(address, "file", &["Transfer-Encoding: chunked"]).await;
    chunked
        .send([b"c0000\r\n", &part[..], b"\r\n0\r\n\r\n"].concat())
        .await;
    chunked.reply().await.assert_refusal(503);
    cluster.put("small", b"fits").await;

    drop(holder);
    wait_until("there is room again", async || {
        cluster
            .proxy(0)
            .put("file", vec![0; MIB])
            .send()
            .await
            .status
            == 201
    })
    .await;
}

#[tokio::test]
async fn each_address_has_its_own_rate() {
    let cluster = Cluster::of(2)
        .proxy_yaml("limits: { requests_per_second: 5 }\ntrusted_proxies: [127.0.0.1]")
        .start()
        .await;
    cluster.put("file", b"body").await;
    let anonymous = Client::new(cluster.address("proxy0"));
    let from = |address| anonymous.get("file").header("x-forwarded-for", address);

    assert_paced(|| from("192.0.2.1")).await;
    assert_paced(|| from("192.0.2.2")).await;

    join_all((0..40).map(|_| cluster.get("file"))).await;
    wait_until("the first may ask again", async || {
        from("192.0.2.1").send().await.status == 200
    })
    .await;
}

#[tokio::test]
async fn made_up_addresses_and_tokens_do_not_escape_the_rate() {
    let cluster = limited("requests_per_second: 5").await;
    let anonymous = Client::new(cluster.address("proxy0"));

    assert_paced(|| {
        let number = fastrand::u8(..);
        let request = anonymous.get("file");
        let request = request.header("x-forwarded-for", &format!("192.0.2.{number}"));
        request.header("authorization", &format!("Bearer {number}"))
    })
    .await;
}

#[tokio::test]
async fn token_has_a_rate_that_leaves_others_alone() {
    let cluster = limited("token_requests_per_second: 5").await;
    let anonymous = Client::new(cluster.address("proxy0"));

    assert_paced(|| cluster.proxy(0).get("file")).await;

    join_all((0..40).map(|_| anonymous.get("file").expect(404))).await;
}
