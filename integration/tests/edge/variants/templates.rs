//! Keeping templates: the admin routes and the commands.

use std::fs;

use thumbring_integration::Cli;

use super::cards::{CARD, colours, store};
use super::*;
use crate::mock::Origin;

#[tokio::test]
async fn a_template_is_kept_like_any_file_but_out_of_the_public_s_reach() {
    let origin = Origin::start().await;
    let mut cluster = Cluster::of(2)
        .proxies(2)
        .proxy_yaml(&origin.setting())
        .start()
        .await;
    let admin = |cluster: &Cluster, proxy| cluster.admin(proxy).client().clone();
    admin(&cluster, 0)
        .get("templates/card")
        .send()
        .await
        .assert_refusal(404);
    admin(&cluster, 0)
        .delete("templates/card")
        .send()
        .await
        .assert_refusal(404);
    assert_eq!(origin.connections(), 0);

    let reply = admin(&cluster, 0)
        .put("templates/card", CARD)
        .expect(201)
        .await;
    assert_eq!(reply.copies(), 2);
    admin(&cluster, 0)
        .put("templates/card", CARD)
        .expect(204)
        .await;
    cluster.put("templates/card", "a public file").await;
    cluster.delete("templates/card").await;
    for target in ["/templates/card", "//templates/card", "/%2Ftemplates/card"] {
        ask(cluster.proxy(0), target).expect(404).await;
    }
    let stranger = Client::new(admin(&cluster, 0).address());
    stranger.get("templates/card").expect(401).await;
    stranger.put("templates/card", CARD).expect(401).await;
    assert_eq!(cluster.run(&["list"]).await.success(), "");

    cluster.kill("a");
    let reply = admin(&cluster, 1).get("templates/card").expect(200).await;
    assert_eq!(reply.text(), CARD);
    admin(&cluster, 1)
        .delete("templates/card")
        .expect(204)
        .await;
    admin(&cluster, 1).get("templates/card").expect(404).await;
}

#[tokio::test]
async fn templates_move_with_a_ring_change() {
    let cluster = Cluster::of(2).spares(2).start().await;
    store(&cluster, CARD).await;

    let epoch = cluster
        .admin(0)
        .apply(&cluster.ring_yaml(&["c", "d"], ""))
        .await;
    cluster.wait_until_stable(epoch).await;

    assert_eq!(cluster.run(&["template", "list"]).await.success(), "card\n");
    assert_eq!(
        cluster.run(&["template", "get", "card"]).await.success(),
        CARD
    );
    cluster.run(&["verify"]).await.success();
}

#[tokio::test]
async fn an_invalid_template_is_refused_with_its_line_and_the_old_one_stays() {
    let cluster = Cluster::of(2).start().await;
    let admin = cluster.admin(0).client();
    store(&cluster, CARD).await;

    for (right, wrong, wanted) in [
        (
            "width: 60",
            "width: 5000",
            "line 1: canvas.width: \"5000\" is not",
        ),
        ("name: null", "w: null", "line 2: variables.w: a URL uses"),
        (
            "name: null",
            "was: null",
            "line 2: variables: duplicate key `was`",
        ),
        (
            "fit: cover",
            "fit: fill",
            "line 4: layers[0].fit: found \"fill\"",
        ),
        (
            "fit: cover",
            "fits: cover",
            "line 4: layers[0]: unknown key `fits`",
        ),
        (
            "/logo",
            "'http://127.0.0.1:1/logo'",
            "line 5: layers[1].picture: ",
        ),
        (
            "if: was",
            "if: is",
            "line 6: layers[2].if: there is no variable \"is\"",
        ),
        ("  - { text", "\t- { text", "line 7: not valid YAML"),
        (
            "{name}",
            "{name",
            "line 7: layers[3].text: a { is not closed",
        ),
        (
            "if: was",
            "<<: { if: was }",
            "line 6: layers[2]: merge keys",
        ),
        (CARD, "", "line 1: missing key `canvas`"),
    ] {
        let reply = admin
            .put("templates/card", CARD.replace(right, wrong))
            .send()
            .await;
        reply.assert_refusal(400);
        assert!(reply.text().starts_with(wanted), "{reply:?}");
    }
    for (name, body, status) in [
        ("card", picture(RED), 400),
        ("card", vec![b' '; 65 << 10], 413),
        ("a/b", CARD.into(), 400),
        (".", CARD.into(), 400),
        ("", CARD.into(), 400),
    ] {
        let request = admin.request(Method::PUT, &format!("/templates/{name}"));
        request.body(body).send().await.assert_refusal(status);
    }
    assert_eq!(admin.get("templates/card").expect(200).await.text(), CARD);
}

