//! Cards: asking for one, who may see it, and how it follows its files.

use futures_util::future::join_all;
use thumbring_integration::{UPLOAD_TOKEN, eventually, wait_until};

use super::*;
use crate::mock::Origin;
use crate::support::{LAG, node_reads};

/// Its top row shows the requested picture, the logo and the ribbon.
pub const CARD: &str = "\
canvas: { width: 60, height: 40 }
variables: { name: null, was: '' }
layers:
  - { picture: requested, box: [0, 0, 20, 20], fit: cover }
  - { picture: /logo, box: [20, 0, 20, 20], fit: stretch }
  - { rectangle: black, box: [40, 0, 20, 20], if: was }
  - { text: '${name}', box: [0, 20, 60, 20] }
";
const TARGET: &str = "/a?template=card&name=Boots";
const WHITE: [u8; 3] = [255; 3];

pub async fn store(cluster: &Cluster, template: &str) {
    let reply = cluster
        .admin(0)
        .client()
        .put("templates/card", template)
        .send()
        .await;
    assert!(matches!(reply.status, 201 | 204), "{reply:?}");
}

pub fn colours(reply: &Reply) -> [[u8; 3]; 3] {
    let (width, _, pixels) = decoded(reply);
    [1, 3, 5].map(|sixths| pixels.as_chunks().0[(width * sixths / 6) as usize])
}

/// With the card, a red `a` and a blue `logo`.
async fn stocked(plan: Builder) -> Cluster {
    let cluster = plan.start().await;
    store(&cluster, CARD).await;
    cluster.put("a", picture(RED)).await;
    cluster.put("logo", picture(BLUE)).await;
    cluster
}

async fn assert_refused(cluster: &Cluster, target: &str, status: u16, cause: &str) {
    let reply = ask(cluster.proxy(0), target).send().await;
    reply.assert_refusal(status);
    assert!(reply.text().contains(cause), "{target}: {reply:?}");
}

#[tokio::test]
async fn a_card_is_a_variant_for_each_set_of_values() {
    let mut cluster = stocked(rendering("any_size: true")).await;
    let get = async |rest: &str| {
        let target = format!("/a?template=card&{rest}");
        ask(cluster.proxy(0), &target).expect(200).await
    };
    let plain = get("name=a+b").await;
    assert_eq!(colours(&plain), [RED, BLUE, WHITE]);
    assert_eq!(colours(&get("name=a+b&was=79").await), [RED, BLUE, [0; 3]]);
    assert!(get("name=a%2Bb").await.body != plain.body);
    let same = get("utm=1&was=&name=a%20b").await;
    assert!(same.body == plain.body && same.header("x-cache") == Some("HIT"));
    assert_eq!(renders(&cluster, "proxy0").await, 3);

    assert_eq!(seen(&get("name=a&w=30").await), (30, 20, RED));
    for format in ["jpeg", "webp", "avif"] {
        let reply = get(&format!("name=a&fm={format}")).await;
        assert_eq!(
            reply.header("content-type"),
            Some(&*format!("image/{format}"))
        );
    }
    // A new logo leaves the original's time as it was, so that must not vouch for the card.
    assert_eq!(plain.header("last-modified"), None);

    cluster.restart("proxy0").await;
    cluster.wait_until_caught_up().await;
    let again = ask(cluster.proxy(0), "/a?template=card&name=a+b");
    let again = again.header("if-none-match", plain.header("etag").unwrap());
    assert_eq!(again.expect(304).await.header("x-cache"), Some("HIT"));
}

