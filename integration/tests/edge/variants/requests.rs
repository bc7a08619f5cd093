//! Parameters, permissions, headers and refusals.

use std::fs;

use futures_util::future::join_all;
use thumbring_integration::{UPLOAD_TOKEN, content, wait_until};

use super::*;
use crate::mock::Origin;
use crate::proxy::Proxy;

#[tokio::test]
async fn parameters_choose_the_size_and_the_original_is_untouched() {
    let cluster = rendering(&format!("any_size: true, {THUMB}")).start().await;
    // It is told by its content, not by its name.
    cluster.put("a.jpg", picture(RED)).await;

    for (query, width, height) in [
        ("preset=thumb", 30, 30),
        ("w=60&v=7", 60, 40),
        ("h=20&dpr=1.5", 45, 30),
        ("w=40&h=40", 40, 27),
        ("w=40&h=40&fit=stretch&q=1", 40, 40),
        ("dpr=2&preset=thumb", 60, 60),
        ("w=%36%30", 60, 40),
        ("w=8192", 120, 80),
    ] {
        let reply = ask(cluster.proxy(0), &format!("/a.jpg?{query}"))
            .expect(200)
            .await;
        assert_eq!(seen(&reply), (width, height, RED), "{query}");
    }
    for target in ["/a.jpg", "/a.jpg?v=7&width=3"] {
        assert!(ask(cluster.proxy(0), target).expect(200).await.body == picture(RED));
    }
    assert_eq!(cluster.disk("a").count(), 1);
    ask(cluster.proxy(0), "/absent?w=9").expect(404).await;
    ask(cluster.proxy(0), "/?w=9").expect(404).await;
}

#[tokio::test]
async fn with_no_render_setting_the_parameters_are_ignored() {
    let cluster = Cluster::of(2).start().await;
    cluster.put("a", picture(RED)).await;
    assert!(ask(cluster.proxy(0), "/a?w=x").expect(200).await.body == picture(RED));
}

#[tokio::test]
async fn a_bad_parameter_is_named() {
    let cluster = rendering("any_size: true").start().await;
    let long = format!("fit={}", "x".repeat(500));
    let queries = "w=0 w=-1 w=1.5 w w=8193 h=99999999999 w=1&w=2 dpr=0 dpr=NaN dpr=2&w=8000 \
                   fit=%0d%0a q=101 fm=gif preset=none";
    for query in queries.split(' ').chain([&*long]) {
        let reply = ask(cluster.proxy(0), &format!("/a?{query}")).send().await;
        reply.assert_refusal(400);
        let name = query.split('=').next().unwrap();
        assert!(
            reply.text().starts_with(&format!("{name}: ")),
            "{query}: {reply:?}"
        );
    }
}

#[tokio::test]
async fn only_presets_and_signed_urls_render_and_private_stays_private() {
    let plan = rendering(THUMB).proxy_yaml("signing_keys: [key]");
    let cluster = plan
        .proxy_yaml("paths: [{ prefix: /own/, private: true }]")
        .start()
        .await;
    let proxy = cluster.proxy(0);
    for key in ["a", "own/a"] {
        cluster.put(key, picture(RED)).await;
    }
    let sign = async |target| {
        cluster
            .run(&["sign", "GET", target])
            .await
            .success()
            .trim()
            .to_owned()
    };

    ask(proxy, "/a?preset=thumb").expect(200).await;
    let signed = sign("/a?w=60").await;
    assert_eq!(seen(&ask(proxy, &signed).expect(200).await), (60, 40, RED));
    let (changed, added) = (signed.replace("w=60", "w=61"), format!("{signed}&h=9"));
    // The first of these is in the cache by now.
    for target in [
        "/a?w=60",
        "/a?preset=thumb&q=9",
        "/a?fm=png",
        &changed,
        &added,
    ] {
        ask(proxy, target).send().await.assert_refusal(403);
    }

    let with_token = ask(proxy, "/own/a?preset=thumb");
    let reply = with_token.header("authorization", &format!("Bearer {UPLOAD_TOKEN}"));
    assert_eq!(
        reply.expect(200).await.header("cache-control"),
        Some("private")
    );
    ask(proxy, "/own/a?preset=thumb")
        .send()
        .await
        .assert_refusal(401);
    ask(proxy, &sign("/own/a?w=60").await).expect(200).await;
}

