//! Importing an old server's files while it is the origin.

use std::path::Path;

use thumbring_integration::{ADMIN_TOKEN, Cli, Client, Cluster, UPLOAD_TOKEN, wait_until};

use crate::mock::Origin;
use crate::nginx::Nginx;
use crate::support::{assert_counts, assert_incomplete, keys, write};

pub async fn in_front_of(root: &Path, locations: &str) -> (Nginx, Cluster) {
    let root = root.display();
    let server = |address| format!("server {{ listen {address}; root {root}; {locations} }}");
    let nginx = Nginx::start(server).await;
    let origin = format!("origin: http://{}", nginx.address());
    (nginx, Cluster::of(2).proxy_yaml(&origin).start().await)
}

#[tokio::test]
async fn what_nginx_hides_is_left_out_and_named_and_the_rest_is_imported() {
    let root = tempfile::tempdir().unwrap();
    let locations = r#"
        location /denied/ { deny all; }
        location = /.htpasswd { deny all; }
        location ~ /\.(env|git) { return 404; }
        location /staff/ { auth_basic staff; auth_basic_user_file /dev/null; }
        location /members/ { return 302 /login; }
        location /fresh/ { add_header Cache-Control no-store; }
        location /own/ { add_header Cache-Control private; }"#;
    let hidden = [
        "denied/a.jpg",
        ".htpasswd",
        ".env",
        ".git/config",
        "staff/a.jpg",
        "members/a.jpg",
    ];
    let served = ["cat.jpg", "empty.txt", "fresh/a.jpg", "own/a.jpg"];
    let body = |name: &'static str| name.strip_prefix("empty.txt").unwrap_or(name);
    for name in hidden.into_iter().chain(served).chain(["deleted.jpg"]) {
        write(root.path(), name, body(name));
    }
    let (nginx, cluster) = in_front_of(root.path(), locations).await;
    cluster.delete("deleted.jpg").await;
    // With no proxy.yaml to read, only the proxy can say that it has an origin.
    let admin = cluster.admin(0).client().address().to_string();
    let cli = Cli::in_folder(root.path())
        .env("THUMBRING_URL", &cluster.address("proxy0").to_string())
        .env("THUMBRING_UPLOAD_TOKEN", UPLOAD_TOKEN)
        .env("THUMBRING_ADMIN", &admin)
        .env("THUMBRING_ADMIN_TOKEN", ADMIN_TOKEN);

    assert_counts(&cli.run(&["import", ".", "--dry-run"]).await, [4, 0, 7, 0]);
    assert_eq!(keys(&cluster).await, [""; 0]);
    let output = cli.run(&["import", "."]).await;

    assert_counts(&output, [4, 0, 7, 0]);
    for name in hidden {
        let line = format!("skipped: ./{name}: ");
        assert!(output.stderr.contains(&line), "{output:#?}");
    }
    assert!(!output.stderr.contains("token"), "{output:#?}");
    assert_eq!(keys(&cluster).await, served);
    assert_counts(
        &cli.run(&["import", ".", "--overwrite"]).await,
        [1, 4, 6, 0],
    );

    let denied = ["import", "denied", "--prefix", "denied", "--ignore-origin"];
    assert_incomplete(&cli.run(&denied[..4]).await, [0, 0, 1, 0], "serves none");
    assert_counts(&cli.run(&denied).await, [1, 0, 0, 0]);
    drop(nginx);
    for name in served.into_iter().chain(["denied/a.jpg"]) {
        assert_eq!(cluster.get(name).await, body(name).as_bytes());
    }
}

#[tokio::test]
async fn nginx_s_placeholder_is_not_stored_and_takes_no_key() {
    let root = tempfile::tempdir().unwrap();
    write(root.path(), "none.png", "none");
    write(root.path(), "album/cat.jpg", "meow");
    let (_nginx, cluster) = in_front_of(
        root.path(),
        "error_page 404 =302 @none; location @none { return 302 /none.png; }",
    )
    .await;

    assert_eq!(cluster.get("dog.jpg").await, b"none");
    cluster.assert_missing("album").await;
    assert_eq!(keys(&cluster).await, [""; 0]);

    let create = cluster.proxy(0).put("dog.jpg", "woof");
    create.header("if-none-match", "*").expect(201).await;
    let import = ["import", root.path().to_str().unwrap()];
    assert_counts(&cluster.run(&import).await, [2, 0, 0, 0]);
    assert_eq!(
        keys(&cluster).await,
        ["album/cat.jpg", "dog.jpg", "none.png"]
    );
}

