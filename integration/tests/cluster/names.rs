//! How a path becomes a key.

use http::Method;
use thumbring_integration::{Cluster, Files, RawConnection, UPLOAD_TOKEN, content};

use crate::ABC;

/// Uploads different bytes under each name, then deletes them one by one.
async fn assert_independent(names: &[&str]) {
    let cluster = Cluster::of(3).start().await;
    let mut files = Files::new();
    for &name in names {
        let body = content(name, 100);
        assert_eq!(
            cluster.proxy(0).put(name, &body).expect(201).await.copies(),
            2
        );
        files.insert(name.to_owned(), Some(body));
    }
    cluster.wait_for_exact_copies(&ABC, &files).await;

    for &name in names {
        cluster.assert_serves(&files).await;
        cluster.delete(name).await;
        files.insert(name.to_owned(), None);
    }
    cluster.assert_serves(&files).await;
    cluster.wait_for_exact_copies(&ABC, &files).await;
}

#[tokio::test]
async fn odd_names_keep_their_bytes() {
    assert_independent(&[
        "my photo.jpg",
        "my+photo.jpg",
        "my%20photo.jpg",
        "100%.jpg",
        "#1.jpg",
        "what?.jpg",
        "caf\u{e9}.jpg",
        "cafe\u{301}.jpg",
        "line\r\nbreak.jpg",
        "back\\slash.jpg",
        "..hidden/...",
        &"long".repeat(250),
        &"\u{732b}".repeat(341),
    ])
    .await;
}

#[tokio::test]
async fn a_key_is_no_folder_and_case_counts() {
    assert_independent(&["a", "a/b", "a/b/c", "A", "cat.png", "Cat.png", "cat.PNG"]).await;
}

#[tokio::test]
async fn no_path_is_reserved() {
    assert_independent(&[
        "healthz",
        "metrics",
        "status",
        "ring",
        "files/x",
        "marker.json",
    ])
    .await;
}

#[tokio::test]
async fn paths_are_read_as_nginx_reads_them() {
    let cluster = Cluster::of(3).start().await;
    cluster.put("a/b+c.jpg", b"same").await;

    for path in [
        "/a/b+c.jpg",
        "/a/b%2bc.jpg",
        "/%61%2Fb%2Bc.jpg",
        "//a///b+c.jpg",
        "/a/./b+c.jpg",
        "/a/x/../b+c.jpg",
        "/a/x/%2e%2e/b+c.jpg",
        "/a/b+c.jpg?utm_source=feed",
    ] {
        assert_eq!(
            cluster
                .proxy(0)
                .request(Method::GET, path)
                .expect(200)
                .await
                .body,
            b"same"
        );
    }
    for path in ["/a/b%20c.jpg", "/a/b%252Bc.jpg", "/a/b+c.jpg/", "/"] {
        cluster
            .proxy(0)
            .request(Method::GET, path)
            .expect(404)
            .await;
    }
}

#[tokio::test]
async fn a_key_need_not_be_utf_8() {
    let cluster = Cluster::of(3).start().await;
    let request = |method, path| cluster.proxy(0).request(method, path);

    assert_eq!(
        request(Method::PUT, "/caf%E9")
            .body("latin")
            .expect(201)
            .await
            .copies(),
        2
    );

    assert_eq!(
        request(Method::GET, "/caf%e9").expect(200).await.body,
        b"latin"
    );
    request(Method::GET, "/caf%E8").expect(404).await;
}

#[tokio::test]
async fn bad_paths_are_refused_and_store_nothing() {
    let cluster = Cluster::of(3).start().await;
    let too_long = format!("/{}", "k".repeat(1025));
    let bad = [
        "/../x",
        "/a/../../x",
        "/%2e%2e/x",
        "/%00",
        "/x%00.jpg",
        "/%zz",
        "/x%",
        "/x%4",
    ];

    for (path, status) in bad
        .map(|path| (path, 400))
        .into_iter()
        .chain([(&*too_long, 414)])
    {
        for method in ["GET", "PUT", "DELETE"] {
            let mut connection = RawConnection::open(cluster.address("proxy0")).await;
            let request = format!(
                "{method} {path} HTTP/1.1\r\nHost: test\r\nContent-Length: 0\r\n\
                 Authorization: Bearer {UPLOAD_TOKEN}\r\n\r\n"
            );
            connection.send(request).await;
            let reply = connection.reply().await;
            assert_eq!(reply.status, status, "{method} {path} gave {reply:?}");
            reply.assert_refusal(status);
        }
    }

    cluster.wait_for_exact_copies(&ABC, &Files::new()).await;
    cluster.put(&"k".repeat(1024), b"the longest").await;
}
