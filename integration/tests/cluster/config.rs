//! Config files: the checked-in ones, other encodings, mistakes, and ports that are taken.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;
use thumbring_integration::{
    ADMIN_TOKEN, Admin, Cli, Client, Cluster, Port, Process, SECRET, Status, UPLOAD_TOKEN,
};

use crate::ABC;

/// The checked-in `nodes.yaml` and `proxy.yaml` in a folder of their own, on free ports.
struct CheckedIn {
    folder: TempDir,
    ports: BTreeMap<u16, Port>,
}

impl CheckedIn {
    fn copy() -> Self {
        let ports = [6379, 7001, 7002, 7003, 8080, 8081].map(|usual| (usual, Port::reserve()));
        let copy = Self {
            folder: tempfile::tempdir().unwrap(),
            ports: ports.into(),
        };
        for file in ["nodes.yaml", "proxy.yaml"] {
            let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
            let text = fs::read_to_string(root.join(file)).unwrap();
            let text = copy.ports.iter().fold(text, |text, (usual, port)| {
                text.replace(&format!(":{usual}"), &format!(":{}", port.number()))
            });
            copy.write(file, text);
        }
        copy
    }

    fn read(&self, file: &str) -> String {
        fs::read_to_string(self.folder.path().join(file)).unwrap()
    }

    fn write(&self, file: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.folder.path().join(file), bytes).unwrap();
    }

    fn cli(&self) -> Cli {
        with_secrets(Cli::in_folder(self.folder.path()))
    }

    /// Runs the cluster, and shows that it reaches Redis and keeps two copies of an upload.
    async fn assert_runs(&self, ids: [&str; 3]) -> Status {
        let mut redis = Command::new("redis-server");
        redis
            .current_dir(self.folder.path())
            .args(["--bind", "127.0.0.1", "--save", ""]);
        redis.args(["--port", &self.ports[&6379].number().to_string()]);
        let _redis = Process::spawn(redis, &self.folder.path().join("redis.log"));
        // From another folder, since relative paths must start at the config's own.
        let elsewhere = self.folder.path().join("elsewhere");
        fs::create_dir(&elsewhere).unwrap();
        let cli = with_secrets(Cli::in_folder(&elsewhere));
        let _nodes =
            ids.map(|id| cli.spawn(id, &["node", "--config", "../nodes.yaml", "--id", id]));
        let _proxy = cli.spawn("proxy", &["proxy", "--config", "../proxy.yaml"]);
        let admin = Admin::new(self.ports[&8081].address(), ADMIN_TOKEN);
        // Redis may listen later than the proxy, which shows it as down until its next check.
        let is_ready = |status: &Status| status.caught_up() && status.redis == "up";
        let status = admin
            .wait_until("Redis and every node are up", is_ready)
            .await;

        let client = Client::new(self.ports[&8080].address()).with_token(UPLOAD_TOKEN);
        assert_eq!(client.put("cat.png", b"meow").expect(201).await.copies(), 2);
        assert_eq!(client.get("cat.png").expect(200).await.body, b"meow");
        status
    }
}

fn with_secrets(cli: Cli) -> Cli {
    cli.env("THUMBRING_SECRET", SECRET)
        .env("THUMBRING_ADMIN_TOKEN", ADMIN_TOKEN)
        .env("THUMBRING_UPLOAD_TOKEN", UPLOAD_TOKEN)
}

#[tokio::test]
async fn the_checked_in_configs_run_a_cluster() {
    let configs = CheckedIn::copy();
    for file in ["nodes.yaml", "proxy.yaml"] {
        let checked = configs.cli().run(&["check", file]).await;
        assert!(!checked.stderr.contains(".yaml"), "{checked:?}");
        assert!(checked.success().contains(file));
    }

    configs.assert_runs(ABC).await;

    assert!(configs.folder.path().join("data/a/marker.json").exists());
}

#[tokio::test]
async fn configs_from_windows_editors_and_numeric_ids_run_a_cluster() {
    let configs = CheckedIn::copy();
    let mut nodes = configs.read("nodes.yaml").replace('\n', "\r\n");
    for (letter, digit) in [("a", 1), ("b", 2), ("c", 3)] {
        nodes = nodes.replace(&format!("id: {letter}"), &format!("id: {digit}"));
    }
    configs.write("nodes.yaml", utf_16(&nodes, u16::to_le_bytes));
    configs.write(
        "proxy.yaml",
        format!("\u{feff}{}", configs.read("proxy.yaml")),
    );

    let status = configs.assert_runs(["1", "2", "3"]).await;

    assert_eq!(
        status.nodes.iter().map(|node| &node.id).collect::<Vec<_>>(),
        ["1", "2", "3"]
    );
}

#[tokio::test]
async fn addresses_may_be_host_names() {
    let configs = CheckedIn::copy();
    configs.write(
        "nodes.yaml",
        configs.read("nodes.yaml").replace("127.0.0.1", "localhost"),
    );

    let status = configs.assert_runs(ABC).await;

    assert!(status.node("a").address.starts_with("localhost:"));
}

fn utf_16(text: &str, order: fn(u16) -> [u8; 2]) -> Vec<u8> {
    format!("\u{feff}{text}")
        .encode_utf16()
        .flat_map(order)
        .collect()
}

#[tokio::test]
async fn check_reads_every_encoding_like_a_clean_file() {
    let configs = CheckedIn::copy();
    for file in ["nodes.yaml", "proxy.yaml"] {
        let text = configs.read(file);
        let clean = configs.cli().run(&["check", file]).await.success();
        for encoded in [
            format!("\u{feff}{text}").into_bytes(),
            text.replace('\n', "\r\n").into_bytes(),
            utf_16(&text, u16::to_le_bytes),
            utf_16(&text, u16::to_be_bytes),
        ] {
            configs.write(file, encoded);
            assert_eq!(configs.cli().run(&["check", file]).await.success(), clean);
        }
    }
}