#[tokio::test]
async fn auto_follows_accept_and_always_says_so() {
    let cluster = rendering("presets: { any: { w: 32, fm: auto } }")
        .start()
        .await;
    cluster.put("a", picture(RED)).await;

    for (accept, wanted, mark) in [
        ("image/avif,image/webp,*/*;q=0.8", "image/webp", "WEBP"),
        ("image/webp; q=0, IMAGE/AVIF", "image/avif", "avif"),
        ("image/*,*/*", "image/png", "\0\0\0\r"),
    ] {
        let request = || ask(cluster.proxy(0), "/a?preset=any").header("accept", accept);
        for cache in ["MISS", "HIT"] {
            let reply = request().expect(200).await;
            let headers = ["content-type", "vary", "x-cache"].map(|name| reply.header(name));
            assert_eq!(headers, [wanted, "Accept", cache].map(Some));
            assert_eq!(&reply.body[8..12], mark.as_bytes());
        }
        let unchanged = request().header("if-none-match", "*").expect(304).await;
        assert_eq!(unchanged.header("vary"), Some("Accept"));
    }
}

#[tokio::test]
async fn a_variant_has_its_own_tag_and_ranges_and_the_same_on_every_proxy() {
    let cluster = rendering("any_size: true").proxies(2).start().await;
    let original = cluster.put("a", picture(RED)).await;
    let request = |proxy| ask(cluster.proxy(proxy), "/a?w=60");
    let whole = request(0).expect(200).await;
    let tag = whole.header("etag").unwrap();

    request(1).header("if-none-match", tag).expect(304).await;
    let other = ask(cluster.proxy(0), "/a?w=61").header("if-none-match", tag);
    other.expect(200).await;
    let stale = request(0).header("if-match", original.header("etag").unwrap());
    stale.expect(412).await;
    let part = request(1)
        .header("range", "bytes=10-19")
        .header("if-range", tag);
    assert_eq!(part.expect(206).await.body, whole.body[10..20]);
    let head = cluster
        .proxy(0)
        .request(Method::HEAD, "/a?w=60")
        .expect(200)
        .await;
    assert_eq!(
        head.header("content-length"),
        whole.header("content-length")
    );
}

#[tokio::test]
async fn what_cannot_be_rendered_is_refused_uncached_and_its_original_still_served() {
    let limits = "max_source: 1MiB, memory: 4MiB, max_pixels: 2000000, max_output_pixels: 5000";
    let cluster = rendering(&format!("any_size: true, {limits}"))
        .start()
        .await;
    let (sound, proxy) = (picture(RED), cluster.proxy(0));
    let blank = |side| png(side, side, &vec![0; (3 * side * side) as usize]);

    for (body, width, status, cause) in [
        (Vec::new(), 9, 415, "not a JPEG"),
        (content("video", 5 << 20), 9, 415, "not a JPEG"),
        (sound[..sound.len() / 2].to_vec(), 9, 422, "cut short"),
        ([&sound[..], &[0; 1 << 20]].concat(), 9, 422, "1 MiB"),
        (blank(1500), 9, 422, "2000000 pixels"),
        (blank(1100), 9, 422, "render.memory"),
        (sound.clone(), 120, 422, "5000 pixels"),
    ] {
        cluster.put("a.png", &body).await;
        let reply = ask(proxy, &format!("/a.png?w={width}")).send().await;
        reply.assert_refusal(status);
        assert!(reply.text().contains(cause), "{reply:?}");
        assert!(cluster.get("a.png").await == body);
    }
    assert_eq!(stored(&cluster, "proxy0").len(), 0);
    assert_eq!(cache_result(proxy, "/a.png?w=9").await, "MISS");
}

