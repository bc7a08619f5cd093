//! `thumbring check` says what a start or a reload would say, and changes nothing.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use rustix::process::Signal;
use tempfile::TempDir;
use thumbring_integration::{ADMIN_TOKEN, Cli, Cluster, Output, Port, SECRET, wait_until};

/// A folder with a `proxy.yaml` for a proxy that only caches, and a `nodes.yaml` for one node.
struct Machine {
    folder: TempDir,
    ports: [Port; 3],
}

impl Machine {
    fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("file"), "").unwrap();
        symlink("missing/log", folder.path().join("dangling")).unwrap();
        let ports = [(); 3].map(|()| Port::reserve());
        Self { folder, ports }
    }

    fn cli(&self) -> Cli {
        Cli::in_folder(self.folder.path())
    }

    fn write_proxy(&self, yaml: &str) {
        let [public, admin, origin] = self.ports.each_ref().map(Port::address);
        let listen = match yaml.starts_with("listen:") {
            true => String::new(),
            false => format!("listen: {public}"),
        };
        let text = format!(
            "{yaml}\n{listen}\norigin: http://{origin}\n\
             admin: {{ listen: {admin}, token: {ADMIN_TOKEN} }}"
        );
        fs::write(self.folder.path().join("proxy.yaml"), text).unwrap();
    }

    fn write_nodes(&self, own: &str) {
        let address = self.ports[0].address();
        let text =
            format!("secret: {SECRET}\ncopies: 1\nnodes: [{{ id: a, address: {address}, {own} }}]");
        fs::write(self.folder.path().join("nodes.yaml"), text).unwrap();
    }

    async fn check(&self, file: &str) -> Output {
        let before = times(self.folder.path());
        let output = self.cli().run(&["check", file]).await;
        assert_eq!(times(self.folder.path()), before);
        output
    }

    async fn assert_both_refuse(&self, start: &[&str], file: &str, cause: &str) {
        self.check(file).await.assert_failure(1, &[cause]);
        self.cli().run(start).await.assert_failure(1, &[cause]);
    }
}

/// When each file and folder was last changed.
fn times(path: &Path) -> Vec<(PathBuf, SystemTime)> {
    let own = (
        path.to_owned(),
        fs::symlink_metadata(path).unwrap().modified().unwrap(),
    );
    let entries = fs::read_dir(path).into_iter().flatten();
    let inner = entries.flat_map(|entry| times(&entry.unwrap().path()));
    inner.chain([own]).collect()
}

#[tokio::test]
async fn check_refuses_what_a_proxy_cannot_start_with() {
    let machine = Machine::new();
    let taken = machine.ports[2].address();
    let _squatter = Port::occupy(taken);
    let admin_by_name = format!("listen: localhost:{}", machine.ports[1].number());

    for (yaml, cause) in [
        ("access_log: missing/access.log", "make its folder first"),
        ("access_log: dangling", "make its folder first"),
        ("access_log: file/access.log", "Not a directory"),
        ("access_log: .", "Is a directory"),
        ("access_log: new\nstate: new", "Is a directory"),
        ("state: file/state", "cannot use"),
        ("state: file", "cannot use"),
        ("state: dangling", "cannot use"),
        ("state: file", "name a folder that this user may write"),
        (&format!("listen: {taken}"), "already in use"),
        (&admin_by_name, "already in use"),
    ] {
        machine.write_proxy(yaml);
        machine
            .assert_both_refuse(&["proxy"], "proxy.yaml", cause)
            .await;
    }
}

#[tokio::test]
async fn check_refuses_what_a_node_cannot_start_with() {
    let machine = Machine::new();
    let taken = machine.ports[2].address();
    let _squatter = Port::occupy(taken);
    let start = ["node", "--id", "a"];
    fs::create_dir(machine.folder.path().join("damaged")).unwrap();
    fs::write(machine.folder.path().join("damaged/marker.json"), "{").unwrap();

    for (own, cause) in [
        ("data: file/a", "Not a directory"),
        ("data: damaged", "marker.json cannot be read"),
        (&format!("listen: {taken}"), "already in use"),
    ] {
        machine.write_nodes(own);
        machine
            .assert_both_refuse(&start, "nodes.yaml", cause)
            .await;
    }
    machine.write_nodes("data: new/a");
    machine.check("nodes.yaml").await.success();
}

