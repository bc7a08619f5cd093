//! Variants and cards of objects in buckets.

use thumbring_integration::{S3_MAIN, S3Client, wait_until};

use super::cards::store;
use super::*;

const SMALL: &str = "/media/a?w=30";

async fn with_bucket(settings: &str) -> (Cluster, S3Client) {
    let builder = rendering(settings).proxy_yaml("signing_keys: [signer]");
    let cluster = builder.s3("").start().await;
    let s3 = cluster.s3(0).clone();
    s3.create_bucket("media").await;
    (cluster, s3)
}

async fn upload(s3: &S3Client, path: &str, body: &[u8], acl: &str) {
    let put = s3.put(path, body).header("x-amz-acl", acl);
    put.expect(200).await;
}

async fn set_acl(s3: &S3Client, path: &str, acl: &str) {
    upload(s3, &format!("{path}?acl"), b"", acl).await;
}

/// Asserts that the owner gets it, and that nothing lets a shared cache keep it.
async fn as_owner(cluster: &Cluster, target: &str) -> Reply {
    let request = ask(cluster.proxy(0), target);
    let request = request.header("authorization", &format!("Bearer {}", S3_MAIN.1));
    let reply = request.expect(200).await;
    assert_eq!(reply.header("cache-control"), Some("private"));
    reply
}

#[tokio::test]
async fn a_variant_follows_its_objects_bytes_headers_and_acl() {
    let (mut cluster, s3) = with_bucket("any_size: true").await;
    for (colour, control) in [(RED, "max-age=1"), (BLUE, "max-age=2"), (BLUE, "max-age=3")] {
        let put = s3
            .put("/media/a", picture(colour))
            .header("cache-control", control);
        let put = put.header("content-disposition", "attachment; filename=a.png");
        put.header("x-amz-acl", "public-read").expect(200).await;
        for cache in ["MISS", "HIT"] {
            let reply = ask(cluster.proxy(0), SMALL).expect(200).await;
            assert_eq!(seen(&reply), (30, 20, colour));
            assert_eq!(reply.header("x-cache"), Some(cache));
            assert_eq!(reply.header("cache-control"), Some(control));
            assert_eq!(reply.header("content-disposition"), None);
        }
    }

    set_acl(&s3, "/media/a", "private").await;
    ask(cluster.proxy(0), SMALL).expect(401).await;
    let reply = as_owner(&cluster, SMALL).await;
    let etag = reply.header("etag").unwrap();
    assert_eq!(
        as_owner(&cluster, SMALL).await.header("x-cache"),
        Some("HIT")
    );
    // The owner's variant is in memory now, and after a restart on the disk alone.
    wait_until("it is on the disk", async || {
        stored(&cluster, "proxy0").len() == 1
    })
    .await;
    for _ in 0..2 {
        ask(cluster.proxy(0), SMALL).expect(401).await;
        ask(cluster.proxy(0), SMALL)
            .header("if-none-match", etag)
            .expect(401)
            .await;
        cluster.restart("proxy0").await;
    }
    ask(cluster.proxy(0), "/media/a?w=31").expect(401).await;
    assert_eq!(
        as_owner(&cluster, SMALL).await.header("x-cache"),
        Some("HIT")
    );
    assert_eq!(renders(&cluster, "proxy0").await, 0);

    // Not even the refusal says what a private object is.
    upload(&s3, "/media/text", b"no picture", "private").await;
    ask(cluster.proxy(0), "/media/text?w=30").expect(401).await;
    set_acl(&s3, "/media/a", "public-read").await;
    assert_eq!(
        seen(&ask(cluster.proxy(0), SMALL).expect(200).await).2,
        BLUE
    );
}

#[tokio::test]
async fn a_url_that_was_signed_to_allow_a_size_stops_when_its_object_is_made_private() {
    let (cluster, s3) = with_bucket(THUMB).await;
    upload(&s3, "/media/a", &picture(RED), "public-read").await;
    let sign = async |target: &str| {
        let url = cluster.run(&["sign", "GET", target]).await.success();
        url.trim().to_owned()
    };
    let (proxy, published) = (cluster.proxy(0), sign(SMALL).await);
    ask(proxy, &published).expect(200).await;

    set_acl(&s3, "/media/a", "private").await;

    ask(proxy, &published).expect(401).await;
    as_owner(&cluster, &published).await;
    let revealing = sign(&format!("{SMALL}&reveal=/media/a")).await;
    let reply = ask(proxy, &revealing).expect(200).await;
    assert_eq!(reply.header("cache-control"), Some("private"));
}

#[tokio::test]
async fn only_a_public_object_is_rendered_ahead() {
    let (cluster, s3) = with_bucket("presets: { thumb: { w: 30, eager: true } }").await;
    upload(&s3, "/media/hidden", &picture(RED), "private").await;
    upload(&s3, "/media/shown", &picture(BLUE), "public-read").await;
    wait_until("one is rendered", async || {
        renders(&cluster, "proxy0").await > 0
    })
    .await;

    ask(cluster.proxy(0), "/media/hidden?preset=thumb")
        .expect(401)
        .await;
    let shown = cache_result(cluster.proxy(0), "/media/shown?preset=thumb").await;
    assert_eq!((&*shown, renders(&cluster, "proxy0").await), ("HIT", 1));
}

#[tokio::test]
async fn a_card_needs_the_right_to_each_picture_and_font_in_a_bucket() {
    let (cluster, s3) = with_bucket("any_size: true").await;
    let template = "canvas: { width: 60, height: 40 }\nlayers:\n  - { picture: requested }\n  \
                    - { picture: /media/logo, box: [0, 0, 20, 20] }\n  \
                    - { text: Sale, font: /media/font, box: [0, 20, 60, 20] }";
    store(&cluster, template).await;
    let files = [
        ("/media/a", picture(RED)),
        ("/media/logo", picture(BLUE)),
        ("/media/font", dejavu::sans::regular().to_vec()),
    ];
    for (path, bytes) in &files {
        upload(&s3, path, bytes, "public-read").await;
    }
    let (proxy, card) = (cluster.proxy(0), "/media/a?template=card");
    let signed = async |target: &str| {
        let url = cluster.run(&["sign", "GET", target]).await.success();
        ask(proxy, url.trim()).send().await.status
    };

    for (path, _) in &files {
        ask(proxy, card).expect(200).await;
        set_acl(&s3, path, "private").await;
        ask(proxy, card).expect(401).await;
        as_owner(&cluster, card).await;
        let revealing = format!("{card}&reveal={path}");
        ask(proxy, &revealing).expect(401).await;
        assert_eq!(signed(&revealing).await, 200);
        assert_eq!(signed(card).await, 401, "{path}");
        set_acl(&s3, path, "public-read").await;
    }
}
