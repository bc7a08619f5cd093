//! Sends a request byte for byte, and keeps the parts of the reply that a client depends on.

use std::collections::BTreeMap;
use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::SocketAddr;

use thumbring_integration::{Client, RawConnection, Reply, UPLOAD_TOKEN, content};

use super::cases::{FILES, MODIFIED};

/// A request. In its head, `{etag}` stands for the tag that each server gives `file`.
#[derive(Clone)]
pub struct Case {
    head: String,
    body: Vec<u8>,
    /// Which of [`FILES`] it reads.
    pub file: Option<&'static str>,
}

impl Case {
    /// From a request line and header lines, with nothing added.
    pub fn bare(head: &str) -> Self {
        Self {
            head: head.to_owned(),
            body: Vec::new(),
            file: None,
        }
    }

    /// HTTP/1.1, from a method and a target.
    pub fn new(start: &str) -> Self {
        Self::bare(&format!("{start} HTTP/1.1\nHost: test"))
    }

    pub fn of(mut self, file: &'static str) -> Self {
        self.file = Some(file);
        self
    }

    pub fn with(mut self, lines: &str) -> Self {
        self.head
            .extend(lines.lines().map(|line| format!("\n{line}")));
        self
    }

    pub fn body(self, body: impl AsRef<[u8]>) -> Self {
        let length = format!("Content-Length: {}", body.as_ref().len());
        self.with(&length).unframed(body)
    }

    pub fn unframed(mut self, body: impl AsRef<[u8]>) -> Self {
        self.body = body.as_ref().to_vec();
        self
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.200}", self.head.replace('\n', " | "))
    }
}

#[derive(Debug, PartialEq)]
pub struct Outcome {
    pub status: u16,
    pub headers: BTreeMap<&'static str, String>,
    /// Its length and hash, so that a failure stays readable.
    body: Option<(usize, u64)>,
}

pub struct Server {
    address: SocketAddr,
    etags: BTreeMap<&'static str, String>,
}

impl Server {
    /// Uploads [`FILES`]. NGINX takes a file's time from `Date`, and Thumbring from `Last-Modified`.
    pub async fn filled(address: SocketAddr) -> Self {
        let client = Client::new(address).with_token(UPLOAD_TOKEN);
        let mut etags = BTreeMap::new();
        for &(key, length) in FILES {
            let upload = client
                .put(key, content(key, length))
                .header("content-length", &length.to_string())
                .header("date", MODIFIED);
            upload.header("last-modified", MODIFIED).expect(201).await;
            let reply = client.head(key).expect(200).await;
            etags.insert(key, reply.header("etag").unwrap().to_owned());
        }
        Self { address, etags }
    }

    /// Also says whether the reply came from a cache.
    pub async fn ask(&self, case: &Case) -> (Outcome, bool) {
        let etag = case.file.map(|file| self.etags[file].as_str());
        let head = format!(
            "{}\nAuthorization: Bearer {UPLOAD_TOKEN}\nConnection: close\n\n",
            case.head.replace("{etag}", etag.unwrap_or_default()),
        );
        let mut connection = RawConnection::open(self.address).await;
        connection
            .send([head.replace('\n', "\r\n").as_bytes(), &case.body].concat())
            .await;
        let mut reply = connection.reply_head().await;
        if reply.status == 100 {
            reply = connection.reply_head().await;
        }
        reply.body = connection.receive_until_closed().await;
        let length = match reply.header("content-length") {
            Some(length) if !case.head.starts_with("HEAD") => length.parse().unwrap(),
            _ => 0,
        };
        assert_eq!(reply.body.len(), length, "{case} gave {reply:?}");
        (
            outcome(case, &reply, etag),
            reply.header("x-cache") == Some("HIT"),
        )
    }
}

fn outcome(case: &Case, reply: &Reply, etag: Option<&str>) -> Outcome {
    let is_write = case.head.starts_with("PUT") || case.head.starts_with("DELETE");
    let names: &[&str] = match reply.status {
        400.. => &["content-range"],
        _ if is_write => &["location"],
        _ => &[
            "accept-ranges",
            "cache-control",
            "content-encoding",
            "content-length",
            "content-range",
            "content-type",
            "etag",
            "last-modified",
            "location",
            "transfer-encoding",
            "vary",
        ],
    };
    // Each server draws its own boundary, of the same length.
    let boundary = reply
        .header("content-type")
        .and_then(|kind| kind.split_once("boundary="));
    let boundary = boundary.map(|(_, boundary)| boundary);
    let comparable = |name: &str, value: &str| match (name, boundary) {
        ("etag", _) if etag.is_none_or(|etag| etag == value) => "{etag}".to_owned(),
        ("content-type", Some(boundary)) => value.replace(boundary, ""),
        _ => value.to_owned(),
    };
    let headers = names
        .iter()
        .filter_map(|&name| Some((name, comparable(name, reply.header(name)?))));
    let mut hasher = DefaultHasher::new();
    match boundary {
        Some(boundary) => {
            let text: String = reply.body.iter().copied().map(char::from).collect();
            text.replace(boundary, "").hash(&mut hasher);
        }
        None => reply.body.hash(&mut hasher),
    }
    Outcome {
        status: reply.status,
        headers: headers.collect(),
        body: (reply.status < 400).then(|| (reply.body.len(), hasher.finish())),
    }
}
