use std::sync::Arc;
use std::time::Duration;

use http::HeaderMap;
use thumbring_objects::{Conditions, Error, OriginError, Rule};
use tokio::time::{Instant, sleep};

use crate::support::{headers, key, objects, read, settings};

const FOR_A_MINUTE: [(&str, &str); 2] = [("cache-control", "max-age=60"), ("etag", "\"1\"")];

#[tokio::test(start_paused = true)]
async fn concurrent_misses_share_one_fetch_whose_object_is_then_cached() {
    let (objects, origin) = objects(settings());
    origin.will_reply(200, &FOR_A_MINUTE, "cat");

    let (first, second) = tokio::join!(read(&objects, "a"), read(&objects, "a"));

    assert_eq!(first.unwrap(), ("cat".into(), false));
    assert_eq!(second.unwrap(), ("cat".into(), false));
    assert_eq!(read(&objects, "a").await.unwrap(), ("cat".into(), true));
    assert_eq!(objects.stats().origin_fetches, 1);
    assert_eq!(origin.requests.lock()[0].path, "/base/a");
}

#[tokio::test(start_paused = true)]
async fn a_purge_during_a_fetch_keeps_its_object_out_of_the_cache() {
    let (objects, origin) = objects(settings());
    origin.will_reply(200, &FOR_A_MINUTE, "old");
    let purge = async {
        sleep(Duration::from_millis(1)).await;
        objects.purge(&key("a"));
    };

    let (read, ()) = tokio::join!(read(&objects, "a"), purge);

    assert_eq!(read.unwrap().0, "old");
    assert!(objects.cached(&key("a"), Instant::now()).is_none());
}

#[tokio::test(start_paused = true)]
async fn a_stale_object_is_revalidated_and_outlasts_its_origin() {
    let (objects, origin) = objects(settings());
    origin.will_reply(200, &FOR_A_MINUTE, "cat");
    origin.will_reply(304, &[], "");
    read(&objects, "a").await.unwrap();

    for fetches in [2, 3] {
        sleep(Duration::from_secs(61)).await;
        assert_eq!(read(&objects, "a").await.unwrap(), ("cat".into(), true));
        assert_eq!(objects.stats().origin_fetches, fetches);
    }

    let sent: HeaderMap = origin.requests.lock()[1].headers.iter().cloned().collect();
    assert_eq!(sent["if-none-match"], "\"1\"");
    let came_back = objects.check_for_loop(&sent);
    assert!(matches!(came_back, Err(Error::OriginLoop)));
    let other = read(&objects, "b").await;
    assert!(matches!(
        other,
        Err(Error::Origin(OriginError::Unreachable))
    ));
}

#[tokio::test(start_paused = true)]
async fn a_redirect_does_not_reach_a_key_that_a_reload_has_made_private() {
    let (objects, origin) = objects(settings());
    let redirect = || origin.will_reply(302, &[("location", "/base/private/b")], "");
    redirect();
    origin.will_reply(200, &[], "cat");
    assert_eq!(read(&objects, "a").await.unwrap().0, "cat");

    let (mut stricter, mut rule) = (settings(), Rule::default());
    rule.private = true;
    stricter.access.paths.insert(b"private/".into(), rule);
    objects.reload(Arc::new(stricter));
    redirect();

    let refused = read(&objects, "a").await;
    assert!(matches!(refused, Err(Error::Forbidden(_))));
}

#[tokio::test(start_paused = true)]
async fn etags_take_precedence_over_dates() {
    const DATE: &str = "Mon, 21 Dec 2026 10:00:00 GMT";
    const EARLIER: &str = "Mon, 21 Dec 2026 09:00:00 GMT";
    let (objects, origin) = objects(settings());
    origin.will_reply(200, &[("etag", "\"1\""), ("last-modified", DATE)], "cat");
    let object = objects.get(&key("a"), None).await.unwrap().object.unwrap();

    // `None` stands for a failed precondition.
    let cases: [(&[_], _); 8] = [
        (&[], Some(false)),
        (&[("if-none-match", "\"0\", W/\"1\"")], Some(true)),
        (&[("if-modified-since", DATE)], Some(true)),
        (&[("if-modified-since", EARLIER)], Some(false)),
        (
            &[("if-none-match", "\"0\""), ("if-modified-since", DATE)],
            Some(false),
        ),
        (&[("if-match", "W/\"1\"")], None),
        (&[("if-unmodified-since", EARLIER)], None),
        (
            &[("if-match", "*"), ("if-unmodified-since", EARLIER)],
            Some(false),
        ),
    ];
    for (lines, wanted) in cases {
        let verdict = Conditions::of(&headers(lines)).is_not_modified(object.metadata());
        assert_eq!(verdict.ok(), wanted, "{lines:?}");
    }
}
