//! Reloading, draining and upgrading a running proxy.

use std::cell::Cell;
use std::fs;
use std::time::{Duration, Instant};

use futures_util::future::join_all;
use rustix::process::Signal;
use thumbring_integration::{
    Cli, Client, Cluster, RawConnection, UPLOAD_TOKEN, content, throughout, wait_until,
};

use crate::certificates::Tls;
use crate::support::{KIB, MIB, assert_read};

const GET: &str = "GET /file HTTP/1.1\r\nHost: test\r\n\r\n";
/// Far below the time that a proxy gives a busy connection, or an idle one in normal running.
const PROMPTLY: Duration = Duration::from_secs(3);

#[tokio::test]
async fn sighup_applies_new_settings_only_if_all_are_good() {
    let mut cluster = Cluster::of(2).start().await;
    cluster.put("file", b"body").await;
    cluster.get("file").await;
    let mut open = RawConnection::open(cluster.address("proxy0")).await;
    let path = cluster.folder_of("proxy0").join("proxy.yaml");
    let original = fs::read_to_string(&path).expect("read the config");
    let with_age =
        |age| format!("{original}paths: [{{ prefix: /, cache_control: max-age={age} }}]\n");

    fs::write(
        &path,
        with_age(1).replace(UPLOAD_TOKEN, "a-rotated-token-for-tests"),
    )
    .expect("write");
    cluster.process("proxy0").signal(Signal::HUP);
    cluster.process("proxy0").wait_for_log("reloaded").await;
    assert_read(cluster.proxy(0), "file", b"body", "HIT").await;
    open.send(GET).await;
    assert_eq!(
        open.reply().await.header("cache-control"),
        Some("max-age=1")
    );

    fs::write(&path, with_age(2) + "no_such_setting: 1\n").expect("write");
    cluster.process("proxy0").signal(Signal::HUP);
    cluster
        .process("proxy0")
        .wait_for_log("old settings stay")
        .await;
    assert!(cluster.log("proxy0").contains("no_such_setting"));
    open.send(GET).await;
    assert_eq!(
        open.reply().await.header("cache-control"),
        Some("max-age=1")
    );

    cluster.proxy(0).put("other", b"").expect(401).await;
    let rotated = Client::new(cluster.address("proxy0")).with_token("a-rotated-token-for-tests");
    rotated.put("other", b"").expect(201).await;
}

#[tokio::test]
async fn sigterm_finishes_a_slow_download_and_upload() {
    let mut cluster = Cluster::of(2).start().await;
    let address = cluster.address("proxy0");
    // More than the sockets' buffers hold, so the proxy cannot be done with it early.
    let body = content("file", 16 * MIB);
    cluster.put("file", &body).await;
    let mut download = RawConnection::open(address).await;
    download.send(GET).await;
    assert_eq!(download.reply_head().await.status, 200);
    let headers = ["Content-Length: 8", "Expect: 100-continue"];
    let mut upload = RawConnection::begin_upload(address, "slow", &headers).await;
    assert_eq!(upload.reply_head().await.status, 100);
    upload.send("half").await;

    cluster.process("proxy0").signal(Signal::TERM);
    throughout(Duration::from_secs(1), async || {
        assert!(cluster.is_running("proxy0"))
    })
    .await;
    upload.send("more").await;
    let reply = upload.reply().await;
    assert_eq!((reply.status, reply.copies()), (201, 2));
    throughout(Duration::from_millis(500), async || {
        assert!(cluster.is_running("proxy0"))
    })
    .await;
    assert!(download.receive(body.len()).await == body);

    let finished = Instant::now();
    assert!(cluster.process("proxy0").wait().await.success());
    assert!(finished.elapsed() < PROMPTLY, "{:?}", finished.elapsed());
    assert!(cluster.disk("a").holds("slow", "halfmore"));
}