#[tokio::test]
async fn check_prints_the_warnings_of_a_start_and_of_a_reload() {
    let machine = Machine::new();
    let warnings = async |count| {
        let output = machine.check("proxy.yaml").await;
        let lines = output.stderr.lines();
        let lines = lines.filter_map(|line| line.strip_prefix("warning: proxy.yaml"));
        let lines: Vec<_> = lines.map(str::to_owned).collect();
        assert_eq!((output.code, lines.len()), (Some(0), count), "{output:?}");
        lines
    };
    // The log's folder is missing, but a start makes it as the state folder.
    machine.write_proxy("cache: { memory: 256 }\nrender:\nstate: new\naccess_log: new/access.log");
    let at_start = warnings(2).await;

    let mut proxy = machine.cli().spawn("proxy", &["proxy"]);
    proxy.wait_for_log("proxy listens on").await;
    assert!(at_start.iter().all(|line| proxy.log().contains(line)));

    machine.write_proxy("paths: [{ prefix: /, cache_control: 30d }]\nstate: new");
    let at_reload = warnings(1).await;
    proxy.signal(Signal::HUP);
    proxy.wait_for_log("reloaded").await;
    assert!(proxy.log().contains(&at_reload[0]));
}

#[tokio::test]
async fn check_tells_the_ports_of_running_servers_from_those_of_strangers() {
    let mut cluster = Cluster::of(2).start().await;
    let cli = cluster.cli();
    let path = cluster.folder_of("proxy0").join("proxy.yaml");
    let original = fs::read_to_string(&path).unwrap();
    for file in ["proxy0/proxy.yaml", "a/nodes.yaml"] {
        cli.run(&["check", file]).await.success();
    }
    let check = async || cli.run(&["check", "proxy0/proxy.yaml"]).await;

    let missing = original.replace("access_log: off", "access_log: missing/access.log");
    fs::write(&path, missing).unwrap();
    check().await.assert_failure(1, &["missing/access.log"]);
    cluster.process("proxy0").signal(Signal::HUP);
    wait_until("the reload fails", async || {
        cluster.log("proxy0").contains("old settings stay")
    })
    .await;

    let (own, other) = (cluster.address("proxy0"), cluster.address("a"));
    fs::write(
        &path,
        original.replace(&own.to_string(), &other.to_string()),
    )
    .unwrap();
    check().await.assert_failure(1, &["already in use"]);

    fs::write(&path, original).unwrap();
    cluster.kill("proxy0");
    check().await.success();
    let _squatter = Port::occupy(own);
    check().await.assert_failure(1, &["already in use"]);
}

#[tokio::test]
async fn a_running_node_excuses_only_its_own_port() {
    let machine = Machine::new();
    machine.write_nodes("data: a");
    let _node = machine.cli().spawn("a", &["node", "--id", "a"]);
    let note = machine.folder.path().join("a/last-start.json");
    wait_until("the node has started", async || note.exists()).await;
    let check = async || machine.cli().run(&["check", "nodes.yaml"]).await;
    check().await.success();

    let taken = machine.ports[2].address();
    let _squatter = Port::occupy(taken);
    machine.write_nodes(&format!("data: a, listen: {taken}"));
    check().await.assert_failure(1, &["already in use"]);

    // As with a node of an earlier release.
    fs::remove_file(note).unwrap();
    machine.write_nodes("data: a");
    check().await.success();
}

#[tokio::test]
async fn a_running_proxy_s_ports_are_its_own_whatever_the_state_folder_says() {
    let machine = Machine::new();
    let folder = machine.folder.path();
    let check = async |file| machine.cli().run(&["check", file]).await;
    for start in [
        &["proxy"][..],
        &["proxy", "--config", "./proxy.yaml"],
        &["proxy", "--config=proxy.yaml"],
    ] {
        machine.write_proxy("state: old");
        let mut proxy = machine.cli().spawn(&start.len().to_string(), start);
        proxy.wait_for_log("proxy listens on").await;

        // A lock that nobody holds, and then the note of another proxy that shares the folder.
        for (name, text) in [("old/running.lock", ""), ("old/listeners", "127.0.0.1:1")] {
            fs::remove_file(folder.join(name)).unwrap();
            fs::write(folder.join(name), text).unwrap();
            check("proxy.yaml").await.success();
        }
        machine.write_proxy("state: new");
        check("proxy.yaml").await.success();

        fs::copy(folder.join("proxy.yaml"), folder.join("second.yaml")).unwrap();
        check("second.yaml")
            .await
            .assert_failure(1, &["already in use"]);
        proxy.signal(Signal::TERM);
        proxy.wait().await;
    }
}
