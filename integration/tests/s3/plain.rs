//! Objects in buckets, as the public listener reads and writes them.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use http::Method;
use rustix::process::Signal;
use thumbring_integration::{
    Client, Cluster, Request, S3_MAIN, S3_OTHER, S3Client, UPLOAD_TOKEN, eventually, throughout,
    wait_until,
};

use crate::support::{etag_of, start_with_bucket, with_bucket};

/// Sends no token.
fn stranger(cluster: &Cluster, proxy: usize) -> Client {
    Client::new(cluster.proxy(proxy).address())
}

async fn put_public(s3: &S3Client, path: &str, body: impl AsRef<[u8]>) {
    let put = s3.put(path, body).header("x-amz-acl", "public-read");
    put.expect(200).await;
}

async fn set_acl(s3: &S3Client, path: &str, acl: &str) {
    let put = s3.put(&format!("{path}?acl"), "").header("x-amz-acl", acl);
    put.expect(200).await;
}

fn as_basic(request: Request, (id, secret): (&str, &str)) -> Request {
    let pair = STANDARD.encode(format!("{id}:{secret}"));
    request.header("authorization", &format!("Basic {pair}"))
}

#[tokio::test]
async fn a_public_object_is_served_and_cached_with_its_own_headers() {
    let rule = "paths: [{ prefix: /, cache_control: max-age=5 }]";
    let (mut cluster, s3) = start_with_bucket(Cluster::of(2).proxy_yaml(rule)).await;
    let stored = [
        ("cache-control", "public, max-age=600, immutable"),
        ("content-disposition", "inline; filename=\"a.png\""),
        ("content-encoding", "gzip"),
        ("content-language", "fr"),
        ("content-type", "application/octet-stream"),
    ];
    let put = s3
        .put("/media/a.png", "meow")
        .header("x-amz-meta-by", "ann");
    let put = stored.iter().fold(put, |put, it| put.header(it.0, it.1));
    put.header("x-amz-acl", "public-read").expect(200).await;
    let anyone = stranger(&cluster, 0);

    for cache in ["MISS", "HIT"] {
        let reply = anyone.get("media/a.png").expect(200).await;
        assert_eq!(reply.body, b"meow");
        assert_eq!(reply.header("x-cache"), Some(cache));
        assert_eq!(reply.header("etag"), Some(&*etag_of("meow")));
        assert_eq!(reply.header("x-amz-meta-by"), None);
        for (name, value) in stored {
            assert_eq!(reply.header(name), Some(value));
        }
    }
    let again = anyone
        .get("media/a.png")
        .header("if-none-match", &etag_of("meow"));
    again.expect(304).await;

    let page = s3
        .put("/media/b.png", "<script/>")
        .header("content-type", "text/html");
    page.header("x-amz-acl", "public-read").expect(200).await;
    let reply = anyone.get("media/b.png").expect(200).await;
    assert_eq!(reply.header("content-security-policy"), Some("sandbox"));
    assert_eq!(reply.header("cache-control"), Some("max-age=5"));

    // A reload can still make all of it private.
    cluster.set_proxy_yaml("proxy0", "paths: [{ prefix: /media/, private: true }]");
    cluster.process("proxy0").signal(Signal::HUP);
    wait_until("the rule is in force", async || {
        anyone.get("media/a.png").send().await.status == 401
    })
    .await;
    let reply = cluster.proxy(0).get("media/a.png").expect(200).await;
    assert_eq!(reply.header("cache-control"), Some("private"));
}

#[tokio::test]
async fn a_private_object_gives_a_stranger_the_reply_of_a_missing_one() {
    let settings = "read_token: reader\nsigning_keys: [signer]\n\
                    paths: [{ prefix: /, cache_control: public, headers: { X-Accel-Expires: 60 } }]";
    let (cluster, s3) = start_with_bucket(Cluster::of(2).proxy_yaml(settings)).await;
    let put = s3.put("/media/a", "meow").header("cache-control", "public");
    put.expect(200).await;
    let (anyone, etag) = (stranger(&cluster, 0), etag_of("meow"));

    let signed = cluster.run(&["sign", "GET", "/media/a"]).await.success();
    let bearer = |token| anyone.clone().with_token(token).get("media/a");
    let allowed = [
        bearer(UPLOAD_TOKEN),
        bearer("reader"),
        bearer(S3_MAIN.1),
        as_basic(anyone.get("media/a"), S3_MAIN),
        anyone.request(Method::GET, signed.trim()),
    ];
    let mut date = String::new();
    for request in allowed {
        let reply = request.expect(200).await;
        assert_eq!(reply.body, b"meow");
        assert_eq!(reply.header("cache-control"), Some("private"));
        assert_eq!(reply.header("x-accel-expires"), None);
        date = reply.header("last-modified").unwrap().to_owned();
    }

    // The object is in the cache by now.
    let missing = anyone.get("media/none").expect(401).await;
    for (name, value) in [
        ("accept", "*/*"),
        ("range", "bytes=0-1"),
        ("range", "bytes=99-"),
        ("if-none-match", &etag),
        ("if-none-match", "*"),
        ("if-modified-since", &date),
        ("if-match", "\"other\""),
        ("if-unmodified-since", "Thu, 01 Jan 1970 00:00:00 GMT"),
    ] {
        for request in [anyone.get("media/a"), anyone.head("media/a")] {
            let reply = request.header(name, value).expect(401).await;
            assert!(reply.body.is_empty() || reply.body == missing.body);
            assert_eq!(reply.header("x-cache"), missing.header("x-cache"));
            assert_eq!(reply.header("etag").or(reply.header("content-range")), None);
        }
    }
    for path in ["//media//a", "/x/../media/a", "/%6Dedia/a"] {
        anyone.request(Method::GET, path).expect(401).await;
    }
    as_basic(anyone.get("media/a"), (S3_MAIN.0, "wrong"))
        .expect(401)
        .await;
    as_basic(anyone.get("media/a"), S3_OTHER).expect(403).await;
    bearer(S3_MAIN.1).expect(200).await;
    cluster.proxy(0).get("media/none").expect(404).await;
}

