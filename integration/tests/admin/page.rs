//! The status page, in a real browser.

use std::fs;

use http::Method;
use serde_json::{Value, json};
use thumbring_integration::{
    ADMIN_TOKEN, CLUSTER, Cli, Client, Cluster, Fault, GIF, Port, REDIS, SECRET, eventually,
    wait_until,
};

use crate::begin_crawling;
use crate::browser::Browser;

fn link(cluster: &Cluster) -> String {
    let address = cluster.admin(0).client().address();
    format!("http://{address}/#token={ADMIN_TOKEN}")
}

/// The ids of the nodes within an element, in order.
async fn nodes_in(browser: &Browser, selector: &str) -> Value {
    let ids = format!("$$('{selector} [data-node]').map((each) => each.dataset.node)");
    browser.eval(&ids).await
}

async fn drawn(browser: &Browser, ring: &str) -> Vec<String> {
    let mut ids: Vec<String> = serde_json::from_value(nodes_in(browser, ring).await).unwrap();
    ids.sort();
    ids.dedup();
    ids
}

async fn assert_fits_a_phone(browser: &Browser) {
    browser.resize(340, 700).await;
    let spills = "$$('body *').filter((each) => each.getBoundingClientRect().right > innerWidth)";
    let spills = format!("{spills}.map((each) => each.outerHTML)");
    assert_eq!(browser.eval(&spills).await, json!([]));
    browser.resize(1200, 900).await;
}

#[tokio::test]
async fn the_page_is_open_and_its_data_is_not() {
    let cluster = Cluster::of(2).start().await;
    let admin = cluster.admin(0).client();
    let stranger = Client::new(admin.address());

    let page = stranger.get("").expect(200).await;
    let policy = page.header("content-security-policy").unwrap();
    assert!(policy.starts_with("default-src 'none';"), "{policy}");
    assert!(!policy.contains("unsafe") && !policy.contains("http"));
    stranger.put("", b"").send().await.assert_refusal(405);
    for path in ["page/state", "page/ring", "page/other"] {
        stranger.get(path).send().await.assert_refusal(401);
    }

    let picture = "page/pictures/cat.gif";
    stranger.put(picture, GIF).send().await.assert_refusal(401);
    admin.put(picture, GIF).send().await.assert_refusal(403);
    cluster.assert_missing("cat.gif").await;
}

#[tokio::test]
async fn the_page_asks_for_the_token_and_follows_failures() {
    let mut cluster = Cluster::of(3).start().await;
    cluster.fill("photos", 30).await;
    let browser = Browser::start().await;
    let address = cluster.admin(0).client().address();

    browser.open(&format!("http://{address}/")).await;
    browser.wait_for_text("#login", "admin token").await;
    browser.submit("#token", "a guess").await;
    browser.wait_for_text("#login", "token is wrong").await;
    assert_eq!(browser.text("main").await, "");
    browser.submit("#token", ADMIN_TOKEN).await;
    browser
        .wait_for_text("#headline", "Your files are safe")
        .await;
    browser.reload().await;
    browser.wait_for_text("#totals", "60 copies · 60 KiB").await;
    assert_eq!(browser.eval("localStorage.length").await, 0);
    assert_eq!(drawn(&browser, "#current").await, ["a", "b", "c"]);
    assert_eq!(browser.text("#drop").await, "");
    let files = cluster.disk("b").count().to_string();
    wait_until("b's files are counted", async || {
        browser.text("[data-node=b] [data-label=Files]").await == files
    })
    .await;

    let background = "getComputedStyle(document.body).backgroundColor";
    browser.prefer("light").await;
    let light = browser.eval(background).await;
    browser.prefer("dark").await;
    assert_ne!(browser.eval(background).await, light);

    cluster.kill("c");
    browser.wait_for_text("#reason", "Node c is down").await;
    browser.wait_for_text("#headline", "but at risk").await;
    browser.wait_for_text("tr[data-node=c]", "Down").await;
    cluster.kill("b");
    cluster.kill("redis");
    browser
        .wait_for_text("#headline", "Some files cannot")
        .await;
    browser.wait_for_text("#notes", "Redis is down").await;
    assert_fits_a_phone(&browser).await;

    cluster.kill("proxy0");
    browser.wait_for_text("#headline", "Cannot tell").await;
    cluster.start().await;
    browser
        .wait_for_text("#headline", "Your files are safe")
        .await;

    browser.click("#forget").await;
    browser.reload().await;
    browser.wait_for_text("#login", "admin token").await;
    browser.assert_no_errors().await;
}

