//! Uploads by `multipart/form-data`, and bodies that are not the file itself.

use std::fs;

use http::Method;
use serde_json::Value;
use thumbring_integration::{Cluster, RawConnection, Request, UPLOAD_TOKEN, content};

use crate::support::{FORM_TYPE, Nginx, curl, form, small_cluster, visitor};

const BASE64_PART: &str = "\r\nContent-Transfer-Encoding: BASE64\r\n\r\nYg==";

fn post(cluster: &Cluster, body: &str) -> Request {
    let request = cluster.proxy(0).request(Method::POST, "/album/");
    request.header("content-type", FORM_TYPE).body(body)
}

#[tokio::test]
async fn curl_uploads_several_files_in_one_form() {
    let cluster = small_cluster("").start().await;
    let files = [
        ("my cat.jpg", 1000, "", "image/jpeg"),
        ("empty.png", 0, "", "image/png"),
        ("typed", 10, ";type=image/avif", "image/avif"),
        ("film.mp4", 12 << 20, "", "video/mp4"),
    ];
    let mut args = vec![
        format!("http://{}/album/", cluster.address("proxy0")),
        format!("-HAuthorization: Bearer {UPLOAD_TOKEN}"),
        "-Fcaption=not a file".to_owned(),
    ];
    for (name, length, option, _) in files {
        let path = cluster.folder().join(name);
        fs::write(&path, content(name, length)).unwrap();
        args.push(format!("-Ffile=@{}{option}", path.display()));
    }

    let (status, body) = curl(&args.iter().map(String::as_str).collect::<Vec<_>>());

    assert_eq!(status, 201, "{body}");
    let listed: Vec<Value> = serde_json::from_str(&body).unwrap();
    assert_eq!(listed.len(), files.len());
    for (entry, (name, length, _, kind)) in listed.iter().zip(files) {
        assert_eq!(entry["key"], format!("album/{name}"));
        assert_eq!(
            (&entry["bytes"], &entry["copies"]),
            (&length.into(), &1.into())
        );
        let path = entry["path"].as_str().unwrap();
        let reply = cluster
            .proxy(0)
            .request(Method::GET, path)
            .expect(200)
            .await;
        assert!(reply.body == content(name, length), "{name}");
        assert_eq!(reply.header("etag"), entry["etag"].as_str());
        assert_eq!(reply.header("content-type"), Some(kind));
    }
    cluster.assert_missing("album/caption").await;
}

#[tokio::test]
async fn awkward_names_are_kept_and_none_leaves_the_folder() {
    let cluster = small_cluster("").start().await;
    let kept = [
        "a+b 100%.jpg",
        "what?#.jpg",
        "caf\u{e9} \u{732b}.jpg",
        "cafe\u{301}.jpg",
        "semi;colon=x.jpg",
        "..%2Fencoded.jpg",
        "...",
    ];
    let cut = [
        ("../up.jpg", "up.jpg"),
        ("/root/absolute.jpg", "absolute.jpg"),
        ("a/../../../far.jpg", "far.jpg"),
        ("C:\\Users\\me\\windows.jpg", "windows.jpg"),
        ("..\\back.jpg", "back.jpg"),
    ];
    for (sent, name) in kept.map(|name| (name, name)).into_iter().chain(cut) {
        let listed: Value = post(&cluster, &form(&[(sent, sent)]))
            .expect(201)
            .await
            .json();
        let key = format!("album/{name}");
        assert_eq!(listed[0]["key"], key);
        assert_eq!(cluster.get(&key).await, sent.as_bytes());
        cluster.assert_missing(name).await;
    }
}

#[tokio::test]
async fn a_bad_form_stores_nothing() {
    let cluster = small_cluster("").uploads("max_size: 1MiB").start().await;
    cluster.put("album/taken.jpg", "kept").await;
    let with = |name, body| form(&[("good.jpg", "good"), (name, body)]);
    let (whole, long, large) = (with("b.jpg", "b"), "n".repeat(1100), "x".repeat(1 << 20));
    let names: Vec<String> = (0..100).map(|number| format!("{number}.jpg")).collect();
    let mut many = vec![("good.jpg", "good")];
    many.extend(names.iter().map(|name| (name.as_str(), "x")));
    let bare = |path| cluster.proxy(0).request(Method::POST, path).body(&whole);
    let anonymous = visitor(&cluster)
        .request(Method::POST, "/album/")
        .body(&whole);

    let refused = [
        (post(&cluster, &with("..", "x")), 400),
        (post(&cluster, &with("folder/", "x")), 400),
        (post(&cluster, &with("a\0b", "x")), 400),
        (post(&cluster, &with("other/good.jpg", "twice")), 400),
        (post(&cluster, &with(&long, "x")), 414),
        (post(&cluster, &with("large.jpg", &large)), 413),
        (post(&cluster, &form(&many)), 413),
        (
            post(&cluster, whole.strip_suffix("--frontier--\r\n").unwrap()),
            400,
        ),
        (
            post(&cluster, &form(&[("", "a file input left empty")])),
            400,
        ),
        (post(&cluster, ""), 400),
        (
            post(&cluster, &whole.replace("\r\n\r\nb", BASE64_PART)),
            400,
        ),
        (
            post(&cluster, &whole).header("content-md5", "1B2M2Y8AsgTpgAmY7PhCfg=="),
            400,
        ),
        (
            post(&cluster, &with("taken.jpg", "x")).header("if-none-match", "*"),
            412,
        ),
        (bare("/album/"), 400),
        (
            bare("/album/").header("content-type", "multipart/form-data"),
            400,
        ),
        (
            bare("/album/").header("content-type", "multipart/form-data; boundary=other"),
            400,
        ),
        (bare("/album").header("content-type", FORM_TYPE), 405),
        (anonymous.header("content-type", FORM_TYPE), 401),
    ];
    for (row, (request, status)) in refused.into_iter().enumerate() {
        let reply = request.send().await;
        assert_eq!(reply.status, status, "row {row}: {reply:?}");
        reply.assert_refusal(status);
        cluster.assert_missing("album/good.jpg").await;
    }
    assert_eq!(cluster.get("album/taken.jpg").await, b"kept");
    post(&cluster, &whole).expect(201).await;
}

