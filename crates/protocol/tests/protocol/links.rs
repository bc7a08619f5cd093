//! The client's end of a link, against a scripted node on a paused clock.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use bytes::{Bytes, BytesMut};
use futures_util::FutureExt;
use futures_util::future::{join_all, poll_fn};
use parking_lot::Mutex;
use thumbring_config::{Secret, Setting};
use thumbring_protocol::client::{Announce, Caller, Error, NodeClient, Payload, Stored};
use thumbring_protocol::link::{
    Frame, FrameWriter, MAX_BODY_BYTES, MAX_BYTES_IN_FLIGHT, MAX_REQUESTS_IN_FLIGHT, PROTOCOL,
    Reply, Request,
};
use thumbring_protocol::net::{Listener, Network, Stream};
use thumbring_ring::{Key, Layout, Record};
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader, BufWriter, DuplexStream};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep, timeout};

const MOMENT: Duration = Duration::from_millis(1);
const STAMP: &str = "0000000000000005-00000006";

/// On a link, a file's bytes are its name, and writes are never answered. Over HTTP, every file's
/// bytes are `http`. The client's end of a connection holds back what is written until a flush.
#[derive(Debug, Default)]
struct FakeNode(Arc<Mutex<State>>);

#[derive(Debug, Default)]
struct State {
    servers: JoinSet<io::Result<()>>,
    is_old: bool,
    /// The links with a lower number read nothing more.
    frozen_below: usize,
    upgrades: usize,
    http_requests: usize,
    /// For each read of a link, the requests that it brought.
    batches: Vec<Vec<Request>>,
}

#[async_trait]
impl Network for FakeNode {
    async fn connect(&self, _: &str) -> io::Result<Box<dyn Stream>> {
        let (ours, theirs) = tokio::io::duplex(1 << 20);
        let server = serve(BufReader::new(theirs), Arc::clone(&self.0));
        self.0.lock().servers.spawn(server);
        Ok(Box::new(BufWriter::new(ours)))
    }

    fn listen(&self, _: &str) -> io::Result<Box<dyn Listener>> {
        Err(ErrorKind::Unsupported.into())
    }
}

fn record(length: usize) -> Record {
    format!("{STAMP},{length:x},7,8,0,").parse().unwrap()
}

async fn serve(mut stream: BufReader<DuplexStream>, state: Arc<Mutex<State>>) -> io::Result<()> {
    loop {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            if stream.read_line(&mut head).await? == 0 {
                return Ok(());
            }
        }
        assert!(head.contains("authorization: Bearer made-up\r\n"));
        let length = head
            .lines()
            .find_map(|it| it.strip_prefix("content-length: "));
        stream
            .read_exact(&mut vec![0; length.map_or(0, |it| it.parse().unwrap())])
            .await?;
        let reply = if !head.starts_with("GET /link ") {
            state.lock().http_requests += 1;
            let headers = format!("thumbring-record: {}\r\nthumbring-held: {STAMP}", record(4));
            format!("HTTP/1.1 200 OK\r\ncontent-length: 4\r\n{headers}\r\n\r\nhttp")
        } else {
            let (number, is_old) = {
                let mut state = state.lock();
                state.upgrades += 1;
                (state.upgrades - 1, state.is_old)
            };
            if !is_old {
                let yes = format!("HTTP/1.1 101 Switching\r\nupgrade: {PROTOCOL}\r\n\r\n");
                stream.write_all(yes.as_bytes()).await?;
                return serve_link(stream.into_inner(), number, &state).await;
            }
            "HTTP/1.1 400 Bad Request\r\ncontent-length: 14\r\n\r\nno such route\n".into()
        };
        stream.write_all(reply.as_bytes()).await?;
    }
}

/// Some keys are special. The replies to `slow` keys wait until `release` is read.
async fn serve_link(
    mut stream: DuplexStream,
    number: usize,
    state: &Mutex<State>,
) -> io::Result<()> {
    let (mut buffer, mut writer, mut held) = (BytesMut::new(), FrameWriter::default(), Vec::new());
    loop {
        buffer.reserve(1 << 20);
        if stream.read_buf(&mut buffer).await? == 0 {
            return Ok(());
        }
        if number < state.lock().frozen_below {
            return std::future::pending().await;
        }
        let mut batch = Vec::new();
        while let Some(frame) = Frame::take(&mut buffer).unwrap() {
            let (id, request) = (frame.id, Request::decode(frame).unwrap());
            match &request {
                Request::Ping => writer.push_reply(id, Reply::Pong),
                Request::Get(get) => match get.key.name() {
                    name if name.starts_with(b"slow") => held.push((id, found(name))),
                    b"large" => writer.push_reply(id, Reply::UseHttp),
                    b"garbage" => stream.write_all(b"this is not a frame").await?,
                    b"wrong id" => writer.push_reply(id + 1000, found(b"another's")),
                    b"unknown" => {
                        let frame = [b"z\0\0\0\0\0\0\0", &id.to_le_bytes()[..]].concat();
                        stream.write_all(&frame).await?;
                    }
                    name => {
                        for (id, reply) in held.extract_if(.., |_| name == b"release") {
                            writer.push_reply(id, reply);
                        }
                        writer.push_reply(id, found(name));
                    }
                },
                _ => {}
            }
            batch.push(request);
        }
        state.lock().batches.push(batch);
        poll_fn(|context| writer.poll_send(&mut stream, context)).await?;
    }
}

