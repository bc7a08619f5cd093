//! Refusals that come before a request is routed carry the headers that every reply has.

use http::{HeaderMap, Method, Request};
use thumbring_integration::{Client, Cluster, RawConnection, content, eventually};

use crate::certificates::Tls;
use crate::slow::clients::{Http2, head_of, url};
use crate::support::MIB;

const APP: &str = "https://app.example";

async fn limited(limits: &str, tls: &Tls) -> Cluster {
    let yaml = format!("cors: {{ origins: ['{APP}'] }}\nlimits: {{ {limits} }}");
    let builder = Cluster::of(1).nodes_yaml("copies: 1");
    let builder = builder.proxy_yaml(&yaml).proxy_yaml(&tls.setting());
    builder.start().await
}

#[track_caller]
fn assert_readable_by_the_app(headers: &HeaderMap) {
    assert_eq!(headers["access-control-allow-origin"], APP);
    assert_eq!(headers["vary"], "Origin");
    assert_eq!(headers["x-request-id"].len(), 32);
    let exposed = headers["access-control-expose-headers"].to_str().unwrap();
    assert!(exposed.contains("Retry-After") && exposed.contains("X-Request-Id"));
}

#[tokio::test]
async fn a_script_can_read_a_429() {
    let cluster = limited("requests_per_second: 1", &Tls::new()).await;
    let visitor = Client::new(cluster.address("proxy0"));

    let refusal = eventually("the rate is exceeded", async || {
        let reply = visitor.get("a.jpg").header("origin", APP).send().await;
        (reply.status == 429).then_some(reply).ok_or("served")
    })
    .await;

    assert_readable_by_the_app(&refusal.headers);
    let preflight = visitor.request(Method::OPTIONS, "/a.jpg");
    let preflight = preflight.header("access-control-request-method", "PUT");
    preflight.header("origin", APP).expect(204).await;
}

#[tokio::test]
async fn a_script_can_read_the_refusal_of_a_bad_head() {
    let tls = Tls::new();
    let cluster = limited("header_size: 4KiB, client_timeout: 1s", &tls).await;
    let cookie = "x".repeat(5000);
    let huge = format!("Host: test\r\nCookie: {}", cookie.repeat(20));

    for (target, rest, status) in [
        ("/a<b>.jpg", "Host: test\r\n\r\n", 400),
        ("/no-host", "\r\n", 400),
        ("/huge", &huge, 431),
        ("/unfinished", "Host: te", 408),
    ] {
        for origin in [APP, "https://other.example"] {
            let mut connection = RawConnection::open(cluster.address("proxy0")).await;
            let head = format!("GET {target} HTTP/1.1\r\nOrigin: {origin}\r\n{rest}");
            connection.send(head).await;
            let reply = connection.reply().await;
            reply.assert_refusal(status);
            match origin {
                APP => assert_readable_by_the_app(&reply.headers),
                _ => assert_eq!(reply.header("access-control-allow-origin"), None),
            }
        }
    }

    let mut client = Http2::with_independent_streams(&tls).await;
    let request = Request::get(url("large")).header("origin", APP);
    let (reply, _) = client.begin(request.header("cookie", cookie), false).await;
    let reply = head_of(reply).await;
    assert_eq!(reply.status(), 431);
    assert_readable_by_the_app(reply.headers());
}

#[tokio::test]
async fn a_script_can_read_the_503_of_a_full_proxy() {
    let tls = Tls::new();
    let cluster = limited("connections: 2", &tls).await;
    // This leaves one connection open.
    cluster.put("file", content("file", MIB)).await;
    let mut client = Http2::with_independent_streams(&tls).await;
    let mut unread = Vec::new();
    for _ in 0..2 {
        unread.push(head_of(client.get("file").await).await);
    }

    let request = Request::get(url("file")).header("origin", APP);
    let stream = head_of(client.begin(request, false).await.0).await;
    let visitor = Client::new(cluster.address("proxy0"));
    let connection = visitor.get("file").header("origin", APP).expect(503).await;

    assert_eq!(stream.status(), 503);
    assert_readable_by_the_app(stream.headers());
    assert_readable_by_the_app(&connection.headers);
    eventually("both are counted", async || {
        let metrics = cluster.metrics("proxy0").await;
        let count = metrics.labelled("thumbring_proxy_requests_total", r#"status="503""#);
        (count >= 2).then_some(()).ok_or(count)
    })
    .await;
}