#[tokio::test]
async fn sigterm_does_not_wait_for_idle_connections() {
    let mut cluster = Cluster::of(2).start().await;
    let _unused = RawConnection::open(cluster.address("proxy0")).await;
    let mut used = RawConnection::open(cluster.address("proxy0")).await;
    used.send(GET).await;
    assert_eq!(used.reply().await.status, 404);

    let began = Instant::now();
    assert!(cluster.terminate("proxy0").await.success());

    assert!(began.elapsed() < PROMPTLY, "{:?}", began.elapsed());
    assert!(used.receive_until_closed().await.is_empty());
}

#[tokio::test]
async fn upgrade_under_load_fails_no_request() {
    let tls = Tls::new();
    let mut cluster = Cluster::of(2).proxy_yaml(&tls.setting()).start().await;
    let address = cluster.address("proxy0");
    cluster.put("file", b"body").await;
    let (rounds, done) = (Cell::new(0), Cell::new(false));
    // A bare socket, since a client library would hide a dropped connection by trying again.
    let read = async |_| {
        while !done.get() {
            let mut connection = RawConnection::open(address).await;
            while !done.get() {
                connection.send(GET).await;
                let reply = connection.reply().await;
                assert!(reply.status == 200 && reply.body == b"body", "{reply:?}");
                if reply.header("connection") == Some("close") {
                    break;
                }
            }
        }
    };
    let write = async |number: usize| {
        let client = Client::new(address).with_token(UPLOAD_TOKEN);
        while !done.get() {
            let key = format!("{number}/{}", rounds.replace(rounds.get() + 1));
            let body = content(&key, KIB);
            client.put(&key, &body).expect(201).await;
            assert!(client.get(&key).expect(200).await.body == body);
        }
    };
    let more_traffic = async || {
        let goal = rounds.get() + 20;
        wait_until("traffic flows", async || rounds.get() > goal).await;
    };
    let upgrade = async {
        let cli = Cli::in_folder(&cluster.folder_of("proxy0"));
        let successor = cli.spawn(
            "successor",
            &["proxy", "--config", "proxy.yaml", "--upgrade"],
        );
        successor.wait_for_log("ready to take over").await;
        more_traffic().await;
        cluster.process("proxy0").signal(Signal::QUIT);
        assert!(cluster.process("proxy0").wait().await.success());
        more_traffic().await;
        done.set(true);
        successor
    };

    let (successor, ..) = tokio::join!(
        upgrade,
        join_all((0..4).map(read)),
        join_all((0..2).map(write))
    );

    tls.expect("file", &[], "2 200").await;
    assert_eq!(cluster.status().await.nodes.len(), 2);
    assert!(!successor.log().contains("panicked at"));
}

#[tokio::test]
async fn sigquit_with_no_successor_leaves_the_proxy_serving() {
    let mut cluster = Cluster::of(2).start().await;
    cluster.put("file", b"body").await;
    let address = cluster.address("proxy0");

    cluster.process("proxy0").signal(Signal::QUIT);

    wait_until("the proxy gives up on a successor", async || {
        let gave_up = cluster.log("proxy0").contains("this one stays");
        Client::new(address).get("file").expect(200).await;
        gave_up
    })
    .await;
    cluster.put("file", b"more").await;
    assert!(cluster.terminate("proxy0").await.success());
}

#[tokio::test]
async fn successor_that_could_not_listen_gives_up_before_the_hand_over() {
    let cluster = Cluster::of(2).start().await;
    cluster.put("file", b"body").await;
    let taken = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let folder = cluster.folder_of("proxy0");
    let settings = fs::read_to_string(folder.join("proxy.yaml")).unwrap();
    let (ours, theirs) = (cluster.address("proxy0"), taken.local_addr().unwrap());
    let moved = settings.replace(&ours.to_string(), &theirs.to_string());
    fs::write(folder.join("moved.yaml"), moved).unwrap();

    let cli = Cli::in_folder(&folder);
    let output = cli
        .run(&["proxy", "--config", "moved.yaml", "--upgrade"])
        .await;

    output.assert_failure(1, &["already in use"]);
    assert_eq!(cluster.get("file").await, b"body");
}