#[tokio::test]
async fn a_change_to_any_of_its_files_changes_the_card_on_two_proxies() {
    let cluster = stocked(rendering("any_size: true").proxies(2)).await;
    let read = async |proxy| ask(cluster.proxy(proxy), TARGET).send().await;
    let settle = async || {
        eventually("only the purge stream keeps the card right", async || {
            tokio::join!(read(0), read(1));
            let before = node_reads(&cluster).await;
            tokio::time::sleep(LAG).await;
            tokio::join!(read(0), read(1));
            (node_reads(&cluster).await == before)
                .then_some(())
                .ok_or("nodes were read")
        })
        .await
    };
    let assert_becomes = async |wanted: Result<[[u8; 3]; 3], u16>| {
        let look = async |proxy| match read(proxy).await {
            reply if reply.status == 200 => Ok(colours(&reply)),
            reply => Err(reply.status),
        };
        assert_eq!(look(0).await, wanted);
        tokio::time::sleep(LAG).await;
        assert_eq!(look(1).await, wanted);
    };

    settle().await;
    cluster.put("logo", picture(RED)).await;
    assert_becomes(Ok([RED, RED, WHITE])).await;
    settle().await;
    cluster.put("a", picture(BLUE)).await;
    assert_becomes(Ok([BLUE, RED, WHITE])).await;
    settle().await;
    store(
        &cluster,
        &CARD.replace("black", "'#0000c8'").replace("if:", "unless:"),
    )
    .await;
    assert_becomes(Ok([BLUE, RED, BLUE])).await;
    cluster.delete("logo").await;
    assert_becomes(Err(422)).await;
    cluster
        .admin(0)
        .client()
        .delete("templates/card")
        .expect(204)
        .await;
    assert_becomes(Err(400)).await;
}

#[tokio::test]
async fn a_card_follows_its_font_and_expires_with_its_logo() {
    let plan = rendering("any_size: true")
        .proxy_yaml("paths: [{ prefix: /, cache_control: max-age=9999 }]");
    let cluster = stocked(plan).await;
    store(&cluster, &CARD.replace("{ text", "{ font: /font, text")).await;
    assert_refused(&cluster, TARGET, 422, "the font /font: no such file").await;
    cluster.put("font", "wOF2").await;
    assert_refused(&cluster, TARGET, 422, "the font /font: the file is not").await;
    let mut cards = Vec::new();
    for font in [dejavu::serif::regular(), dejavu::sans_mono::regular()] {
        cluster.put("font", font).await;
        cards.push(ask(cluster.proxy(0), TARGET).expect(200).await.body);
    }
    assert!(cards[0] != cards[1]);

    let logo = cluster.proxy(0).put("logo", picture(BLUE));
    logo.header("thumbring-expires-in", "99s").expect(204).await;
    for _ in 0..2 {
        let reply = ask(cluster.proxy(0), TARGET).expect(200).await;
        let age = reply
            .header("cache-control")
            .unwrap()
            .strip_prefix("max-age=");
        assert!(age.unwrap().parse::<u32>().unwrap() < 100, "{reply:?}");
    }
}

#[tokio::test]
async fn what_is_missing_or_wrong_is_named() {
    let cluster = stocked(rendering("any_size: true")).await;
    let long = format!("card&name={}", "x".repeat(1001));
    for (query, cause) in [
        ("card", "name: the template needs this variable"),
        ("card&name=a&name=b", "name: it is given twice"),
        ("card&name=%FF", "name: the value is not UTF-8"),
        (&long, "name: the text has 1001 characters"),
        ("other", "template: there is none called \"other\""),
        ("../card", "template: a template's name"),
        ("card&template=card", "template: it is given twice"),
    ] {
        assert_refused(&cluster, &format!("/a?template={query}"), 400, cause).await;
    }
    cluster.put("logo", "words").await;
    assert_refused(
        &cluster,
        TARGET,
        422,
        "the layer picture /logo: the file is not",
    )
    .await;
    cluster.put("logo", &picture(BLUE)[..90]).await;
    assert_refused(
        &cluster,
        TARGET,
        422,
        "the layer picture /logo: the picture is damaged",
    )
    .await;
    cluster.delete("logo").await;
    assert_refused(
        &cluster,
        TARGET,
        422,
        "the layer picture /logo: no such file",
    )
    .await;
    assert_refused(&cluster, "/b?template=card&name=a", 404, "no such file").await;
    assert_eq!(stored(&cluster, "proxy0").len(), 0);
}

