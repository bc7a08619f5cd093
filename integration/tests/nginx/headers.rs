//! How a reply's headers are spelt, and that each has one line.

use std::net::SocketAddr;

use http::Method;
use thumbring_integration::{Client, GIF, RawConnection};

use crate::support::{Nginx, small_cluster, visitor};

/// The names in the head of the last reply to a request, as they were sent.
async fn names(address: SocketAddr, request: &str) -> Vec<String> {
    let mut connection = RawConnection::open(address).await;
    let request = request.replacen('\n', " HTTP/1.1\nHost: test\nConnection: close\n", 1);
    connection.send(request.replace('\n', "\r\n")).await;
    let reply = String::from_utf8(connection.receive_until_closed().await).unwrap();
    let lines = reply.rsplit("HTTP/1.1 ").next().unwrap().lines().skip(1);
    let names = lines.map_while(|line| Some(line.split_once(':')?.0.to_owned()));
    names.collect()
}

#[tokio::test]
async fn names_are_spelt_as_nginx_spells_them() {
    let long = "x".repeat(3000);
    let yaml = format!("paths: [{{ prefix: /, headers: {{ X-Robots-Tag: {long} }} }}]");
    let (cluster, nginx) = (
        small_cluster(&yaml).start().await,
        Nginx::with_files().await,
    );
    cluster.put("a.txt", "hello").await;
    let theirs = Client::new(nginx.address());
    theirs.put("a.txt", "hello").expect(201).await;
    let ours = async |request| names(cluster.address("proxy0"), request).await;

    for request in [
        "GET /a.txt\n\n",
        "HEAD /a.txt\n\n",
        "GET /a.txt\nRange: bytes=1-2\n\n",
        "GET /a.txt\nIf-None-Match: *\n\n",
        "GET /a.txt\nRange: bytes=9-\n\n",
        "GET /a.txt\nHost: twice\n\n",
    ] {
        let ours = ours(request).await;
        for name in names(nginx.address(), request).await {
            assert!(name == "Server" || ours.contains(&name), "{name}: {ours:?}");
        }
    }

    let upload = format!(
        "PUT /b.txt\nAuthorization: Bearer {}\nExpect: 100-continue\nContent-Length: 1\n\nb",
        thumbring_integration::UPLOAD_TOKEN
    );
    for (request, expected) in [
        ("GET /a.txt\n\n", ["X-Cache", "X-Robots-Tag"]),
        ("DELETE /a.txt\n\n", ["WWW-Authenticate", "X-Request-Id"]),
        (&upload, ["ETag", "Thumbring-Copies"]),
    ] {
        let ours = ours(request).await;
        let is_sent = |name: &&str| ours.iter().any(|ours| ours == name);
        assert!(expected.iter().all(is_sent), "{ours:?}");
    }
}

#[tokio::test]
async fn nginx_caches_a_variant_for_each_origin_and_each_accept() {
    let origins = ["https://a.example", "https://b.example"];
    let yaml = format!(
        "cors: {{ origins: {origins:?} }}\nrender: {{ any_size: true }}\n\
         paths: [{{ prefix: /, cache_control: max-age=60 }}]"
    );
    let cluster = small_cluster(&yaml).start().await;
    cluster.put("a.gif", GIF).await;
    let proxy = cluster.address("proxy0");
    let nginx = Nginx::start(|address| {
        format!(
            "proxy_cache_path cache keys_zone=all:1m;
            server {{ listen {address}; location / {{ proxy_pass http://{proxy}; proxy_cache all; }} }}"
        )
    })
    .await;
    let front = Client::new(nginx.address());

    for origin in origins.repeat(2) {
        for accept in ["image/webp", "image/png"] {
            let request = front.request(Method::GET, "/a.gif?w=1&fm=auto");
            let request = request.header("origin", origin).header("accept", accept);
            let reply = request.expect(200).await;
            let lines: Vec<_> = reply.headers.get_all("vary").iter().collect();
            assert_eq!(lines, ["Origin, Accept"]);
            assert_eq!(reply.header("access-control-allow-origin"), Some(origin));
            let is_webp = reply.header("content-type") == Some("image/webp");
            assert_eq!(is_webp, accept == "image/webp");
        }
    }
}

#[tokio::test]
async fn a_cors_header_in_a_rule_does_not_make_a_second_line() {
    let yaml = "cors: { origins: ['*'] }\npaths: [{ prefix: /, headers: \
                { Access-Control-Allow-Origin: '*', Access-Control-Expose-Headers: X-Own } }]";
    let cluster = small_cluster(yaml).start().await;
    cluster.put("a.jpg", "a").await;

    let reply = visitor(&cluster).get("a.jpg").expect(200).await;

    assert_eq!(reply.headers.len(), reply.headers.keys_len(), "{reply:?}");
    let exposed = reply.header("access-control-expose-headers").unwrap();
    assert!(exposed.contains("X-Own") && exposed.contains("ETag"));
}
