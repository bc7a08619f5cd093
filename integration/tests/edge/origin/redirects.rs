//! An origin's redirect reaches no more than a request for its target would.

use std::fs;

use rustix::process::Signal;
use thumbring_integration::{Client, UPLOAD_TOKEN, wait_until};

use super::{assert_nothing_stored, in_front_of};
use crate::mock::Origin;
use crate::proxy::Proxy;

const PRIVATE: &str = "paths: [{ prefix: /private/, private: true }]";

#[tokio::test]
async fn a_public_key_is_not_redirected_into_a_private_prefix() {
    let origin = Origin::start().await;
    origin.file("/base/private/pay.pdf", &[], "secret");
    origin.redirect("/base/private/alias", "/base/private/pay.pdf");
    let ways = [
        ("direct", "/base/private/pay.pdf"),
        ("relative", "private/pay.pdf"),
        ("disguised", "/base/x/..%2f%70rivate//pay.pdf?a"),
        ("in-two-steps", "/base/direct"),
    ];
    for (key, location) in ways {
        origin.redirect(&format!("/base/{key}"), location);
    }
    let settings = format!("{}/base\n{PRIVATE}", origin.setting());
    let cluster = in_front_of(&origin).proxy_yaml(&settings).start().await;
    let cache = Proxy::start(&format!("{settings}\nread_token: {UPLOAD_TOKEN}")).await;

    for proxy in [cluster.proxy(0), &cache.client] {
        for (key, _) in ways {
            let reply = Client::new(proxy.address()).get(key).send().await;
            reply.assert_refusal(403);
            assert!(reply.text().contains("private"), "{reply:?}");
        }
    }
    assert!(origin.requests("/base/private/pay.pdf").is_empty());

    for proxy in [cluster.proxy(0), &cache.client] {
        let reply = proxy.get("private/alias").expect(200).await;
        assert_eq!(reply.body, b"secret");
    }
    assert_nothing_stored(&cluster).await;
}

#[tokio::test]
async fn a_reload_during_the_fetch_does_not_let_a_stranger_through_a_redirect() {
    let origin = Origin::start().await;
    origin.file("/private/pay.pdf", &[], "secret");
    origin.redirect("/open/alias", "/private/pay.pdf");
    let mut cluster = in_front_of(&origin).proxy_yaml(PRIVATE).start().await;
    origin.hold(true);
    let stranger = Client::new(cluster.address("proxy0"));
    let read = tokio::spawn(stranger.get("open/alias").send());
    let is_asked = async || !origin.requests("/open/alias").is_empty();
    wait_until("the origin is asked", is_asked).await;

    let path = cluster.folder_of("proxy0").join("proxy.yaml");
    let config = fs::read_to_string(&path).unwrap();
    let both = "paths: [{ prefix: /open/, private: true }, ";
    fs::write(&path, config.replace("paths: [", both)).unwrap();
    cluster.process("proxy0").signal(Signal::HUP);
    cluster.process("proxy0").wait_for_log("reloaded").await;
    origin.hold(false);

    read.await.unwrap().assert_refusal(401);
}

#[tokio::test]
async fn a_redirect_shows_uploads_and_deletes_of_its_target() {
    let origin = Origin::start().await;
    origin.file("/target", &[], "old");
    origin.redirect("/alias", "/target");
    let builder = in_front_of(&origin).proxy_yaml("cache: { memory: 0 }");
    let cluster = builder.start().await;
    assert_eq!(cluster.get("alias").await, b"old");

    cluster.put("target", "new").await;
    assert_eq!(cluster.get("alias").await, b"new");

    cluster.delete("target").await;
    cluster.assert_missing("alias").await;
}

#[tokio::test]
async fn a_redirect_that_keeps_to_its_key_gives_that_key_s_file() {
    let mut origin = Origin::start().await;
    origin.redirect("/file", "/file?signature=1");
    origin.file("/file?signature=1", &[], "old");
    origin.redirect("/ping", "/pong");
    origin.redirect("/pong", "/ping");
    let builder = in_front_of(&origin).proxy_yaml("cache: { memory: 0 }");
    let cluster = builder.start().await;

    cluster.proxy(0).get("ping").expect(502).await;
    assert_eq!(cluster.get("file").await, b"old");

    origin.stop().await;
    assert_eq!(cluster.get("file").await, b"old");
}