#[tokio::test]
async fn the_page_does_not_call_files_safe_that_lack_a_copy() {
    let cluster = Cluster::of(2).relays().uploads("wait_for: one");
    let mut cluster = cluster.start().await;
    let browser = Browser::start().await;
    browser.open(&link(&cluster)).await;

    cluster.break_link("b", "a", Fault::Refuse);
    cluster.put(&cluster.key_with_primary("a"), b"one").await;

    browser.wait_for_text("#reason", "Node b lacks").await;
    browser.wait_for_text("#headline", "are short of").await;
    cluster.heal_links();
    browser.wait_for_text("#headline", "files are safe").await;

    cluster.kill("a");
    cluster.kill("b");
    for id in ["a", "b"] {
        cluster.disk(id).wipe();
        cluster.restart_with(id, &["--replace-disk"]).await;
    }
    browser.wait_for_text("#headline", "lost every copy").await;
    browser.wait_for_text("#notes", "disk was replaced").await;
    assert_eq!(browser.eval("$('#verdict').dataset.level").await, "danger");
}

#[tokio::test]
async fn the_page_shows_traffic_keys_and_a_ring_change() {
    let mut cluster = Cluster::of(3).spares(1).start().await;
    cluster.fill("photos", 400).await;
    let browser = Browser::start().await;
    browser.open(&link(&cluster)).await;
    browser.wait_for_text("#hits-detail", "no reads yet").await;

    for _ in 0..4 {
        cluster.get("photos/1.jpg").await;
    }
    browser.wait_for_text("#hits", "75%").await;
    browser.wait_for_text("#rate-detail", "404 since").await;
    wait_until("the rate is above zero", async || {
        cluster.get("photos/1.jpg").await;
        let rate = browser.text("#rate").await;
        rate.parse::<f64>().is_ok_and(|rate| rate > 0.0)
    })
    .await;

    let key = "<img src=x onerror=alert(1)> 100% #?é.png";
    cluster.put(key, b"meow").await;
    browser.submit("#key", key).await;
    browser.wait_for_text("#found", "has the file, 4 B").await;
    assert_eq!(browser.text("#found-key").await, key);
    let owners = cluster.placement().owners(key);
    assert_eq!(nodes_in(&browser, "#found").await, json!(owners));
    browser.submit("#key", "../up").await;
    browser.wait_for_text("#found", "above the root").await;

    // The needle crosses the bands of the key's owners, from the outside in.
    browser
        .submit("#key", "https://example.com/cat.png?w=1")
        .await;
    browser.wait_for_text("#found", "6e9f59cd41461794").await;
    let crossed = "$$('#current path').filter((path) => {
        const { cx, cy } = $('#needle circle'), [x, y] = [cx.baseVal.value, cy.baseVal.value];
        const start = path.getPointAtLength(0), scale = Math.hypot(start.x, start.y) / Math.hypot(x, y);
        return path.isPointInStroke(new DOMPoint(x * scale, y * scale));
    }).map((path) => path.dataset.node)";
    assert_eq!(browser.eval(crossed).await, json!(["c", "a"]));

    let epoch = begin_crawling(&cluster, &["a", "b", "c", "d"]).await;
    browser.wait_for_text("#change", "copying files").await;
    browser.wait_for_text("tr[data-node=d]", "Joining").await;
    assert_eq!(drawn(&browser, "#current").await, ["a", "b", "c", "d"]);
    assert_eq!(drawn(&browser, "#previous").await, ["a", "b", "c"]);
    wait_until("the bar has moved", async || {
        browser.eval("$('#progress').value > 0").await == true
    })
    .await;
    assert_fits_a_phone(&browser).await;

    cluster.kill("d");
    browser
        .wait_for_text("#change", "cannot end while node d is down")
        .await;
    cluster.restart("d").await;
    cluster.admin(0).pace(0).await;
    cluster.wait_until_stable(epoch).await;
    wait_until("the change is no longer shown", async || {
        browser.text("#change").await.is_empty() && drawn(&browser, "#previous").await.is_empty()
    })
    .await;
    browser.assert_no_errors().await;
}