#[tokio::test]
async fn many_requests_for_one_variant_render_it_once() {
    for cache in ["cache: { memory: 0 }", ""] {
        let cluster = rendering("any_size: true").proxy_yaml(cache).start().await;
        cluster
            .put("a", png(900, 900, &content("noise", 3 * 900 * 900)))
            .await;

        let replies = (0..40).map(|_| ask(cluster.proxy(0), "/a?w=300").expect(200));
        let replies = join_all(replies).await;

        assert!(replies.iter().all(|reply| reply.body == replies[0].body));
        assert_eq!(renders(&cluster, "proxy0").await, 1);
    }
}

#[tokio::test]
async fn past_the_queue_renders_are_turned_away_and_reads_go_on() {
    let origin = Origin::start().await;
    let settings = "render: { any_size: true, threads: 1, queue: 1 }\ncache: { max_file: 1KiB }";
    let proxy = Proxy::start(&format!("{}\n{settings}", origin.setting())).await;
    let padded = [picture(RED), vec![0; 4096]].concat();
    origin.file("/a", &["Cache-Control: max-age=600"], padded);
    origin.file("/plain", &["Cache-Control: max-age=600"], "text");
    for target in ["/a?w=9", "/plain"] {
        assert_eq!(cache_result(&proxy.client, target).await, "MISS");
    }

    // Each render now waits for its original: two with a turn, and one in the queue.
    origin.hold(true);
    let flood = (10..20).map(|width| ask(&proxy.client, &format!("/a?w={width}")).send());
    let mut flood: Vec<_> = flood.map(tokio::spawn).collect();
    let ended = || flood.iter().filter(|it| it.is_finished()).count();
    wait_until("seven are turned away", async || ended() == 7).await;
    for target in ["/a?w=9", "/plain"] {
        assert_eq!(cache_result(&proxy.client, target).await, "HIT");
    }
    origin.hold(false);

    let replies = join_all(&mut flood).await.into_iter().map(Result::unwrap);
    let (done, refused): (Vec<_>, Vec<_>) = replies.partition(|reply| reply.status == 200);
    assert_eq!(done.len(), 3);
    refused.iter().for_each(|reply| reply.assert_refusal(503));
    assert_eq!(cache_result(&proxy.client, "/a?w=50").await, "MISS");
}

#[tokio::test]
async fn eager_presets_are_ready_before_they_are_asked_for() {
    let presets = "presets: { soon: { w: 30, eager: true }, late: { w: 60 } }";
    let cluster = rendering(presets).start().await;

    cluster.put("text", "no picture").await;
    cluster.put("a", picture(RED)).await;

    wait_until("it is rendered", async || {
        renders(&cluster, "proxy0").await == 1
    })
    .await;
    wait_until("it is stored", async || {
        stored(&cluster, "proxy0").len() == 1
    })
    .await;
    let reply = ask(cluster.proxy(0), "/a?preset=soon").expect(200).await;
    assert_eq!(
        (seen(&reply), renders(&cluster, "proxy0").await),
        ((30, 20, RED), 1)
    );
    assert_eq!(
        cache_result(cluster.proxy(0), "/a?preset=late").await,
        "MISS"
    );
}

#[tokio::test]
async fn a_bad_setting_is_refused_with_its_line() {
    let folder = tempfile::tempdir().unwrap();
    let cli = thumbring_integration::Cli::in_folder(folder.path());
    for (setting, cause) in [
        ("presets: { a: { width: 5 } }", "width"),
        ("presets: { a: { w: 0 } }", "from 1 to 8192"),
        ("presets: { a: { w: 8000, dpr: 2 } }", "dpr"),
        ("presets: { a: { w: 1 }, a: { w: 2 } }", "duplicate"),
        ("auto: [auto]", "list formats"),
        ("threads: 0", "above zero"),
        ("memory: 100MiB", "4 times max_source"),
    ] {
        let yaml =
            format!("origin: http://127.0.0.1:1\nadmin: {{ token: t }}\nrender:\n  {setting}\n");
        fs::write(folder.path().join("proxy.yaml"), yaml).unwrap();
        let output = cli.run(&["check", "proxy.yaml"]).await;
        output.assert_failure(2, &["proxy.yaml:4", cause]);
    }
}
