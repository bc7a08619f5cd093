//! URLs that stand in for a token, made by `thumbring sign` or by the published recipe.

use std::fs;
use std::time::{SystemTime, UNIX_EPOCH};

use http::Method;
use rustix::process::Signal;
use thumbring_integration::{Cluster, wait_until};

use crate::support::{FORM_TYPE, form, run, small_cluster, visitor};

const KEY: &str = "example-key";

async fn start() -> Cluster {
    let yaml = format!("signing_keys: [{KEY}]\npaths: [{{ prefix: /private/, private: true }}]");
    small_cluster(&yaml).start().await
}

async fn sign(cluster: &Cluster, args: &[&str]) -> String {
    cluster
        .run(&[&["sign"], args].concat())
        .await
        .success()
        .trim()
        .to_owned()
}

/// The recipe, as another back end would follow it.
fn signature(key: &str, method: &str, path: &str, query: &str, expires: u64) -> String {
    let message = format!("{method}\n{path}\n{query}\n{expires}");
    let output = run(
        "openssl",
        &["dgst", "-sha256", "-r", "-hmac", key],
        message.as_bytes(),
    );
    String::from_utf8(output).unwrap()[..64].to_owned()
}

fn expiry(url: &str) -> u64 {
    let (_, rest) = url.split_once("expires=").unwrap();
    rest.split('&').next().unwrap().parse().unwrap()
}

fn now() -> u64 {
    SystemTime::now()
        .duration_since(UNIX_EPOCH)
        .unwrap()
        .as_secs()
}

#[tokio::test]
async fn the_test_vector_holds_for_openssl_the_command_and_the_proxy() {
    const VECTOR: &str = "e03e0fa2eceef97deafa7fcb61629c77147e3159a592673f6987f2f1596afc78";
    let path = "/albums/my cat.jpg";
    assert_eq!(signature(KEY, "PUT", path, "", 1_900_000_000), VECTOR);

    // The proxy's clock is set to a day before the vector expires, so that this test never does.
    let offset = format!("{:+}", 1_900_000_000 - 86_400 - now() as i64);
    let builder = small_cluster(&format!("signing_keys: [{KEY}]"));
    let cluster = builder
        .clock("proxy0", &offset)
        .clock("a", &offset)
        .start()
        .await;
    let url = format!("/albums/my%20cat.jpg?expires=1900000000&signature={VECTOR}");
    visitor(&cluster)
        .request(Method::PUT, &url)
        .body("cat")
        .expect(201)
        .await;

    let before = now();
    let url = sign(&cluster, &["PUT", path]).await;
    let expires = expiry(&url);
    assert!((before..=now() + 1).contains(&(expires - 15 * 60)), "{url}");
    let expected = signature(KEY, "PUT", path, "", expires);
    assert_eq!(
        url,
        format!("/albums/my%20cat.jpg?expires={expires}&signature={expected}")
    );
}

#[tokio::test]
async fn a_visitor_uploads_reads_and_deletes_by_signed_urls() {
    let cluster = start().await;
    let visitor = visitor(&cluster);
    let path = "/private/my cat.jpg";

    let url = sign(&cluster, &["PUT", path]).await;
    visitor
        .request(Method::PUT, &url)
        .body("cat")
        .expect(201)
        .await;

    let url = sign(&cluster, &["GET", &format!("{path}?v=2")]).await;
    assert_eq!(
        visitor.request(Method::GET, &url).expect(200).await.body,
        b"cat"
    );
    visitor.request(Method::HEAD, &url).expect(200).await;
    let respelled = url.replace("/private/", "//%70rivate/./");
    visitor.request(Method::GET, &respelled).expect(200).await;
    visitor.get(&path[1..]).send().await.assert_refusal(401);

    let url = sign(&cluster, &["DELETE", path]).await;
    visitor.request(Method::DELETE, &url).expect(204).await;

    let url = sign(&cluster, &["POST", "/album/"]).await;
    let post = |url: &str| {
        let request = visitor
            .request(Method::POST, url)
            .header("content-type", FORM_TYPE);
        request.body(form(&[("../dog.jpg", "dog")]))
    };
    post(&url).expect(201).await;
    assert_eq!(cluster.get("album/dog.jpg").await, b"dog");
    post(&url.replace("/album/", "/album/below/"))
        .expect(403)
        .await;
}

#[tokio::test]
async fn a_changed_url_is_refused() {
    let cluster = start().await;
    let visitor = visitor(&cluster);
    cluster.put("private/a.jpg", "kept").await;
    let url = sign(&cluster, &["GET", "/private/a.jpg?v=1"]).await;
    visitor.request(Method::GET, &url).expect(200).await;
    let (expires, cut) = (expiry(&url), &url[..url.len() - 1]);

    for changed in [
        url.replace("a.jpg", "b.jpg"),
        url.replace("a.jpg", "A.jpg"),
        url.replace("v=1", "v=2"),
        url.replace("v=1&", ""),
        url.replace(&format!("={expires}&"), &format!("={}&", expires + 1)),
        url.replace(&format!("expires={expires}&"), ""),
        format!("{url}&more=1"),
        format!("{url}&expires=9999999999"),
        format!("{url}&signature=0"),
        format!("{cut}{}", if url.ends_with('0') { 1 } else { 0 }),
        cut.to_owned(),
        url[..url.len() - 64].to_owned(),
    ] {
        let reply = visitor.request(Method::GET, &changed).send().await;
        assert_eq!(reply.status, 403, "{changed}");
        reply.assert_refusal(403);
    }
    for method in [Method::PUT, Method::DELETE] {
        visitor
            .request(method, &url)
            .send()
            .await
            .assert_refusal(403);
    }
    assert_eq!(cluster.get("private/a.jpg").await, b"kept");
}

#[tokio::test]
async fn a_url_stops_working_when_it_expires() {
    let cluster = start().await;
    cluster.put("private/a.jpg", "cached").await;
    cluster.get("private/a.jpg").await;
    let url = sign(&cluster, &["GET", "/private/a.jpg", "--expires", "1s"]).await;

    wait_until("the URL's time has come", async || now() >= expiry(&url)).await;

    let reply = visitor(&cluster).request(Method::GET, &url).send().await;
    reply.assert_refusal(403);
    assert!(reply.text().contains("expired"), "{reply:?}");
}

#[tokio::test]
async fn keys_rotate_without_a_restart() {
    let mut cluster = start().await;
    let visitor = visitor(&cluster);
    let status = async |url: &str| visitor.request(Method::GET, url).send().await.status;
    let config = cluster.folder_of("proxy0").join("proxy.yaml");
    let original = fs::read_to_string(&config).unwrap();
    cluster.put("private/a.jpg", "a").await;
    let old = sign(&cluster, &["GET", "/private/a.jpg"]).await;

    fs::write(&config, original.replace(KEY, &format!("next-key, {KEY}"))).unwrap();
    let new = sign(&cluster, &["GET", "/private/a.jpg"]).await;
    assert!(new.ends_with(&signature(
        "next-key",
        "GET",
        "/private/a.jpg",
        "",
        expiry(&new)
    )));
    assert_eq!(status(&new).await, 403);
    cluster.process("proxy0").signal(Signal::HUP);
    wait_until("the new key is accepted", async || {
        status(&new).await == 200
    })
    .await;
    assert_eq!(status(&old).await, 200);

    fs::write(&config, original.replace(KEY, "next-key")).unwrap();
    cluster.process("proxy0").signal(Signal::HUP);
    wait_until("the old key is refused", async || status(&old).await == 403).await;
    assert_eq!(status(&new).await, 200);
}
