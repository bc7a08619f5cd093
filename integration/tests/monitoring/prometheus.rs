//! A real Prometheus with the repository's configuration, and its `promtool`.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;
use std::time::{SystemTime, UNIX_EPOCH};

use http::Method;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use serde_json::Value;
use thumbring_integration::{Client, Cluster, Port, Process, eventually};

use crate::support::{in_repository, read};

/// Runs `promtool`, and asserts success.
pub fn promtool(args: &[&str], input: Option<&Path>) {
    let mut command = Command::new("promtool");
    command.args(args).current_dir(in_repository("deploy"));
    if let Some(input) = input {
        command.stdin(File::open(input).expect("open the input"));
    }
    let output = command.output();
    let output = output.expect("promtool is missing: install prometheus");
    let said = [output.stdout, output.stderr].concat();
    let said = String::from_utf8_lossy(&said);
    assert!(output.status.success(), "promtool {args:?}:\n{said}");
}

pub struct Prometheus {
    client: Client,
    started: u64,
    _process: Process,
    _port: Port,
}

impl Prometheus {
    /// Changes only the addresses and the intervals. Returns once every process has been scraped.
    pub async fn scraping(cluster: &Cluster) -> Self {
        let proxies = (0..cluster.proxies().len()).map(|n| cluster.admin(n).client().address());
        let proxies: Vec<_> = proxies.map(|address| address.to_string()).collect();
        let nodes = cluster.nodes().into_iter();
        let nodes: Vec<_> = nodes.map(|id| cluster.address(&id).to_string()).collect();
        let mut config = read("deploy/prometheus.yml").replace("_interval: 15s", "_interval: 1s");
        for (shipped, live) in [(admin_listeners(), &proxies), (node_addresses(), &nodes)] {
            let shipped = format!("{shipped:?}");
            assert!(config.contains(&shipped), "{shipped} is not scraped");
            config = config.replace(&shipped, &format!("{live:?}"));
        }
        let folder = cluster.folder_of("prometheus");
        fs::create_dir(&folder).expect("create a folder");
        fs::write(folder.join("prometheus.yml"), config).expect("write the config");
        fs::write(folder.join("alerts.yml"), read("deploy/alerts.yml")).expect("write the rules");

        let port = Port::reserve();
        let mut command = Command::new("prometheus");
        command
            .current_dir(&folder)
            .args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"])
            .arg(format!("--web.listen-address={}", port.address()));
        let prometheus = Self {
            client: Client::new(port.address()),
            started: now(),
            _process: Process::spawn(command, &folder.join("log")),
            _port: port,
        };
        let targets = proxies.len() + nodes.len();
        prometheus.wait_for("sum(up)", targets as f64).await;
        prometheus
    }

    /// Waits until a query gives one series, with this value.
    pub async fn wait_for(&self, query: &str, wanted: f64) {
        eventually(&format!("{query} is {wanted}"), async || {
            let series = self.now(query).await?;
            match series.as_slice() {
                [only] if number(&only["value"]) == wanted => Ok(()),
                _ => Err(format!("{series:?}")),
            }
        })
        .await;
    }

    /// The series that a query gives at present.
    pub async fn now(&self, query: &str) -> Result<Vec<Value>, String> {
        let data = self.get(&format!("query?query={}", encode(query))).await?;
        Ok(list(&data["result"]).to_vec())
    }

    /// The labels of each series to which a query has given a number, at any time since the start.
    pub async fn ever(&self, query: &str) -> Vec<Value> {
        let (text, start, end) = (encode(query), self.started, now() + 1);
        let target = format!("query_range?query={text}&start={start}&end={end}&step=0.5");
        let data = self.get(&target).await;
        let data = data.unwrap_or_else(|error| panic!("{query}: {error}"));
        let has_number = |series: &&Value| {
            let mut samples = list(&series["values"]).iter();
            samples.any(|sample| number(sample).is_finite())
        };
        let series = list(&data["result"]).iter().filter(has_number);
        series.map(|series| series["metric"].clone()).collect()
    }

    /// The alerting rules, as Prometheus has read them.
    pub async fn rules(&self) -> Vec<Value> {
        let data = self.get("rules").await.expect("the rules");
        let groups = list(&data["groups"]).iter();
        groups.flat_map(|it| list(&it["rules"])).cloned().collect()
    }

    async fn get(&self, target: &str) -> Result<Value, String> {
        let target = format!("/api/v1/{target}");
        let reply = self.client.request(Method::GET, &target).try_send().await?;
        match reply.status {
            200 => Ok(reply.json::<Value>()["data"].take()),
            _ => Err(reply.text()),
        }
    }
}

pub fn list(value: &Value) -> &[Value] {
    value.as_array().expect("a list")
}

pub fn text(value: &Value) -> &str {
    value.as_str().expect("text")
}

/// A sample is a time, and a number in quotes.
fn number(sample: &Value) -> f64 {
    text(&sample[1]).parse().expect("a number")
}

fn encode(query: &str) -> String {
    utf8_percent_encode(query, NON_ALPHANUMERIC).to_string()
}

fn now() -> u64 {
    let elapsed = SystemTime::now().duration_since(UNIX_EPOCH);
    elapsed.expect("a time after 1970").as_secs()
}

fn admin_listeners() -> Vec<String> {
    let config = read("proxy.yaml");
    let (_, section) = config.split_once("admin:").expect("an admin section");
    let mut words = section.split_whitespace();
    words.find(|word| *word == "listen:");
    words.take(1).map(String::from).collect()
}

fn node_addresses() -> Vec<String> {
    let config = read("nodes.yaml");
    let entries = config.split("address: \"").skip(1);
    let addresses = entries.filter_map(|entry| entry.split('"').next());
    addresses.map(String::from).collect()
}
