//! An origin on loopback that gives set replies, one a connection, and records what it is asked.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use thumbring_integration::Port;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};

pub struct Origin {
    port: Port,
    state: Arc<Mutex<State>>,
    held: watch::Sender<bool>,
    task: JoinHandle<()>,
}

#[derive(Default)]
struct State {
    /// A head and a body for each path.
    replies: HashMap<String, (String, Vec<u8>)>,
    requests: Vec<String>,
    connections: usize,
}

impl Origin {
    pub async fn start() -> Self {
        let port = Port::reserve();
        let listener = TcpListener::bind(port.address()).await.expect("bind");
        let state = Arc::<Mutex<State>>::default();
        let (held, gate) = watch::channel(false);
        let shared = Arc::clone(&state);
        let task = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                let (stream, _) = listener.accept().await.expect("accept");
                shared.lock().connections += 1;
                connections.spawn(answer(stream, Arc::clone(&shared), gate.clone()));
            }
        });
        Self {
            port,
            state,
            held,
            task,
        }
    }

    pub fn url(&self) -> String {
        format!("http://{}", self.port.address())
    }

    /// The line of `proxy.yaml` that names this origin.
    pub fn setting(&self) -> String {
        format!("origin: {}", self.url())
    }

    /// Serves a file. If it has an `ETag`, a request that names it gets 304.
    pub fn file(&self, path: &str, headers: &[&str], body: impl AsRef<[u8]>) {
        let length = format!("Content-Length: {}", body.as_ref().len());
        self.raw(path, 200, &[headers, &[&length]].concat(), body);
    }

    /// Serves a file in chunks, with no length.
    pub fn chunked(&self, path: &str, body: &[u8]) {
        let mut framed = Vec::new();
        for chunk in body.chunks(10_000).chain([&[][..]]) {
            framed.extend([format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
        }
        self.raw(path, 200, &["Transfer-Encoding: chunked"], framed);
    }

    /// Breaks off its replies to `/with-length` and `/in-chunks`.
    pub fn cut_short(&self) {
        self.raw("/with-length", 200, &["Content-Length: 100"], "half");
        let chunked = ["Transfer-Encoding: chunked"];
        self.raw("/in-chunks", 200, &chunked, "4\r\nhalf\r\n");
    }

    pub fn redirect(&self, path: &str, to: &str) {
        let headers = [&format!("Location: {to}"), "Content-Length: 0"];
        self.raw(path, 302, &headers, "");
    }

    pub fn status(&self, path: &str, status: u16) {
        self.raw(path, status, &["Content-Length: 0"], "");
    }

    /// Keeps replies back, or lets them go.
    pub fn hold(&self, held: bool) {
        self.held.send_replace(held);
    }

    /// Closes the port, which stays reserved.
    pub async fn stop(&mut self) {
        self.task.abort();
        let _ = (&mut self.task).await;
    }

    /// The head of each `GET` of `path` so far, in lower case.
    pub fn requests(&self, path: &str) -> Vec<String> {
        let (state, start) = (self.state.lock(), format!("GET {path} "));
        let heads = state
            .requests
            .iter()
            .filter(|head| head.starts_with(&start));
        heads.map(|head| head.to_lowercase()).collect()
    }

    pub fn connections(&self) -> usize {
        self.state.lock().connections
    }

    /// Any reply, with no length added.
    pub fn raw(&self, path: &str, status: u16, headers: &[&str], body: impl AsRef<[u8]>) {
        let reply = (head(status, headers), body.as_ref().to_vec());
        self.state.lock().replies.insert(path.to_owned(), reply);
    }
}

impl Drop for Origin {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl State {
    fn reply_to(&mut self, request: String) -> Vec<u8> {
        let path = request.split(' ').nth(1).unwrap_or_default();
        let reply = match self.replies.get(path) {
            None => head(404, &["Content-Length: 0"]).into_bytes(),
            Some((set, _)) if is_unchanged(&request, set) => head(304, &[]).into_bytes(),
            Some((set, _)) if request.starts_with("HEAD ") => set.clone().into_bytes(),
            Some((set, body)) => [set.as_bytes(), body].concat(),
        };
        self.requests.push(request);
        reply
    }
}

fn head(status: u16, headers: &[&str]) -> String {
    let lines = [headers, &["Connection: close"]].concat().join("\r\n");
    format!("HTTP/1.1 {status} Set\r\n{lines}\r\n\r\n")
}

fn is_unchanged(request: &str, reply: &str) -> bool {
    let etag = reply.lines().find_map(|line| line.strip_prefix("ETag: "));
    etag.is_some_and(|etag| {
        request
            .to_lowercase()
            .contains(&format!("if-none-match: {etag}"))
    })
}

async fn answer(
    stream: TcpStream,
    state: Arc<Mutex<State>>,
    mut gate: watch::Receiver<bool>,
) -> io::Result<()> {
    let mut stream = BufReader::new(stream);
    let mut request = String::new();
    while !request.ends_with("\r\n\r\n") {
        if stream.read_line(&mut request).await? == 0 {
            return Ok(());
        }
    }
    let is_get = request.starts_with("GET ");
    let reply = state.lock().reply_to(request);
    // A delete asks with `HEAD` whether there was a file, and must get past a held fetch.
    if is_get {
        gate.wait_for(|held| !held)
            .await
            .map_err(io::Error::other)?;
    }
    stream.write_all(&reply).await
}