#[tokio::test]
async fn the_commands_store_a_template_and_preview_what_a_proxy_draws() {
    let cluster = rendering("any_size: true").start().await;
    for (name, bytes) in [
        ("logo", picture(BLUE)),
        ("p", picture(RED)),
        ("card.yaml", CARD.into()),
    ] {
        fs::write(cluster.folder().join(name), &bytes).unwrap();
        cluster.put(name, bytes).await;
    }
    let run = async |line: &str| cluster.run(&line.split(' ').collect::<Vec<_>>()).await;

    assert!(
        run("check card.yaml")
            .await
            .success()
            .contains("a template")
    );
    for name in ["second", "card"] {
        run(&format!("template put {name} card.yaml"))
            .await
            .success();
    }
    assert_eq!(run("template list").await.success(), "card\nsecond\n");
    run("template delete second").await.success();
    assert_eq!(run("template list").await.success(), "card\n");
    run("template get second")
        .await
        .assert_failure(1, &["no template called"]);
    run("template get a/b")
        .await
        .assert_failure(2, &["a template's name"]);

    for rest in ["-o out.PNG", "fm=auto -o auto.png"] {
        let line = format!("template preview card.yaml p name=É&=% was=1 {rest}");
        run(&line).await.success();
    }
    let served = ask(
        cluster.proxy(0),
        "/p?template=card&name=%C3%89%26=%25&was=1",
    );
    let served = served.expect(200).await;
    assert_eq!(colours(&served), [RED, BLUE, [0; 3]]);
    for name in ["out.PNG", "auto.png"] {
        assert!(served.body == fs::read(cluster.folder().join(name)).unwrap());
    }
    for (arguments, code, cause) in [
        ("p -o x.png", 2, "name: the template needs"),
        ("p nmae=1 -o x.png", 2, "nmae: the template has no such"),
        ("p name=1 -o x.txt", 2, "--output"),
        (
            "p name=1 --root none -o x.png",
            1,
            "the layer picture /logo: cannot read none/logo",
        ),
        ("card.yaml name=1 -o x.png", 1, "not a JPEG"),
    ] {
        let output = run(&format!("template preview card.yaml {arguments}")).await;
        output.assert_failure(code, &[cause]);
    }
    assert!(!cluster.folder().join("x.png").exists());
}

#[tokio::test]
async fn a_template_draws_the_same_however_it_was_saved() {
    let folder = tempfile::tempdir().unwrap();
    let (cli, path) = (Cli::in_folder(folder.path()), |name| {
        folder.path().join(name)
    });
    fs::write(path("a"), picture(RED)).unwrap();
    let text = "canvas: { width: 90, height: 30 }\nlayers:\n  - text: é €5\n";
    let utf16 = format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect();
    let in_1252 = |character| {
        if character == '€' {
            0x80
        } else {
            character as u8
        }
    };
    let saved: [Vec<u8>; 4] = [
        text.into(),
        format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        utf16,
        text.chars().map(in_1252).collect(),
    ];
    let mut cards = Vec::new();
    for bytes in saved {
        fs::write(path("t"), bytes).unwrap();
        cli.run(&["template", "preview", "t", "a", "-o", "out.png"])
            .await
            .success();
        cards.push(fs::read(path("out.png")).unwrap());
    }
    assert!(cards.iter().all(|card| *card == cards[0]));
}

#[tokio::test]
async fn the_example_in_the_manual_is_the_one_in_its_folder_and_draws() {
    let docs = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs");
    let read = |name| fs::read_to_string(docs.join(name)).unwrap();
    assert!(read("templates.md").contains(&read("example/sale.yaml")));

    let folder = tempfile::tempdir().unwrap();
    let [template, photo] = ["sale.yaml", "mug.jpg"].map(|it| docs.join("example").join(it));
    let [template, photo] = [&template, &photo].map(|path| path.to_str().unwrap());
    let arguments = [
        "template", "preview", template, photo, "name=a", "price=1", "w=90", "-o", "a.jpg",
    ];
    Cli::in_folder(folder.path())
        .run(&arguments)
        .await
        .success();
    assert!(
        fs::read(folder.path().join("a.jpg"))
            .unwrap()
            .starts_with(b"\xff\xd8")
    );
}