/// Only ever checked or refused. The ports from 2 to 5 stand for free ones.
const NODES: &str = "\
cluster: thumbs
redis: redis://127.0.0.1:1
secret: ${UNSET_IN_TESTS:-a-long-default-for-the-secret}
copies: 2
placement: next-in-list
repair: { compare_every: 10m }
nodes:
  - { id: a, address: \"127.0.0.1:2\", data: data/a }
  - { id: b, address: \"127.0.0.1:3\", data: data/b }
";

const PROXY: &str = "\
listen: 127.0.0.1:4
nodes: nodes.yaml
admin: { listen: \"127.0.0.1:5\", token: a-long-token-for-the-admin }
uploads:
  token: a-long-token-for-uploads
  max_size: 64MiB
  wait_for: all
";

/// Each mistake is the text to replace, its replacement, the line to blame, and a word to say.
async fn assert_mistakes_are_named(file: &str, mistakes: &[(&str, &str, usize, &str)]) {
    let folder = tempfile::tempdir().unwrap();
    let cli = Cli::in_folder(folder.path());
    let ports = [2, 3, 4, 5].map(|number| (format!("127.0.0.1:{number}"), Port::reserve()));
    let write = |file: &str, text: &str| {
        let text = ports.iter().fold(text.to_owned(), |text, (written, port)| {
            text.replace(written, &port.address().to_string())
        });
        fs::write(folder.path().join(file), text).unwrap();
    };
    write("nodes.yaml", NODES);
    write("proxy.yaml", PROXY);
    cli.run(&["check", file]).await.success();
    let good = if file == "nodes.yaml" { NODES } else { PROXY };

    for &(right, wrong, line, word) in mistakes {
        write(file, &good.replace(right, wrong));
        cli.run(&["check", file])
            .await
            .assert_failure(2, &[&format!("{file}:{line}"), word]);
    }
}

#[tokio::test]
async fn mistakes_in_nodes_yaml_are_named_with_their_line() {
    let mistakes = [
        ("copies: 2", "copys: 2", 4, "copies"),
        ("copies: 2", "copies: 2\ncopies: 1", 5, "duplicate"),
        ("copies: 2", "copies: two", 4, "two"),
        ("copies: 2", "copies: 3", 4, "fewer nodes"),
        ("next-in-list", "random", 5, "spread"),
        ("10m", "often", 6, "often"),
        ("id: b", "id: a", 9, "duplicate"),
        ("127.0.0.1:3", "127.0.0.1:2", 9, "duplicate"),
        ("127.0.0.1:3", "127.0.0.1", 9, "port"),
        ("data/b", "data/b, weight: 2", 9, "spread"),
        (":-a-long-default-for-the-secret", "", 3, "UNSET_IN_TESTS"),
        ("copies: 2", "copies: 2: 3", 4, ""),
    ];
    assert_mistakes_are_named("nodes.yaml", &mistakes).await;
}

#[tokio::test]
async fn mistakes_in_proxy_yaml_are_named_with_their_line() {
    let mistakes = [
        ("max_size", "maxsize", 6, "max_size"),
        ("64MiB", "huge", 6, "huge"),
        ("wait_for: all", "wait_for: most", 7, "one"),
        ("127.0.0.1:4", "127.0.0.1:99999", 1, "port"),
    ];
    assert_mistakes_are_named("proxy.yaml", &mistakes).await;
}

#[tokio::test]
async fn servers_refuse_a_bad_config_with_exit_2() {
    let configs = CheckedIn::copy();
    let cli = configs.cli();
    let node = |id| ["node", "--config", "nodes.yaml", "--id", id];
    let proxy = ["proxy", "--config", "proxy.yaml"];

    cli.run(&["proxy", "--config", "absent.yaml"])
        .await
        .assert_failure(2, &["absent.yaml"]);
    cli.run(&node("zed"))
        .await
        .assert_failure(2, &["zed", "nodes.yaml"]);
    let no_secret = Cli::in_folder(configs.folder.path());
    no_secret
        .run(&node("a"))
        .await
        .assert_failure(2, &["nodes.yaml:", "THUMBRING_SECRET"]);
    let empty_token = configs.cli().env("THUMBRING_UPLOAD_TOKEN", "");
    empty_token
        .run(&proxy)
        .await
        .assert_failure(2, &["proxy.yaml:"]);

    configs.write(
        "nodes.yaml",
        format!("colour: red\n{}", configs.read("nodes.yaml")),
    );
    cli.run(&node("a"))
        .await
        .assert_failure(2, &["nodes.yaml:1", "colour"]);
    cli.run(&proxy)
        .await
        .assert_failure(2, &["nodes.yaml:1", "colour"]);
    for junk in [&b""[..], b"\x89PNG\r\n\x1a\n\0\xff"] {
        configs.write("nodes.yaml", junk);
        cli.run(&node("a")).await.assert_failure(2, &["nodes.yaml"]);
    }
}

#[tokio::test]
async fn a_port_in_use_is_named() {
    let mut cluster = Cluster::of(3).prepare();
    let admin = cluster.admin(0).client().address();

    for (name, address) in [
        ("a", cluster.address("a")),
        ("proxy0", cluster.address("proxy0")),
        ("proxy0", admin),
    ] {
        let _squatter = Port::occupy(address);
        cluster.spawn(name, &[]);

        assert_eq!(cluster.process(name).wait().await.code(), Some(1));
        let log = cluster.log(name);
        let last = log.lines().last().unwrap_or_default();
        assert!(
            last.contains("already in use") && last.contains(&address.to_string()),
            "{log}"
        );
    }
}