#[tokio::test]
async fn every_proxy_stops_serving_an_object_that_is_made_private_and_none_polls_for_it() {
    let (mut cluster, s3) = start_with_bucket(Cluster::of(2).proxies(3)).await;
    cluster.set_proxy_yaml("proxy2", "s3: null");
    cluster.restart("proxy2").await;
    put_public(&s3, "/media/a", "meow").await;
    cluster.put("plain", "purr").await;
    let [near, far, without_s3] = [0, 1, 2].map(|index| stranger(&cluster, index));

    without_s3.get("media/a").expect(401).await;
    without_s3.get("plain").expect(200).await;
    cluster.proxy(2).get("media/a").expect(200).await;
    let node_reads = async || {
        let (a, b) = (cluster.metrics("a").await, cluster.metrics("b").await);
        a.total("thumbring_node_reads_total") + b.total("thumbring_node_reads_total")
    };
    eventually("cached reads ask no node", async || {
        let before = node_reads().await;
        throughout(std::time::Duration::from_millis(600), async || {
            near.get("media/a").expect(200).await;
            far.get("media/a").expect(200).await;
            cluster.s3(1).get("/media/a").expect(200).await;
        })
        .await;
        let reads = node_reads().await - before;
        (reads == 0).then_some(()).ok_or(reads)
    })
    .await;

    set_acl(&s3, "/media/a", "private").await;
    near.get("media/a").expect(401).await;
    wait_until("the other proxy follows", async || {
        far.get("media/a").send().await.status == 401
    })
    .await;

    cluster.proxy(2).put("media/b", "hiss").expect(201).await;
    for proxy in [&near, &far, &without_s3] {
        proxy.get("media/b").expect(401).await;
    }
    assert_eq!(s3.get("/media/b").expect(200).await.body, b"hiss");
}

#[tokio::test]
async fn anonymous_uploads_reach_no_bucket() {
    let builder = Cluster::of(2).uploads("token: null\nanonymous: true");
    let (cluster, s3) = start_with_bucket(builder.s3("buckets: { open: { public: true } }")).await;
    s3.put("/media/a", "meow").expect(200).await;
    let anyone = stranger(&cluster, 0);
    let form = "--b\r\nContent-Disposition: form-data; name=f; filename=a\r\n\r\nhiss\r\n--b--\r\n";
    let post = |folder: &str| {
        let post = anyone.request(Method::POST, folder).body(form);
        post.header("content-type", "multipart/form-data; boundary=b")
    };

    for bucket in ["media", "open"] {
        let key = format!("{bucket}/a");
        anyone.put(&key, "hiss").expect(401).await;
        anyone
            .put(&key, "hiss")
            .header("if-none-match", "*")
            .expect(401)
            .await;
        anyone.delete(&key).expect(401).await;
        post(&format!("/{bucket}/")).expect(401).await;
        as_basic(anyone.put(&key, "hiss"), S3_OTHER)
            .expect(403)
            .await;
    }
    assert_eq!(s3.get("/media/a").expect(200).await.body, b"meow");
    post("/outside/").expect(201).await;
    as_basic(anyone.delete("outside/a"), S3_OTHER)
        .expect(204)
        .await;
    as_basic(anyone.delete("media/a"), S3_MAIN)
        .expect(204)
        .await;
}

#[tokio::test]
async fn an_owner_writes_on_the_public_listener_with_the_s3_etag_as_its_condition() {
    let (cluster, s3) = with_bucket().await;
    put_public(&s3, "/media/a", "meow").await;
    let owner = stranger(&cluster, 0).with_token(S3_MAIN.1);
    let replace = |etag| {
        owner
            .put("media/a", "purr")
            .header("if-match", &etag_of(etag))
    };

    replace("other").expect(412).await;
    replace("meow").expect(204).await;

    // The ACL went with the old object.
    stranger(&cluster, 0).get("media/a").expect(401).await;
    assert_eq!(s3.get("/media/a").expect(200).await.body, b"purr");
    owner.put("outside", "purr").expect(403).await;
}

#[tokio::test]
async fn credentials_need_no_s3_and_change_with_a_reload() {
    let credential = |secret: &str, rights: &str| {
        format!("credentials: [{{ id: app, secret: {secret}, allow: {{ /own/: [{rights}] }} }}]")
    };
    let builder = Cluster::of(2).proxy_yaml("paths: [{ prefix: /own/, private: true }]");
    let mut cluster = builder
        .proxy_yaml(&credential("first", "write"))
        .start()
        .await;
    let [first, second] = ["first", "second"].map(|it| stranger(&cluster, 0).with_token(it));

    first.put("own/a", "meow").expect(201).await;
    for denied in [
        first.get("own/a"),
        first.delete("own/a"),
        first.put("a", "meow"),
    ] {
        denied.send().await.assert_refusal(403);
    }
    second.get("own/a").expect(401).await;

    cluster.set_proxy_yaml("proxy0", &credential("second", "read, delete"));
    cluster.process("proxy0").signal(Signal::HUP);
    wait_until("the new secret reads", async || {
        second.get("own/a").send().await.status == 200
    })
    .await;
    first.put("own/a", "purr").expect(401).await;
    second.put("own/a", "purr").expect(403).await;
    second.delete("own/a").expect(204).await;
}
