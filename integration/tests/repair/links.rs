//! A real node's end of a link, with callers that are slow, rude or of another release.

use std::future::poll_fn;
use std::time::Duration;

use futures_util::future::join_all;
use thumbring_config::{Secret, Setting};
use thumbring_integration::{CLUSTER, Client, Cluster, PATIENCE, SECRET, content, eventually};
use thumbring_protocol::api::ANY_EPOCH;
use thumbring_protocol::client::{Caller, Error, NodeClient};
use thumbring_protocol::link::{FrameReader, FrameWriter, Get, PROTOCOL, Reply, Request};
use thumbring_ring::{Key, Layout};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{sleep, timeout};

use crate::support::*;

/// Large enough to be a file of its own on the disk.
const LARGE: usize = 5 << 20;

/// A link to node a that sends whatever the test says.
struct RawLink {
    stream: TcpStream,
    reader: FrameReader,
}

impl RawLink {
    async fn open(cluster: &Cluster) -> Self {
        let mut stream = TcpStream::connect(cluster.address("a")).await.unwrap();
        let version = thumbring_protocol::api::VERSION;
        let request = format!(
            "GET /link HTTP/1.1\r\nhost: a\r\nauthorization: Bearer {SECRET}\r\n\
             thumbring-api: {version}\r\nupgrade: thumbring-link/99, {PROTOCOL}\r\n\r\n"
        );
        stream.write_all(request.as_bytes()).await.unwrap();
        let mut head = Vec::new();
        while !head.ends_with(b"\r\n\r\n") {
            head.push(stream.read_u8().await.unwrap());
        }
        assert!(head.starts_with(b"HTTP/1.1 101 "));
        let reader = FrameReader::new(&[]);
        Self { stream, reader }
    }

    /// Sends the reads together, with the ids 1, 2 and so on. Each is of a file's first 200,000 bytes.
    async fn ask_for(&mut self, keys: &[&str]) {
        let mut writer = FrameWriter::default();
        for (key, id) in keys.iter().zip(1..) {
            let get = Get::new(ANY_EPOCH, Key::public(key.as_bytes()), Some(0..200_000));
            writer.push_request(id, &Request::Get(get));
        }
        let send = poll_fn(|context| writer.poll_send(&mut self.stream, context));
        send.await.unwrap();
    }

    /// `None` once the node has closed the link.
    async fn reply(&mut self) -> Option<(u32, Reply)> {
        loop {
            if let Some(frame) = self.reader.next_frame().unwrap() {
                return Some((frame.id, Reply::decode(frame).unwrap()));
            }
            let read = poll_fn(|context| self.reader.poll_fill(&mut self.stream, context));
            timeout(PATIENCE, read).await.expect("a reply").ok()?;
        }
    }

    async fn file(&mut self) -> (u32, Vec<u8>) {
        match self.reply().await {
            Some((id, Reply::Found { body, .. })) => (id, body.into()),
            other => panic!("{other:?}"),
        }
    }
}

fn client(cluster: &Cluster, secret: &str, id: &str) -> NodeClient {
    let caller = Caller {
        cluster: CLUSTER.into(),
        secret: Secret::parse(secret).unwrap(),
        user_agent: "test".into(),
    };
    let mut member = Layout::of(&[id]).nodes.remove(0);
    member.address = cluster.address("a").to_string();
    NodeClient::new(&caller, &member)
}

async fn one_node() -> Cluster {
    uncached(1).nodes_yaml("copies: 1").start().await
}

async fn on_links(cluster: &Cluster) -> u64 {
    let metrics = cluster.metrics("a").await;
    metrics.total("thumbring_node_link_requests_total")
}

#[tokio::test]
async fn a_link_is_guarded_like_any_request_and_outlives_frames_that_the_node_cannot_read() {
    let cluster = one_node().await;
    cluster.put("cat", b"meow").await;
    let (key, before) = (Key::public(b"cat"), on_links(&cluster).await);
    for stranger in [
        client(&cluster, "wrong", "a"),
        client(&cluster, SECRET, "b"),
    ] {
        let refused = stranger.get(ANY_EPOCH, &key, None).await;
        assert!(matches!(refused, Err(Error::Stranger(_))), "{refused:?}");
    }
    assert_eq!(on_links(&cluster).await, before);
    let outdated = client(&cluster, SECRET, "a").get(0, &key, None).await;
    assert!(matches!(outdated, Err(Error::Epoch(1..))), "{outdated:?}");
    assert_eq!(on_links(&cluster).await, before + 1);
    let node = Client::new(cluster.address("a")).with_token(SECRET);
    let version = thumbring_protocol::api::VERSION.to_string();
    let later = node.get("link").header("upgrade", "thumbring-link/99");
    later.header("thumbring-api", &version).expect(400).await;

    let mut link = RawLink::open(&cluster).await;
    let unknown_notice = b"Z\0\0\0\0\0\0\0\0\0\0\0";
    link.stream.write_all(unknown_notice).await.unwrap();
    for (frame, problem) in [
        (b"Z\0\x01\0\0\0\0\0\x07\0\0\0?", "no frame of kind 90"),
        (b"G\0\x01\0\0\0\0\0\x07\0\0\0?", "malformed"),
    ] {
        link.stream.write_all(frame).await.unwrap();
        let Some((7, Reply::Refused { status, text, .. })) = link.reply().await else {
            panic!("no refusal");
        };
        assert!(status == 400 && text.contains(problem), "{text}");
    }
    link.ask_for(&["cat"]).await;
    assert_eq!(link.file().await, (1, b"meow".into()));

    let huge = b"P\0\0\0\xff\xff\xff\xff\x01\0\0\0";
    link.stream.write_all(huge).await.unwrap();
    assert_eq!(link.reply().await, None);
    assert_eq!(cluster.get("cat").await, b"meow");
}