#[tokio::test]
async fn a_stranger_s_page_cannot_post_to_an_anonymous_cluster() {
    let plan = small_cluster("cors: { origins: ['https://shop.example'] }");
    let cluster = plan.uploads("token: null\nanonymous: true").start().await;
    let own = format!("http://{}", cluster.proxy(0).address());

    for (origin, site, status) in [
        ("https://other.example", Some("cross-site"), 403),
        ("http://127.0.0.1:1", Some("same-site"), 403),
        ("http://other.example", None, 403),
        ("null", None, 403),
        ("https://shop.example", Some("cross-site"), 201),
        ("https://front.example", Some("same-origin"), 201),
        (&own, None, 201),
    ] {
        let mut request = post(&cluster, &form(&[("a.jpg", "a")])).header("origin", origin);
        if let Some(site) = site {
            request = request.header("sec-fetch-site", site);
        }
        assert_eq!(request.send().await.status, status, "{origin}");
        if status == 403 {
            cluster.assert_missing("album/a.jpg").await;
        }
    }
}

#[tokio::test]
async fn a_put_whose_body_is_not_the_file_is_refused_with_the_cause() {
    let (cluster, nginx) = tokio::join!(small_cluster("").start(), Nginx::with_files());
    cluster.put("cat.jpg", "meow").await;
    let (chunks, whole) = ("1\r\nx\r\n0\r\n\r\n", form(&[("cat.jpg", "purr")]));
    let as_form = format!(
        "Content-Type: {FORM_TYPE}\r\nContent-Length: {}",
        whole.len()
    );
    let in_two_lines = "Transfer-Encoding: gzip\r\nTransfer-Encoding: chunked";
    let for_s3 = "Content-Encoding: aws-chunked\r\nContent-Length: 11";

    for (headers, body, theirs, ours, cause) in [
        ("Accept: */*", "", 500, 411, "Content-Length: 0"),
        (
            "Transfer-Encoding: gzip, chunked",
            chunks,
            501,
            501,
            "only be chunked",
        ),
        (in_two_lines, chunks, 400, 501, "only be chunked"),
        (&as_form, &whole, 201, 415, "POST the form"),
        (for_s3, chunks, 204, 415, "aws-chunked"),
    ] {
        let send = async |address| {
            let mut upload = RawConnection::begin_upload(address, "cat.jpg", &[headers]).await;
            upload.send(body).await;
            upload.reply().await
        };
        assert_eq!(send(nginx.address()).await.status, theirs, "{headers}");
        let reply = send(cluster.address("proxy0")).await;
        reply.assert_refusal(ours);
        assert!(reply.text().contains(cause), "{reply:?}");
        assert_eq!(cluster.get("cat.jpg").await, b"meow");
    }
}

#[tokio::test]
async fn empty_and_mislabelled_files_are_still_taken() {
    let cluster = small_cluster("").start().await;
    cluster.put("by-length", "meow").await;
    cluster.put("in-chunks", "meow").await;

    for (key, headers, body, status) in [
        ("by-length", "Content-Length: 0", "", 204),
        ("in-chunks", "Transfer-Encoding: Chunked", "0\r\n\r\n", 204),
        // As hyper sends an empty file.
        ("new", "Accept: */*", "", 201),
        ("new", "Accept: */*", "", 204),
    ] {
        let address = cluster.address("proxy0");
        let mut upload = RawConnection::begin_upload(address, key, &[headers]).await;
        upload.send(body).await;
        assert_eq!(upload.reply().await.status, status, "{key}");
        assert_eq!(cluster.get(key).await, b"");
    }
    let bare = cluster.proxy(0).put("bare.jpg", "meow");
    bare.header("content-type", "multipart/form-data")
        .expect(201)
        .await;
    assert_eq!(cluster.get("bare.jpg").await, b"meow");
}