#[tokio::test]
async fn a_card_needs_a_signature_and_a_private_picture_in_it_needs_more() {
    let settings = "signing_keys: [key]\n\
                    paths: [{ prefix: /, cache_control: public, headers: { X-Accel-Expires: 60 } }, \
                    { prefix: /own/, private: true, headers: { X-Accel-Expires: '' } }]";
    let cluster = stocked(rendering(THUMB).proxy_yaml(settings)).await;
    let sign = async |target: &str| {
        let signed = cluster.run(&["sign", "GET", target]).await.success();
        signed.trim().to_owned()
    };
    let control = async |request: Request| {
        let reply = request.expect(200).await;
        let control = reply.header("cache-control").unwrap().to_owned();
        assert_eq!(
            reply.header("x-accel-expires").is_some(),
            control == "public"
        );
        control
    };
    let (proxy, signed) = (cluster.proxy(0), sign(TARGET).await);
    assert_eq!(control(ask(proxy, &signed)).await, "public");
    for target in [
        TARGET,
        "/a?preset=thumb&template=card&name=a",
        "/a?template=absent",
    ] {
        assert_refused(&cluster, target, 403, "must be signed").await;
    }
    assert_refused(&cluster, &signed.replace("Boots", "Hat"), 403, "signature").await;

    cluster.put("own/logo", picture(RED)).await;
    store(&cluster, &CARD.replace("/logo", "/x/..//%6Fwn/logo")).await;
    let with_token = ask(proxy, &signed).header("authorization", &format!("Bearer {UPLOAD_TOKEN}"));
    assert_eq!(control(with_token).await, "private");
    let revealed = sign(&format!("{TARGET}&reveal=%2Fown/logo")).await;
    assert_eq!(control(ask(proxy, &revealed)).await, "private");
    // The card is cached by now.
    assert_refused(&cluster, &signed, 401, "is private").await;
    assert_refused(
        &cluster,
        &sign(&format!("{TARGET}&reveal=/own/")).await,
        401,
        "is private",
    )
    .await;
    assert_refused(
        &cluster,
        &format!("{signed}&reveal=/own/logo"),
        403,
        "signature",
    )
    .await;
}

#[tokio::test]
async fn any_size_opens_no_private_picture() {
    let settings = "read_token: reader\npaths: [{ prefix: /logo, private: true }]";
    let cluster = stocked(rendering("any_size: true").proxy_yaml(settings)).await;
    let reader = ask(cluster.proxy(0), TARGET).header("authorization", "Bearer reader");
    assert_eq!(colours(&reader.expect(200).await), [RED, BLUE, WHITE]);
    for rest in ["", "&reveal=/logo"] {
        assert_refused(&cluster, &format!("{TARGET}{rest}"), 401, "is private").await;
    }
    assert_refused(
        &cluster,
        "/logo?template=card&name=a",
        401,
        "token is missing",
    )
    .await;
}

#[tokio::test]
async fn a_layer_picture_comes_from_the_origin_once_and_no_value_leads_anywhere() {
    let (origin, other) = (Origin::start().await, Origin::start().await);
    origin.file("/logo", &[], picture(BLUE));
    let cluster = rendering("any_size: true")
        .proxy_yaml(&origin.setting())
        .start()
        .await;
    store(&cluster, CARD).await;
    cluster.put("a", picture(RED)).await;

    origin.hold(true);
    let target = |n| {
        format!(
            "/a?template=card&name={0}/{n}&logo={0}&picture={0}",
            other.url()
        )
    };
    let replies = (0..12).map(|n| tokio::spawn(ask(cluster.proxy(0), &target(n)).expect(200)));
    let replies: Vec<_> = replies.collect();
    wait_until("the logo is asked for", async || origin.connections() > 0).await;
    origin.hold(false);

    for reply in join_all(replies).await {
        assert_eq!(colours(&reply.unwrap()), [RED, BLUE, WHITE]);
    }
    assert_eq!(
        (origin.requests("/logo").len(), origin.connections()),
        (1, 1)
    );
    assert_eq!(other.connections(), 0);
}
