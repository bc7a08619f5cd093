//! What a browser needs in order to read and upload from another origin.

use http::Method;
use thumbring_integration::{Client, Reply};

use crate::support::{small_cluster, visitor};

const APP: &str = "https://app.example";
const ALLOW_ORIGIN: &str = "access-control-allow-origin";

async fn preflight(client: &Client, origin: &str) -> Reply {
    let request = client
        .request(Method::OPTIONS, "/a.jpg")
        .header("origin", origin);
    let request = request.header("access-control-request-method", "PUT");
    request
        .header(
            "access-control-request-headers",
            "authorization,content-md5",
        )
        .send()
        .await
}

#[track_caller]
fn assert_lists(reply: &Reply, name: &str, wanted: &str) {
    let mut items = reply.header(name).unwrap_or_default().split(',');
    let found = items.any(|item| item.trim().eq_ignore_ascii_case(wanted));
    assert!(found, "no {wanted} in {name} of {reply:?}");
}

#[tokio::test]
async fn a_listed_origin_may_upload_and_read_replies_and_refusals() {
    let yaml = format!(
        "cors: {{ origins: ['{APP}'], max_age: 10m }}
        paths: [{{ prefix: /, headers: {{ Vary: Cookie }} }}]"
    );
    let cluster = small_cluster(&yaml).start().await;
    let visitor = visitor(&cluster);

    let allowed = preflight(&visitor, APP).await;
    assert_eq!(
        (allowed.status, allowed.header(ALLOW_ORIGIN)),
        (204, Some(APP))
    );
    assert_eq!(allowed.header("access-control-max-age"), Some("600"));
    assert_lists(&allowed, "access-control-allow-methods", "PUT");
    assert_lists(&allowed, "access-control-allow-headers", "authorization");
    assert_lists(&allowed, "access-control-allow-headers", "content-md5");

    for (request, status) in [
        (visitor.get("a.jpg"), 404),
        (visitor.put("a.jpg", "a"), 401),
        (cluster.proxy(0).put("a.jpg", "a"), 201),
        (visitor.get("a.jpg"), 200),
        (visitor.get("a.jpg").header("if-none-match", "*"), 304),
        (visitor.request(Method::GET, "/%00"), 400),
    ] {
        let reply = request.header("origin", APP).expect(status).await;
        assert_eq!(reply.header(ALLOW_ORIGIN), Some(APP), "{reply:?}");
        assert_eq!(reply.header("access-control-allow-credentials"), None);
        assert_lists(&reply, "access-control-expose-headers", "etag");
    }

    for other in [
        "http://app.example",
        "https://app.example.test",
        "https://app.example:8",
        "null",
    ] {
        assert_eq!(preflight(&visitor, other).await.header(ALLOW_ORIGIN), None);
        let reply = visitor
            .get("a.jpg")
            .header("origin", other)
            .expect(200)
            .await;
        assert_eq!(reply.header(ALLOW_ORIGIN), None, "{other}");
    }
    // Also with no Origin, or a shared cache would give this reply to the listed one.
    let plain = visitor.get("a.jpg").expect(200).await;
    let varies: Vec<_> = plain.headers.get_all("vary").iter().collect();
    assert_eq!(varies, ["Cookie, Origin"]);
}

#[tokio::test]
async fn a_star_gives_everyone_the_same_reply() {
    let cluster = small_cluster("cors: { origins: ['*'] }").start().await;
    cluster.put("a.jpg", "a").await;

    let reply = visitor(&cluster).get("a.jpg").expect(200).await;

    assert_eq!(
        (reply.header(ALLOW_ORIGIN), reply.header("vary")),
        (Some("*"), None)
    );
    assert_eq!(
        preflight(&visitor(&cluster), APP)
            .await
            .header(ALLOW_ORIGIN),
        Some("*")
    );
}

#[tokio::test]
async fn no_origin_is_allowed_by_default() {
    let cluster = small_cluster("").start().await;

    let reply = preflight(&visitor(&cluster), APP).await;

    assert_eq!((reply.status, reply.header(ALLOW_ORIGIN)), (405, None));
}
