//! A proxy's admin listener, and the parts of its replies that tests look at.

use std::net::SocketAddr;

use http::Method;
use serde::Deserialize;
use serde_json::Value;

use crate::client::{Client, Reply, path_of};
use crate::placement::Placement;
use crate::wait::eventually;

/// A client for the admin routes.
#[derive(Debug, Clone)]
pub struct Admin(Client);

impl Admin {
    /// A client for the listener at `address`.
    pub fn new(address: SocketAddr, token: &str) -> Self {
        Self::through(Client::new(address), token)
    }

    pub(crate) fn through(client: Client, token: &str) -> Self {
        Self(client.with_token(token))
    }

    /// The client underneath, which sends the admin token.
    pub fn client(&self) -> &Client {
        &self.0
    }

    /// `GET /status`, or why there is none.
    pub async fn try_status(&self) -> Result<Status, String> {
        let reply = self.0.get("status").try_send().await?;
        if reply.status == 200 {
            Ok(reply.json())
        } else {
            Err(format!("{reply:?}"))
        }
    }

    /// `GET /status`.
    pub async fn status(&self) -> Status {
        self.try_status().await.expect("a status")
    }

    /// Polls `/status` until `holds`, and returns that status.
    pub async fn wait_until(&self, what: &str, holds: impl Fn(&Status) -> bool) -> Status {
        eventually(what, async || {
            let status = self.try_status().await?;
            if holds(&status) {
                Ok(status)
            } else {
                Err(format!("{status:?}"))
            }
        })
        .await
    }

    /// `GET /ring`.
    pub async fn ring(&self) -> Value {
        self.0.get("ring").expect(200).await.json()
    }

    /// The current ring's placement.
    pub async fn placement(&self) -> Placement {
        Placement::from_json(self.ring().await["current"].take())
    }

    /// `PUT /ring<query>` with a `nodes.yaml` as the body.
    pub async fn put_ring(&self, query: &str, body: &str) -> Reply {
        self.0
            .request(Method::PUT, &format!("/ring{query}"))
            .body(body)
            .send()
            .await
    }

    /// Begins a ring change, asserts that it is accepted, and returns its epoch.
    pub async fn apply(&self, body: &str) -> u64 {
        let reply = self.put_ring("", body).await;
        assert_eq!(reply.status, 202, "{reply:?}");
        reply.json::<Value>()["epoch"].as_u64().expect("an epoch")
    }

    /// `POST /ring/abort`.
    pub async fn abort(&self) -> Reply {
        self.0.request(Method::POST, "/ring/abort").send().await
    }

    /// `POST /ring/upgrade`.
    pub async fn upgrade(&self) -> Reply {
        self.0.request(Method::POST, "/ring/upgrade").send().await
    }

    /// Sets the pace of migration and clean-up. 0 is unpaced.
    pub async fn pace(&self, files_per_second: u32) {
        let body = format!(r#"{{"files_per_second": {files_per_second}}}"#);
        let reply = self.0.put("ring/pace", body).send().await;
        assert!(matches!(reply.status, 200 | 202 | 204), "{reply:?}");
    }

    /// `GET /locate/{key}`: current owners first, the primary first of all.
    pub async fn locate(&self, key: &str) -> Vec<Owner> {
        let request = self
            .0
            .request(Method::GET, &format!("/locate{}", path_of(key)));
        let mut located: Value = request.expect(200).await.json();
        serde_json::from_value(located["owners"].take()).expect("a list of owners")
    }
}

/// The reply to `GET /status`.
#[derive(Debug, Clone, Deserialize)]
pub struct Status {
    pub cluster: String,
    pub ring: RingStatus,
    pub progress: Option<Progress>,
    pub removed: Vec<String>,
    pub lost: Vec<String>,
    pub redis: String,
    pub dead_letters: Option<u64>,
    pub nodes: Vec<NodeStatus>,
    #[serde(default)]
    pub losses: Vec<String>,
}

impl Status {
    /// The node with this id.
    #[track_caller]
    pub fn node(&self, id: &str) -> &NodeStatus {
        let node = self.nodes.iter().find(|node| node.id == id);
        node.unwrap_or_else(|| panic!("no node {id} in {self:?}"))
    }

    /// Whether every node is up, with nothing in its inbox.
    pub fn caught_up(&self) -> bool {
        self.nodes
            .iter()
            .all(|node| node.state == "up" && node.backlog.unwrap_or(0) == 0)
    }
}

/// The ring in a [`Status`].
#[derive(Debug, Clone, Deserialize)]
pub struct RingStatus {
    pub epoch: u64,
    pub phase: String,
    pub copies: usize,
    pub placement: String,
    pub files_per_second: u64,
}

/// How far a ring change has come.
#[derive(Debug, Clone, Deserialize)]
pub struct Progress {
    pub files_done: Option<u64>,
    pub files_left: Option<u64>,
    pub bytes_done: Option<u64>,
    pub bytes_left: Option<u64>,
    pub seconds_left: Option<f64>,
    pub waiting_for: Vec<String>,
}

/// One node in a [`Status`].
#[derive(Debug, Clone, Deserialize)]
pub struct NodeStatus {
    pub id: String,
    pub address: String,
    pub state: String,
    pub role: String,
    pub backlog: Option<u64>,
    pub files: Option<u64>,
    pub tombstones: Option<u64>,
    pub bytes: Option<u64>,
    pub free_bytes: Option<u64>,
    pub refill: Option<Value>,
    pub problem: Option<String>,
}

impl NodeStatus {
    /// Whether its `problem` mentions this.
    pub fn blames(&self, cause: &str) -> bool {
        self.problem.as_ref().is_some_and(|it| it.contains(cause))
    }
}

/// One owner in the reply to `GET /locate/{key}`.
#[derive(Debug, Clone, Deserialize)]
pub struct Owner {
    pub id: String,
    pub ring: String,
    pub state: String,
    pub holds: String,
    pub version: Option<String>,
    pub bytes: Option<u64>,
}

/// One scrape of `/metrics`.
#[derive(Debug, Clone)]
pub struct Metrics(pub String);

impl Metrics {
    /// Scrapes the listener at `address`, with no credentials.
    pub async fn scrape(address: SocketAddr) -> Self {
        Self::through(&Client::new(address)).await
    }

    pub(crate) async fn through(client: &Client) -> Self {
        Self(client.get("metrics").expect(200).await.text())
    }

    /// The sum of a metric over all its labels. A series that was never touched counts as 0.
    pub fn total(&self, name: &str) -> u64 {
        self.labelled(name, "")
    }

    /// The sum of a metric's series that have `label`, written like `cause="upload"`.
    pub fn labelled(&self, name: &str, label: &str) -> u64 {
        let values = self.0.lines().filter_map(|line| {
            let (labels, value) = line.strip_prefix(name)?.rsplit_once(' ')?;
            let wanted = (labels.is_empty() || labels.starts_with('{')) && labels.contains(label);
            wanted.then(|| value.parse::<f64>().expect("a number"))
        });
        values.sum::<f64>() as u64
    }
}