fn found(name: &[u8]) -> Reply {
    Reply::Found {
        record: Some(thumbring_ring::FullRecord::plain(record(name.len()))),
        stale: false,
        behind: false,
        gc_watermark: None,
        body: Bytes::copy_from_slice(name),
    }
}

fn start() -> (NodeClient, Arc<Mutex<State>>) {
    let caller = Caller {
        cluster: "thumbs".into(),
        secret: Secret::parse("made-up").unwrap(),
        user_agent: "test".into(),
    };
    let state = Arc::default();
    let network: Arc<dyn Network> = Arc::new(FakeNode(Arc::clone(&state)));
    let client = NodeClient::over(&network, &caller, &Layout::of(&["a"]).nodes[0]);
    (client, state)
}

async fn try_read(client: &NodeClient, name: impl AsRef<str>) -> Result<Bytes, Error> {
    let key = Key::public(name.as_ref().as_bytes());
    client
        .get(1, &key, Some(0..u64::MAX))
        .await?
        .body
        .chunk()
        .await
}

async fn read(client: &NodeClient, name: impl AsRef<str>) -> Bytes {
    let read = timeout(Duration::from_secs(600), try_read(client, name));
    read.await.expect("the read hangs").unwrap()
}

async fn write(client: &NodeClient, length: usize) -> Result<Stored, Error> {
    let (key, payload) = (Key::public(b"cat"), Payload::Memory(vec![0; length].into()));
    client
        .put(
            1,
            (&key, &record(length), &payload),
            Announce::No,
            None,
            None,
        )
        .await
}

async fn restart(node: &Mutex<State>) {
    let mut servers = std::mem::take(&mut node.lock().servers);
    servers.shutdown().await;
}

async fn open_connections(node: &Mutex<State>) -> usize {
    sleep(Duration::from_millis(50)).await;
    let servers = &mut node.lock().servers;
    while servers.try_join_next().is_some() {}
    servers.len()
}

#[tokio::test(start_paused = true)]
async fn a_lone_read_leaves_at_once_and_reads_that_are_ready_together_leave_together() {
    let ((client, node), began) = (start(), Instant::now());
    assert_eq!(read(&client, "lone").await, "lone");
    let mut reads = JoinSet::new();
    for name in (0..20).map(|number| number.to_string()) {
        let client = client.clone();
        reads.spawn(async move { assert_eq!(read(&client, &name).await, name) });
    }
    reads.join_all().await;
    assert_eq!(began.elapsed(), Duration::ZERO);
    let node = node.lock();
    assert_eq!(
        node.batches.iter().map(Vec::len).collect::<Vec<_>>(),
        [1, 20]
    );
    assert_eq!((node.upgrades, node.http_requests), (1, 0));
}

#[tokio::test(start_paused = true)]
async fn an_old_node_is_asked_for_a_link_again_only_after_a_while_or_a_restart() {
    let (client, node) = start();
    node.lock().is_old = true;
    for upgrades in [1, 2] {
        for _ in 0..5 {
            assert_eq!(read(&client, "cat").await, "http");
            assert!(write(&client, 4).await.is_ok());
        }
        assert_eq!(node.lock().upgrades, upgrades);
        sleep(Duration::from_secs(31)).await;
    }
    assert_eq!(read(&client, "cat").await, "http");

    node.lock().is_old = false;
    restart(&node).await;
    assert_eq!(read(&client, "cat").await, "http");
    assert_eq!(read(&client, "cat").await, "cat");
}

#[tokio::test(start_paused = true)]
async fn a_slow_read_holds_up_no_other_and_keeps_its_link() {
    let (client, node) = start();
    let others = async {
        assert_eq!(read(&client, "quick").await, "quick");
        sleep(Duration::from_secs(100)).await;
        read(&client, "release").await;
    };
    assert_eq!(tokio::join!(read(&client, "slow"), others).0, "slow");
    assert_eq!(node.lock().upgrades, 1);
}

