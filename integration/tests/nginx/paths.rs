//! Rules by path prefix: headers, `Cache-Control`, privacy and the placeholder.

use std::fs;

use http::Method;
use thumbring_integration::{ADMIN_TOKEN, Cluster, Reply};

use crate::support::{small_cluster, visitor};

const YEAR: &str = "public, max-age=31536000, s-maxage=31536000";

async fn start() -> Cluster {
    let rules = [
        &format!("{{ prefix: /, cache_control: '{YEAR}', headers: {{ X-Site: all }} }}"),
        "{ prefix: /avatars/, headers: { X-Kind: face }, placeholder: ../nobody.png }",
        "{ prefix: /avatars/new/, cache_control: no-cache, headers: { X-Site: '', X-Kind: new } }",
        "{ prefix: /private/, private: true, placeholder: ../nobody.png }",
        "{ prefix: /private/logos/, headers: { X-Kind: logo } }",
        "{ prefix: /private/open/, private: false }",
    ];
    let yaml = format!("read_token: reader\npaths: [{}]", rules.join(", "));
    let mut cluster = small_cluster(&yaml).prepare();
    fs::write(cluster.folder().join("nobody.png"), "a silhouette").unwrap();
    cluster.start().await;
    cluster
}

fn ruled(reply: &Reply) -> [Option<&str>; 3] {
    ["cache-control", "x-site", "x-kind"].map(|name| reply.header(name))
}

#[tokio::test]
async fn a_file_gets_the_headers_of_its_prefixes_and_an_error_does_not() {
    let cluster = start().await;
    for (key, expected) in [
        ("a.jpg", [Some(YEAR), Some("all"), None]),
        ("avatars.jpg", [Some(YEAR), Some("all"), None]),
        ("avatars/a.jpg", [Some(YEAR), Some("all"), Some("face")]),
        ("avatars/new/a.jpg", [Some("no-cache"), None, Some("new")]),
        (
            "private/logos/a.jpg",
            [Some("private"), Some("all"), Some("logo")],
        ),
    ] {
        let get = || cluster.proxy(0).get(key);
        let missing = get().expect(404).await;
        cluster.put(key, "picture").await;
        for reply in [
            get().expect(200).await,
            get().expect(200).await,
            cluster.proxy(0).head(key).expect(200).await,
            get().header("range", "bytes=0-1").expect(206).await,
            get().header("if-none-match", "*").expect(304).await,
        ] {
            assert_eq!(ruled(&reply), expected, "{key}");
        }
        for reply in [
            missing,
            get().header("range", "bytes=99-").expect(416).await,
            get().header("if-match", "\"other\"").expect(412).await,
        ] {
            assert_eq!(ruled(&reply), [Some("no-store"), None, None], "{key}");
        }
    }
}

#[tokio::test]
async fn no_cache_is_told_to_keep_a_file_past_its_expiry() {
    let cluster = start().await;
    let cache_control = async |key, lifetime| {
        let upload = cluster.proxy(0).put(key, "story");
        upload
            .header("thumbring-expires-in", lifetime)
            .expect(201)
            .await;
        let reply = cluster.proxy(0).get(key).expect(200).await;
        reply.header("cache-control").unwrap().to_owned()
    };

    let capped = cache_control("story.jpg", "10m").await;
    let seconds: u64 = capped.rsplit('=').next().unwrap().parse().unwrap();
    assert!((540..=600).contains(&seconds), "{capped}");
    assert_eq!(
        capped,
        format!("public, max-age={seconds}, s-maxage={seconds}")
    );
    assert_eq!(cache_control("lasting.jpg", "400d").await, YEAR);
    assert_eq!(
        cache_control("private/story.jpg", "10m").await,
        "private, max-age=0"
    );
}

