//! `thumbring dev`: a whole cluster from one command.

use std::collections::BTreeMap;
use std::fs::File;
use std::mem::replace;
use std::process::Command;

use rustix::process::{Pid, Signal, kill_process};
use tempfile::TempDir;
use thumbring_integration::{Cli, Client, Port, Process, S3Client, Status, is_running, wait_until};

/// A folder and ports for `thumbring dev`, which outlast one run of it.
struct Desk {
    folder: TempDir,
    public: Port,
    admin: Port,
    /// The one after `admin`, which `dev` takes by default.
    s3: Port,
}

struct Dev {
    process: Process,
    /// Process ids by the banner's names: `node a`, `proxy`, `redis`.
    children: BTreeMap<String, u32>,
}

impl Desk {
    fn new() -> Self {
        let (mut admin, mut s3, mut passed) = (Port::reserve(), Port::reserve(), Vec::new());
        while s3.number() != admin.number() + 1 {
            passed.push(replace(&mut admin, replace(&mut s3, Port::reserve())));
        }
        Self {
            folder: tempfile::tempdir().unwrap(),
            public: Port::reserve(),
            admin,
            s3,
        }
    }

    fn cli(&self) -> Cli {
        Cli::in_folder(self.folder.path())
    }

    fn client(&self) -> Client {
        Client::new(self.public.address())
    }

    fn spawn(&self, cli: &Cli, log: &str, extra: &[&str]) -> Process {
        let (public, admin) = (
            self.public.number().to_string(),
            self.admin.number().to_string(),
        );
        let args = [
            "dev",
            "--dir",
            "cluster",
            "--port",
            &public,
            "--admin-port",
            &admin,
        ];
        cli.spawn(log, &[&args, extra].concat())
    }

    async fn start(&self, cli: &Cli, log: &str, extra: &[&str]) -> Dev {
        let is_new = !self.folder.path().join("cluster").exists();
        let choosing = is_new.then(choice_of_ports);
        if let Some(lock) = &choosing {
            lock.lock_shared().unwrap();
        }
        let mut process = self.spawn(cli, log, extra);
        wait_until("dev is ready", async || {
            assert_eq!(process.exit_status(), None);
            process.log().lines().any(|line| line.starts_with("Ready"))
        })
        .await;
        let child = |line: &str| {
            let (name, rest) = line.strip_prefix("  ")?.split_once(" pid ")?;
            Some((
                name.trim().to_owned(),
                rest.split_whitespace().next()?.parse().ok()?,
            ))
        };
        let children = process.log().lines().filter_map(child).collect();
        Dev { process, children }
    }

    async fn status(&self) -> Status {
        serde_json::from_str(&self.cli().run(&["status", "--json"]).await.success()).unwrap()
    }
}

impl Dev {
    fn names(&self) -> Vec<&str> {
        self.children.keys().map(String::as_str).collect()
    }

    /// A client with the endpoint and the credentials that the banner gives.
    fn s3(&self) -> S3Client {
        let banner = self.process.log();
        let value = |name: &str| {
            let value = banner
                .split_whitespace()
                .find_map(|it| it.strip_prefix(name));
            value.unwrap_or_else(|| panic!("no {name} in {banner}"))
        };
        let client = S3Client::new(value("AWS_ENDPOINT_URL=http://").parse().unwrap());
        client.signing_as((value("AWS_ACCESS_KEY_ID="), value("AWS_SECRET_ACCESS_KEY=")))
    }

    fn survivors(&self) -> Vec<(&String, &u32)> {
        self.children
            .iter()
            .filter(|(_, pid)| is_running(**pid))
            .collect()
    }

    async fn assert_stops_cleanly_on(&mut self, signal: Signal) {
        self.process.signal(signal);
        self.assert_stops_cleanly().await;
    }

    async fn assert_stops_cleanly(&mut self) {
        assert_eq!(self.process.wait().await.code(), Some(0));
        assert_eq!(self.survivors(), []);
    }
}