#[tokio::test]
async fn the_page_copes_with_thirty_nodes_and_with_none() {
    let cluster = Cluster::of(3).start().await;
    let folder = tempfile::tempdir().unwrap();
    let cli = Cli::in_folder(folder.path());
    // The harness runs out of letters, and these also have the longest ids that are allowed.
    let extra = (0..27).map(|number| (format!("{number:x>64}"), Port::reserve()));
    let extra: Vec<_> = extra.collect();
    let founders = ["a", "b", "c"].map(|id| (id, cluster.address(id)));
    let joiners = extra.iter().map(|(id, port)| (id.as_str(), port.address()));
    let entry = |(id, address)| json!({ "id": id, "address": address, "data": id });
    let nodes: Vec<_> = founders.into_iter().chain(joiners).map(entry).collect();
    let redis = format!("redis://{}", cluster.address(REDIS));
    let ring = json!({ "cluster": CLUSTER, "secret": SECRET, "redis": redis, "nodes": nodes });
    fs::write(folder.path().join("nodes.yaml"), ring.to_string()).unwrap();
    let mut processes = Vec::new();
    for (id, port) in &extra {
        processes.push(cli.spawn(id, &["node", "--config", "nodes.yaml", "--id", id]));
        let node = Client::new(port.address());
        eventually("the node answers", async || {
            node.get("healthz").try_send().await
        })
        .await;
    }
    cluster.admin(0).apply(&ring.to_string()).await;
    drop(processes);
    let browser = Browser::start().await;

    browser.open(&link(&cluster)).await;
    browser
        .wait_for_text("#reason", "and 23 more are down")
        .await;
    assert!(browser.text("#nodes tr").await.contains("Down"));
    browser.wait_for_text("#hub", "3 of 30").await;
    assert_eq!(drawn(&browser, "#current").await.len(), 30);
    assert_eq!(drawn(&browser, "#nodes").await.len(), 30);
    assert_fits_a_phone(&browser).await;

    let listeners = [Port::reserve(), Port::reserve()];
    let [public, admin] = listeners.each_ref().map(Port::address);
    let origin = cluster.address("proxy0");
    let config = format!(
        "listen: {public}\nadmin: {{ listen: \"{admin}\", token: a+b }}\norigin: http://{origin}\n"
    );
    fs::write(folder.path().join("proxy.yaml"), config).unwrap();
    let cache = cli.spawn("proxy", &["proxy", "--config", "proxy.yaml"]);
    cache.wait_for_log("proxy listens on").await;
    Client::new(public).get("cat.png").expect(404).await;

    browser.open(&format!("http://{admin}/#token=a%2Bb")).await;
    browser.wait_for_text("#headline", "stores no files").await;
    browser.wait_for_text("#rate-detail", "1 since").await;
    assert_eq!(browser.text("#ring-card").await, "");
    browser.assert_no_errors().await;
}

#[tokio::test]
async fn dev_prints_a_link_to_a_page_that_takes_pictures() {
    let folder = tempfile::tempdir().unwrap();
    let ports = [(); 3].map(|()| Port::reserve());
    let [public, admin, s3] = ports.each_ref().map(|port| port.number().to_string());
    let args = [
        "dev",
        "--port",
        &public,
        "--admin-port",
        &admin,
        "--s3-port",
        &s3,
    ];
    let dev = Cli::in_folder(folder.path()).spawn("dev", &args);
    dev.wait_for_log("Ready on").await;
    let banner = dev.log();
    let link = banner
        .split_whitespace()
        .find(|word| word.contains("#token="));
    let (public, browser) = (Client::new(ports[0].address()), Browser::start().await);

    browser.open(link.unwrap()).await;
    browser
        .wait_for_text("#headline", "Your files are safe")
        .await;
    let plain = format!("http://127.0.0.1:{admin}/");
    assert_eq!(browser.eval("location.href").await, plain);

    browser.drop_file("my <b>cat #1.gif", GIF).await;
    let key = "dropped/my <b>cat #1.gif";
    browser.wait_for_text("#found-key", key).await;
    assert_eq!(
        browser.text("#found").await.matches("has the file").count(),
        2
    );
    eventually("the picture is shown", async || {
        let width = browser.eval("$('#found img').naturalWidth").await;
        (width == 1).then_some(()).ok_or(width)
    })
    .await;
    let path = browser.eval("$('#found a').pathname").await;
    let stored = public.request(Method::GET, path.as_str().unwrap());
    let stored = stored.expect(200).await;
    assert_eq!(stored.header("content-type"), Some("image/gif"));
    assert_eq!(stored.body, GIF);

    let thumb = format!("{}?preset=thumb", path.as_str().unwrap());
    let thumb = public.request(Method::GET, &thumb).expect(200).await;
    assert_eq!(thumb.header("content-type"), Some("image/png"));

    let chosen = browser.file("chosen.gif", GIF);
    browser.type_into("#file", chosen.to_str().unwrap()).await;
    browser.wait_for_text("#found-key", "chosen.gif").await;
    browser.drop_file("fake.png", b"no picture").await;
    browser.wait_for_text("#found", "not a PNG").await;
    public.get("dropped/fake.png").expect(404).await;
    browser.assert_no_errors().await;
}