#[tokio::test]
async fn a_private_file_needs_a_token_under_every_spelling() {
    let cluster = start().await;
    let (stranger, reader) = (visitor(&cluster), visitor(&cluster).with_token("reader"));
    for key in ["private/a.jpg", "private/logos/a.jpg", "private/open/a.jpg"] {
        cluster.put(key, "secret").await;
    }

    for target in [
        "/private/a.jpg",
        "//private//a.jpg",
        "/./private/a.jpg",
        "/%70rivate/a.jpg",
        "/private%2Fa.jpg",
        "/avatars/../private/a.jpg",
        "/private/open/%2e%2e/a.jpg",
        "/private/open%2F..%2Fa.jpg",
        "/private/a.jpg?/../open/a.jpg",
        "/private/logos/a.jpg",
    ] {
        // First, so that the refusals are of a file in the cache.
        assert_eq!(
            reader.request(Method::GET, target).expect(200).await.body,
            b"secret"
        );
        stranger
            .request(Method::GET, target)
            .expect(401)
            .await
            .assert_refusal(401);
        let probe = stranger
            .request(Method::HEAD, target)
            .header("if-none-match", "*");
        assert_eq!(probe.expect(401).await.header("etag"), None);
    }
    stranger.get("PRIVATE/a.jpg").expect(404).await;
    stranger
        .get("private/nothing.jpg")
        .send()
        .await
        .assert_refusal(401);
    stranger.get("private/open/a.jpg").expect(200).await;
    for token in ["readers", ADMIN_TOKEN] {
        visitor(&cluster)
            .with_token(token)
            .get("private/a.jpg")
            .expect(401)
            .await;
    }
    reader.put("private/a.jpg", "no").expect(401).await;
    reader.delete("private/a.jpg").expect(401).await;
}

#[tokio::test]
async fn the_placeholder_is_the_body_of_a_404_until_there_is_a_file() {
    let cluster = start().await;
    let visitor = visitor(&cluster);

    for key in ["avatars/a.jpg", "avatars/new/a.jpg"] {
        let reply = visitor
            .get(key)
            .header("range", "bytes=0-1")
            .expect(404)
            .await;
        assert_eq!(reply.text(), "a silhouette");
        assert_eq!(reply.header("content-type"), Some("image/png"));
        assert_eq!(reply.header("cache-control"), Some("no-store"));
    }
    visitor
        .get("elsewhere.jpg")
        .send()
        .await
        .assert_refusal(404);
    cluster
        .proxy(0)
        .delete("avatars/a.jpg")
        .send()
        .await
        .assert_refusal(404);

    cluster.put("avatars/a.jpg", "a face").await;
    assert_eq!(
        visitor.get("avatars/a.jpg").expect(200).await.text(),
        "a face"
    );
}

#[tokio::test]
async fn no_cdn_is_told_to_keep_a_file_that_is_private_or_will_expire() {
    let headers = [
        ("cdn-cache-control", "max-age=86400"),
        ("surrogate-control", "max-age=86400"),
        ("expires", "Thu, 31 Dec 2037 23:55:55 GMT"),
        ("x-accel-expires", "86400"),
    ];
    let list = headers.map(|(name, value)| format!("{name}: '{value}'"));
    let yaml = format!(
        "paths: [{{ prefix: /, headers: {{ {} }} }}, {{ prefix: /private/, private: true }}]",
        list.join(", ")
    );
    let cluster = small_cluster(&yaml).start().await;

    cluster.put("a.jpg", "picture").await;
    cluster.put("private/a.jpg", "picture").await;
    let story = cluster.proxy(0).put("story.jpg", "picture");
    story.header("thumbring-expires-in", "1h").expect(201).await;

    for (key, is_kept) in [
        ("a.jpg", true),
        ("private/a.jpg", false),
        ("story.jpg", false),
    ] {
        let reply = cluster.proxy(0).get(key).expect(200).await;
        for (name, value) in headers {
            assert_eq!(reply.header(name), is_kept.then_some(value), "{key}");
        }
    }
}