impl Drop for Dev {
    /// Children that outlived a faulty `dev` are no longer its descendants.
    fn drop(&mut self) {
        self.survivors().into_iter().for_each(|(_, &pid)| kill(pid));
    }
}

/// Locked, in any test process, while a new `dev` chooses its ports. Nothing else stops it from
/// choosing those of a `dev` that is between two runs.
fn choice_of_ports() -> File {
    let user = rustix::process::getuid().as_raw();
    File::create(std::env::temp_dir().join(format!("thumbring-test-dev-{user}"))).unwrap()
}

fn kill(pid: u32) {
    let _ = kill_process(
        Pid::from_raw(pid.try_into().unwrap()).unwrap(),
        Signal::KILL,
    );
}

#[tokio::test]
async fn dev_runs_a_cluster_that_survives_a_killed_node() {
    let desk = Desk::new();
    let mut dev = desk.start(&desk.cli(), "dev", &[]).await;

    assert_eq!(
        dev.names(),
        ["node a", "node b", "node c", "proxy", "redis"]
    );
    let banner = dev.process.log();
    let (public, admin) = (
        desk.public.address().to_string(),
        desk.admin.address().to_string(),
    );
    assert!(
        banner.contains("anonymous") && banner.contains(&admin),
        "{banner}"
    );
    assert!(
        banner
            .lines()
            .any(|line| line.contains("curl") && line.contains(&public)),
        "{banner}"
    );
    assert_eq!(
        desk.client()
            .put("cat.png", b"meow")
            .expect(201)
            .await
            .copies(),
        2
    );

    kill(dev.children["node c"]);
    wait_until("c is down", async || {
        desk.status().await.node("c").state == "down"
    })
    .await;

    assert_eq!(desk.client().get("cat.png").expect(200).await.body, b"meow");
    desk.client().put("dog.jpg", b"woof").expect(201).await;
    assert_eq!(dev.process.exit_status(), None);

    // A terminal sends Ctrl-C to the children too.
    dev.process.signal_family(Signal::INT);
    dev.assert_stops_cleanly().await;
}

#[tokio::test]
async fn dev_keeps_its_data_across_restarts() {
    let desk = Desk::new();
    let mut dev = desk.start(&desk.cli(), "first", &["--nodes", "2"]).await;
    assert_eq!(dev.names(), ["node a", "node b", "proxy", "redis"]);
    let redis = std::fs::read_to_string(desk.folder.path().join("cluster/redis.conf")).unwrap();
    assert!(redis.contains("appendonly yes") && redis.contains("bind 127.0.0.1\n"));
    desk.client().put("cat.png", b"meow").expect(201).await;
    let nobody_chooses = choice_of_ports();
    nobody_chooses.lock().unwrap();
    dev.assert_stops_cleanly_on(Signal::TERM).await;

    let mut dev = desk.start(&desk.cli(), "second", &["--nodes", "2"]).await;
    drop(nobody_chooses);

    assert_eq!(desk.client().get("cat.png").expect(200).await.body, b"meow");
    assert_eq!(
        desk.client()
            .put("cat.png", b"purr")
            .expect(204)
            .await
            .copies(),
        2
    );
    dev.assert_stops_cleanly_on(Signal::INT).await;
}

