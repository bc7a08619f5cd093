//! Writes that go ahead only if the stored file, or the body, is what the client thinks.

use futures_util::future::join_all;
use thumbring_integration::{Cluster, RawConnection, content};

use crate::support::{run, small_cluster};

fn md5(body: &[u8]) -> String {
    let digest = run("openssl", &["dgst", "-md5", "-binary"], body);
    String::from_utf8(run("openssl", &["base64", "-A"], &digest))
        .unwrap()
        .trim()
        .to_owned()
}

#[tokio::test]
async fn a_put_is_judged_against_the_stored_file() {
    let cluster = small_cluster("").start().await;
    let put = |body, name, value: &str| cluster.proxy(0).put("a.jpg", body).header(name, value);

    put("no", "if-match", "*").send().await.assert_refusal(412);
    let first = put("first", "if-none-match", "*").expect(201).await;
    let first = first.header("etag").unwrap();
    for (name, value) in [
        ("if-none-match", "*"),
        ("if-none-match", first),
        ("if-match", "\"other\""),
        ("if-match", &format!("W/{first}")),
        ("if-unmodified-since", "Tue, 14 Mar 2023 09:26:53 GMT"),
    ] {
        put("no", name, value).send().await.assert_refusal(412);
    }
    assert_eq!(cluster.get("a.jpg").await, b"first");

    put("second", "if-match", &format!("\"other\", {first}"))
        .expect(204)
        .await;
    put("no", "if-match", first).expect(412).await;
    assert_eq!(cluster.get("a.jpg").await, b"second");

    cluster.delete("a.jpg").await;
    put("no", "if-match", "*").expect(412).await;
    put("third", "if-none-match", "*").expect(201).await;
}

#[tokio::test]
async fn a_delete_is_judged_against_the_newest_file_and_not_a_cached_one() {
    let cluster = small_cluster("").proxies(2).start().await;
    let delete = |etag| cluster.proxy(1).delete("a.jpg").header("if-match", etag);
    let old = cluster.put("a.jpg", "old").await;
    cluster.proxy(1).get("a.jpg").expect(200).await;
    let new = cluster.put("a.jpg", "new").await;

    delete(old.header("etag").unwrap())
        .send()
        .await
        .assert_refusal(412);
    assert_eq!(cluster.get("a.jpg").await, b"new");
    delete(new.header("etag").unwrap()).expect(204).await;
    cluster.proxy(1).get("a.jpg").expect(404).await;
}

#[tokio::test]
async fn a_failed_condition_is_told_before_the_body_is_asked_for() {
    let cluster = small_cluster("").start().await;
    cluster.put("a.jpg", "first").await;

    let headers = [
        "If-None-Match: *",
        "Expect: 100-continue",
        "Content-Length: 1000000",
    ];
    let mut upload =
        RawConnection::begin_upload(cluster.address("proxy0"), "a.jpg", &headers).await;

    upload.reply().await.assert_refusal(412);
}

/// Sends 12 conditional uploads at once, spread over the proxies, and returns the winner's tag.
async fn race(cluster: &Cluster, key: &str, name: &str, value: &str) -> String {
    let proxies = cluster.proxies().len();
    let body = |racer: usize| format!("{racer} {value}");
    let upload = |racer: usize| {
        let proxy = cluster.proxy(racer % proxies);
        proxy.put(key, body(racer)).header(name, value).send()
    };
    let replies = join_all((0..12).map(upload)).await;
    let statuses: Vec<u16> = replies.iter().map(|reply| reply.status).collect();
    let winners: Vec<usize> = (0..12).filter(|&racer| statuses[racer] != 412).collect();
    let [winner] = winners[..] else {
        panic!("not one winner of {name} on {key}: {statuses:?}");
    };
    let stored = cluster.proxy(winner % proxies).get(key).expect(200).await;
    assert_eq!(stored.text(), body(winner));
    replies[winner].header("etag").unwrap().to_owned()
}

async fn races_have_one_winner(proxies: usize) {
    let cluster = Cluster::of(3).proxies(proxies).start().await;
    for round in 0..8 {
        let key = format!("race/{round}");
        let etag = race(&cluster, &key, "if-none-match", "*").await;
        race(&cluster, &key, "if-match", &etag).await;
    }
}

#[tokio::test]
async fn racing_conditional_uploads_have_one_winner() {
    races_have_one_winner(1).await;
}

#[tokio::test]
async fn racing_conditional_uploads_through_two_proxies_have_one_winner() {
    races_have_one_winner(2).await;
}

#[tokio::test]
async fn content_md5_is_checked() {
    let cluster = small_cluster("").start().await;
    for length in [0, 1000, 3 << 20] {
        let (key, body) = (format!("{length}.jpg"), content("body", length));
        let put = |body, md5: &str| cluster.proxy(0).put(&key, body).header("content-md5", md5);
        let longer = [&body[..], b"!"].concat();

        put(&longer, &md5(&body)).send().await.assert_refusal(400);
        cluster.assert_missing(&key).await;
        put(&body, &md5(&body)).expect(201).await;
        put(&longer, &md5(&body)).send().await.assert_refusal(400);
        assert!(cluster.get(&key).await == body);
    }
    for malformed in [
        "",
        "not base64!",
        "c2hvcnQ=",
        "d41d8cd98f00b204e9800998ecf8427e",
    ] {
        let upload = cluster
            .proxy(0)
            .put("bad.jpg", "")
            .header("content-md5", malformed);
        upload.send().await.assert_refusal(400);
    }
    cluster.assert_missing("bad.jpg").await;
}
