//! The type that an extension gets, and which types a browser may open without a sandbox.

use std::fs;

use crate::support::small_cluster;

const SANDBOX: &str = "content-security-policy";
/// Where IANA has registered a type other than the one in some release of NGINX.
const REGISTERED: [(&str, &str); 2] = [("js", "text/javascript"), ("bmp", "image/bmp")];

#[tokio::test]
async fn every_extension_that_nginx_knows_gets_its_type_or_the_registered_one() {
    let list = fs::read_to_string("/etc/nginx/mime.types").expect("NGINX is missing: install it");
    let (_, list) = list.split_once('{').unwrap();
    let cluster = small_cluster("").start().await;
    let (mut count, mut wrong) = (0, Vec::new());

    for mut words in list.split(';').map(str::split_whitespace) {
        let theirs = words.next().unwrap_or_default();
        for extension in words {
            count += 1;
            let registered = REGISTERED.iter().find(|it| it.0 == extension);
            let expected = registered.map_or(theirs, |it| it.1);
            let is_media = ["image/", "video/", "audio/", "font/"]
                .iter()
                .any(|kind| expected.starts_with(kind) && !expected.ends_with("+xml"));
            let is_inert = is_media || ["pdf", "m3u8"].contains(&extension);
            for key in [extension.to_owned(), extension.to_uppercase()] {
                let key = format!("file.{key}");
                cluster.put(&key, "x").await;
                let reply = cluster.proxy(0).get(&key).expect(200).await;
                let got = (reply.header("content-type"), reply.header(SANDBOX));
                if got != (Some(expected), (!is_inert).then_some("sandbox")) {
                    wrong.push(format!("{key}: {got:?}, and NGINX has {theirs}"));
                }
            }
        }
    }

    assert!(count >= 100, "only {count} extensions were read");
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}

#[tokio::test]
async fn media_is_not_sandboxed_for_its_spelling_or_its_codecs() {
    let cluster = small_cluster("").start().await;

    for (given, is_sandboxed) in [
        ("video/x-m4v", false),
        ("audio/x-m4a", false),
        ("video/webm;codecs=vp9", false),
        ("video/webm;codecs=vp8,opus", false),
        ("Video/MP4; codecs=\"avc1.42E01E, mp4a.40.2\"", false),
        ("application/ogg", false),
        ("application/pdf; name=a.pdf", false),
        ("video/webm;codecs=vp9,text/html", true),
        ("video/webm, text/html", true),
        ("video/webm;a=\"\\\\\",image/svg+xml", true),
        ("image/SVG+XML; charset=utf-8", true),
        ("audio/x-a+xml", true),
        ("video/", true),
    ] {
        let upload = cluster.proxy(0).put("file", "x");
        upload.header("content-type", given).send().await;
        let reply = cluster.proxy(0).get("file").expect(200).await;
        assert_eq!(reply.header("content-type"), Some(given));
        assert_eq!(reply.header(SANDBOX).is_some(), is_sandboxed, "{given}");
    }
}