#[tokio::test]
async fn an_origin_that_serves_anything_is_warned_of() {
    let root = tempfile::tempdir().unwrap();
    write(root.path(), "none.png", "none");
    let (_nginx, cluster) = in_front_of(root.path(), "try_files $uri /none.png;").await;
    write(cluster.folder(), "in/cat.jpg", "a cat");

    let output = cluster.run(&["import", "in"]).await;

    assert_counts(&output, [0, 0, 0, 1]);
    output.assert_failure(
        1,
        &[
            "does not exist",
            "in/cat.jpg: the origin serves other bytes",
        ],
    );
    assert_eq!(keys(&cluster).await, [""; 0]);
}

#[tokio::test]
async fn an_origin_that_fails_for_a_moment_is_asked_again() {
    let origin = Origin::start().await;
    let cluster = Cluster::of(2).proxy_yaml(&origin.setting()).start().await;
    for name in ["denied", "fine", "cut", "script.php", "unserved"] {
        write(&cluster.folder().join("in"), name, "text");
    }
    origin.status("/denied", 503);
    origin.file("/fine", &[], "text");
    origin.raw("/cut", 200, &["Content-Length: 4"], "te");
    origin.file("/script.php", &["Cache-Control: no-store"], "its output");
    let mut import = cluster.cli().spawn("import", &["import", "in"]);
    wait_until("the rest are in", async || keys(&cluster).await.len() == 2).await;

    origin.status("/denied", 403);

    assert_eq!(import.wait().await.code(), Some(1));
    for line in [
        "skipped: in/denied: the origin refuses it (403)",
        "failed: in/script.php: the origin serves other bytes",
        "skipped: in/unserved: the origin hides it (404)",
    ] {
        assert!(import.log().contains(line), "{}", import.log());
    }
    assert_eq!(keys(&cluster).await, ["cut", "fine"]);
    assert_eq!(cluster.get("cut").await, b"text");
}

#[tokio::test]
async fn a_path_that_a_front_server_guards_does_not_stop_the_rest() {
    let cluster = Cluster::of(2).start().await;
    let proxy = cluster.address("proxy0");
    let front = Nginx::start(|address| {
        format!(
            "server {{
                listen {address};
                location / {{ proxy_pass http://{proxy}; }}
                location /denied {{ deny all; }}
                location /staff {{ auth_basic staff; auth_basic_user_file /dev/null; }}
            }}"
        )
    })
    .await;
    for name in ["denied", "fine", "staff"] {
        write(&cluster.folder().join("in"), name, "text");
    }

    let url = front.address().to_string();
    let output = cluster.run(&["import", "in", "--url", &url]).await;

    assert_counts(&output, [1, 0, 0, 2]);
    output.assert_failure(1, &["in/denied: ", "403", "in/staff: ", "401"]);
    Client::new(proxy).get("fine").expect(200).await;
}

#[tokio::test]
async fn only_a_writer_may_ask_about_the_origin_and_asking_stores_nothing() {
    let origin = Origin::start().await;
    origin.file("/cat.jpg", &[], "meow");
    let cluster = Cluster::of(2).proxy_yaml(&origin.setting()).start().await;
    let ask = |client: &Client, word| client.put("cat.jpg", "x").header("thumbring-import", word);

    let visitor = Client::new(cluster.address("proxy0"));
    ask(&visitor, "ask").expect(401).await;
    ask(cluster.proxy(0), "aks").expect(400).await;
    assert_eq!(origin.connections(), 0);
    let report: serde_json::Value = ask(cluster.proxy(0), "ask").expect(200).await.json();

    assert!(
        report["origin"] == "serves" && report["size"] == 4,
        "{report}"
    );
    assert_eq!(keys(&cluster).await, [""; 0]);
}

#[tokio::test]
async fn origin_host_chooses_the_site_of_a_name_based_server() {
    let root = tempfile::tempdir().unwrap();
    write(root.path(), "album/cat.jpg", "meow");
    write(root.path(), "dog.jpg", "woof");
    let path = root.path().to_str().unwrap();
    let nginx = Nginx::start(|address| {
        format!(
            "server {{ listen {address} default_server; return 403; }}
            server {{
                listen {address}; server_name img.example.com; root {path};
                location = /alias.jpg {{ return 302 /album/cat.jpg; }}
            }}"
        )
    })
    .await;
    let address = nginx.address();
    let origin = format!(r#"origin: {{ url: "http://{address}", host: img.example.com }}"#);
    let cluster = Cluster::of(2).proxy_yaml(&origin).start().await;

    // NGINX's redirects have that name, with the port that it listens on.
    assert_eq!(cluster.get("alias.jpg").await, b"meow");
    cluster.assert_missing("album").await;
    assert_eq!(cluster.get("dog.jpg").await, b"woof");
    assert_counts(&cluster.run(&["import", path]).await, [1, 1, 0, 0]);
}