#[tokio::test]
async fn small_files_and_short_ranges_take_the_link_and_large_files_do_not() {
    let cluster = one_node().await;
    let (node, body) = (client(&cluster, SECRET, "a"), content("large", LARGE));
    cluster.put("large", &body).await;
    let (key, end) = (Key::public(b"large"), LARGE as u64);
    for (part, frames) in [
        (0..1, 1),
        (60_000..322_144, 1),
        (60_000..322_145, 0),
        (end - 5..end + 5, 1),
        (end + 5..end + 9, 1),
        // The node turns the first two away, and then the client stops asking.
        (0..u64::MAX, 1),
        (0..u64::MAX, 1),
        (0..u64::MAX, 0),
        (end - 5..u64::MAX, 0),
        (end - 5..u64::MAX, 1),
    ] {
        let (before, mut received) = (on_links(&cluster).await, Vec::new());
        let mut fetched = node.get(ANY_EPOCH, &key, Some(part.clone())).await.unwrap();
        while fetched.body.left() > 0 {
            received.extend_from_slice(&fetched.body.chunk().await.unwrap());
        }
        let wanted = &body[part.start.min(end) as usize..part.end.min(end) as usize];
        assert!(received == wanted, "{part:?}");
        assert_eq!(on_links(&cluster).await - before, frames, "{part:?}");
    }
}

#[tokio::test]
async fn a_slow_read_of_the_disk_holds_up_no_frame_behind_it() {
    let mut cluster = one_node().await;
    let body = content("slow", LARGE);
    cluster.put("slow", &body).await;
    cluster.put("quick", b"meow").await;
    let file = cluster.disk("a").path_of("slow").unwrap();
    let mut fault = cluster.slow_reads("a", "1s", &[file]).await;

    let mut link = RawLink::open(&cluster).await;
    link.ask_for(&["slow", "quick", "quick"]).await;

    let mut quick = [link.file().await, link.file().await];
    quick.sort();
    assert_eq!(quick, [2, 3].map(|id| (id, b"meow".to_vec())));
    assert!(link.file().await == (1, body[..200_000].into()));
    fault.end().await;
}

#[tokio::test]
async fn a_caller_that_reads_no_replies_is_served_no_further_until_it_does() {
    const READS: usize = 1000;
    let cluster = one_node().await;
    let body = content("cat", 200_000);
    cluster.put("cat", &body).await;
    let (mut link, before) = (RawLink::open(&cluster).await, on_links(&cluster).await);

    link.ask_for(&["cat"; READS]).await;

    let taken = eventually("the node stops taking requests", async || {
        let taken = on_links(&cluster).await;
        sleep(Duration::from_millis(200)).await;
        let has_stopped = taken > before && on_links(&cluster).await == taken;
        has_stopped.then_some(taken - before).ok_or(taken)
    })
    .await;
    assert!(taken < READS as u64 / 2, "{taken}");
    assert!(cluster.get("cat").await == body);
    for _ in 0..READS {
        assert!(link.file().await.1 == body);
    }
}

#[tokio::test]
async fn a_restart_of_the_node_fails_no_request() {
    let mut cluster = one_node().await;
    cluster.put("cat", b"meow").await;
    let (node, key) = (client(&cluster, SECRET, "a"), Key::public(b"cat"));
    for _ in 0..2 {
        let reads = (0..20).map(|_| node.get(ANY_EPOCH, &key, Some(0..4)));
        for fetched in join_all(reads).await {
            assert_eq!(fetched.unwrap().body.chunk().await.unwrap(), "meow");
        }
        assert!(on_links(&cluster).await >= 20);
        cluster.kill("a");
        cluster.restart("a").await;
    }
}