#[tokio::test]
async fn dev_serves_s3_on_the_next_port_or_on_another_if_that_is_taken() {
    let desk = Desk::new();
    let mut dev = desk.start(&desk.cli(), "first", &["--nodes", "1"]).await;
    assert_eq!(dev.s3().address(), desk.s3.address());
    dev.s3().create_bucket("photos").await;
    let put = dev.s3().put("/photos/cat.png", "meow");
    put.header("x-amz-acl", "public-read").expect(200).await;
    let read = desk.client().get("photos/cat.png").expect(200).await;
    assert_eq!(read.body, b"meow");
    dev.s3().put("/photos/private", "purr").expect(200).await;
    let backup = TempDir::new().unwrap();
    let export = ["export", backup.path().to_str().unwrap()];
    desk.cli().run(&export).await.success();
    let exported = std::fs::read(backup.path().join("photos/private"));
    assert_eq!(exported.unwrap(), b"purr");
    let nobody_chooses = choice_of_ports();
    nobody_chooses.lock().unwrap();
    dev.assert_stops_cleanly_on(Signal::TERM).await;
    let _squatter = Port::occupy(desk.s3.address());

    let port = desk.s3.number().to_string();
    let mut insisting = desk.spawn(&desk.cli(), "insisting", &["--s3-port", &port]);
    assert_eq!(insisting.wait().await.code(), Some(1));
    let mut dev = desk.start(&desk.cli(), "second", &[]).await;
    drop(nobody_chooses);

    assert!(insisting.log().contains("already in use"));
    assert_ne!(dev.s3().address(), desk.s3.address());
    assert_eq!(
        dev.s3().get("/photos/cat.png").expect(200).await.body,
        b"meow"
    );
    dev.assert_stops_cleanly_on(Signal::INT).await;
}

#[tokio::test]
async fn dev_without_redis_runs_one_node_and_says_why() {
    let desk = Desk::new();
    let no_redis = desk
        .cli()
        .env("PATH", &desk.folder.path().to_string_lossy());

    let mut dev = desk.start(&no_redis, "dev", &[]).await;

    assert_eq!(dev.names(), ["node a", "proxy"]);
    assert!(dev.process.log().contains("redis-server"));
    assert_eq!(
        desk.client()
            .put("cat.png", b"meow")
            .expect(201)
            .await
            .copies(),
        1
    );
    assert_eq!(desk.client().get("cat.png").expect(200).await.body, b"meow");
    assert_eq!(desk.status().await.redis, "none");
    dev.assert_stops_cleanly_on(Signal::INT).await;
}

#[tokio::test]
async fn dev_is_not_ready_before_a_redis_that_starts_late() {
    let desk = Desk::new();
    let (folder, path) = (desk.folder.path(), std::env::var("PATH").unwrap());
    let script = format!("#!/bin/sh\nPATH='{path}'\nsleep 2\nexec redis-server \"$@\"\n");
    std::fs::write(folder.join("late.sh"), script).unwrap();
    // Another test may fork while this process has the file open, and it could then not be run.
    let mut install = Command::new("install");
    install
        .args(["late.sh", "redis-server"])
        .current_dir(folder);
    assert!(install.status().unwrap().success());
    let late_redis = desk.cli().env("PATH", &folder.to_string_lossy());

    let mut dev = desk.start(&late_redis, "dev", &[]).await;

    assert_eq!(desk.status().await.redis, "up");
    dev.assert_stops_cleanly_on(Signal::INT).await;
}

#[tokio::test]
async fn dev_names_a_port_in_use() {
    let desk = Desk::new();
    let _squatter = Port::occupy(desk.public.address());

    let mut dev = desk.spawn(&desk.cli(), "dev", &[]);

    assert_eq!(dev.wait().await.code(), Some(1));
    let (log, address) = (dev.log(), desk.public.address().to_string());
    assert!(
        log.contains("already in use") && log.contains(&address),
        "{log}"
    );
}

#[tokio::test]
async fn dev_runs_once_in_a_folder_and_leaves_nothing_even_after_sigkill() {
    let desk = Desk::new();
    let mut dev = desk.start(&desk.cli(), "first", &["--nodes", "2"]).await;

    let mut second = desk.spawn(&desk.cli(), "second", &[]);
    assert_eq!(second.wait().await.code(), Some(1));
    desk.client().put("cat.png", b"meow").expect(201).await;

    dev.process.signal(Signal::KILL);
    wait_until("the children are gone", async || dev.survivors().is_empty()).await;
    let status = desk.cli().run(&["status"]).await;
    assert!(
        status.code > Some(0) && status.stderr.contains("--config"),
        "{status:?}"
    );
}