#[tokio::test(start_paused = true)]
async fn a_restart_fails_no_request_in_flight_or_later() {
    let (client, node) = start();
    let crash = sleep(MOMENT).then(|()| restart(&node));
    let (slow, written, ()) = tokio::join!(read(&client, "slow"), write(&client, 4), crash);
    assert!(slow == "http" && written.is_ok());
    assert_eq!(read(&client, "cat").await, "cat");
}

#[tokio::test(start_paused = true)]
async fn a_silent_link_is_replaced_even_if_every_caller_gives_up_first() {
    let (client, node) = start();
    node.lock().frozen_below = 2;
    assert_eq!(read(&client, "cat").await, "http");
    let began = Instant::now();
    while timeout(100 * MOMENT, read(&client, "cat")).await.is_err() {
        assert!(began.elapsed() < Duration::from_secs(5));
    }
    assert_eq!(read(&client, "cat").await, "cat");
    assert_eq!(node.lock().upgrades, 3);
}

#[tokio::test(start_paused = true)]
async fn cancelled_reads_give_their_places_back_and_their_replies_reach_nobody_else() {
    let (client, node) = start();
    for _ in 0..10 {
        let reads =
            (1..MAX_REQUESTS_IN_FLIGHT).map(|number| read(&client, format!("slow{number}")));
        assert!(timeout(MOMENT, join_all(reads)).await.is_err());
        assert_eq!(read(&client, "release").await, "release");
        assert!(try_read(&client, "dropped unsent").now_or_never().is_none());
        assert_eq!(read(&client, "cat").await, "cat");
    }
    assert_eq!(node.lock().upgrades, 1);
}

#[tokio::test(start_paused = true)]
async fn what_does_not_fit_on_four_links_goes_over_http_and_writes_take_no_room_from_reads() {
    for (length, room) in [
        (1, MAX_REQUESTS_IN_FLIGHT),
        (MAX_BODY_BYTES, MAX_BYTES_IN_FLIGHT / MAX_BODY_BYTES),
    ] {
        let (client, node) = start();
        let writes = (0..4 * room + 3).map(|_| write(&client, length));
        assert!(timeout(MOMENT, join_all(writes)).await.is_err());
        let taken: usize = node.lock().batches.iter().map(Vec::len).sum();
        assert_eq!((taken, node.lock().http_requests), (4 * room, 3));
        assert_eq!(read(&client, "cat").await, "cat");
    }
}

#[tokio::test(start_paused = true)]
async fn large_bodies_go_over_http() {
    let (client, node) = start();
    assert!(write(&client, MAX_BODY_BYTES + 1).await.is_ok());
    assert_eq!(node.lock().upgrades, 0);
    assert_eq!(read(&client, "large").await, "http");
}

#[tokio::test(start_paused = true)]
async fn an_unknown_reply_fails_only_its_request_and_a_damaged_stream_fails_none() {
    let (client, node) = start();
    let error = try_read(&client, "unknown").await.unwrap_err();
    assert!(!error.is_absence() && error.to_string().contains("no frame of kind"));
    assert_eq!(read(&client, "cat").await, "cat");
    assert_eq!(node.lock().upgrades, 1);
    for name in ["garbage", "wrong id"] {
        assert_eq!(read(&client, name).await, "http");
        assert_eq!(read(&client, "cat").await, "cat");
    }
}

#[tokio::test(start_paused = true)]
async fn a_notice_leaves_with_the_next_write_or_soon_on_its_own() {
    let (client, node) = start();
    let last_batch = || node.lock().batches.last().map(Vec::len);
    let skip = || client.skip_event(&Key::public(b"cat"), record(0).stamp);
    let _ = timeout(MOMENT, write(&client, 4)).await;
    skip();
    sleep(MOMENT).await;
    let _ = timeout(MOMENT, write(&client, 4)).await;
    assert_eq!(last_batch(), Some(2));
    (0..3).for_each(|_| skip());
    sleep(26 * MOMENT).await;
    assert_eq!(last_batch(), Some(3));
}

#[tokio::test(start_paused = true)]
async fn a_link_ends_when_it_is_idle_or_disconnected_or_its_client_is_dropped() {
    let (client, node) = start();
    read(&client, "cat").await;
    assert_eq!(open_connections(&node).await, 1);
    sleep(Duration::from_secs(61)).await;
    assert_eq!(open_connections(&node).await, 0);

    let disconnect = async {
        sleep(MOMENT).await;
        client.disconnect();
        assert_eq!(open_connections(&node).await, 1, "a caller still waits");
    };
    let _ = tokio::join!(timeout(100 * MOMENT, read(&client, "slow")), disconnect);
    assert_eq!(open_connections(&node).await, 0);

    read(&client, "cat").await;
    drop(client);
    assert_eq!(open_connections(&node).await, 0);
}
