//! The config files and command line of each process.

use std::collections::BTreeMap;
use std::fmt;
use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;

use super::machine::{CLOCK_FILE, allow_tracing};
use super::{ADMIN_TOKEN, CLUSTER, Cluster, Listeners, REDIS, Role, SECRET, UPLOAD_TOKEN};
use crate::cli::Cli;
use crate::in_process::{Task, World};
use crate::layout::DiskLayout;
use crate::relay::Relay;
use crate::s3::{S3_MAIN, S3_OTHER};

/// How one process differs from the defaults.
#[derive(Debug, Clone, Default)]
pub(super) struct Settings {
    pub nodes_yaml: Yaml,
    pub proxy_yaml: Yaml,
    pub uploads: Yaml,
    pub s3: Option<Yaml>,
    pub env: BTreeMap<String, String>,
    pub wrapper: Vec<String>,
    /// Runs instead of the binary under test.
    pub binary: Option<PathBuf>,
    pub args: Vec<String>,
    pub clock_offset: Option<String>,
    pub clock_jumps: bool,
}

fn libfaketime() -> PathBuf {
    let multiarch = format!("/usr/lib/{}-linux-gnu", std::env::consts::ARCH);
    [
        multiarch.as_str(),
        "/usr/lib64",
        "/usr/lib",
        "/usr/local/lib",
    ]
    .into_iter()
    .map(|folder| Path::new(folder).join("faketime/libfaketimeMT.so.1"))
    .find(|library| library.exists())
    .expect("libfaketime is missing: install the libfaketime package")
}

/// A YAML mapping with one line for each key.
#[derive(Debug, Clone, Default)]
pub(super) struct Yaml(BTreeMap<String, String>);

impl Yaml {
    fn parse(text: &str) -> Self {
        let mut yaml = Self::default();
        yaml.add(text);
        yaml
    }

    pub fn add(&mut self, text: &str) {
        for line in text.lines().filter(|line| !line.trim().is_empty()) {
            let (key, value) = line.split_once(':').expect("one `key: value` a line");
            self.0
                .insert(key.trim().to_owned(), value.trim().to_owned());
        }
    }

    /// The inside of the mapping in flow style.
    fn on_one_line(&self) -> String {
        self.to_string().trim().replace('\n', ", ")
    }

    pub fn overlaid(&self, other: &Self) -> Self {
        Self(self.0.clone().into_iter().chain(other.0.clone()).collect())
    }
}

impl fmt::Display for Yaml {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0
            .iter()
            .try_for_each(|(key, value)| writeln!(f, "{key}: {value}"))
    }
}

impl Cluster {
    /// A `nodes.yaml` for a ring change: these nodes, the cluster's settings, and `extra` YAML.
    ///
    /// An entry is an id, and may go on with more keys: `"d, weight: 2"`.
    pub fn ring_yaml(&self, nodes: &[impl AsRef<str>], extra: &str) -> String {
        self.nodes_yaml("proxy0", nodes)
            .overlaid(&Yaml::parse(extra))
            .to_string()
    }

    /// Adds to one process's `nodes.yaml`, from its next start on.
    pub fn set_nodes_yaml(&mut self, name: &str, yaml: &str) {
        self.member_mut(name).settings.nodes_yaml.add(yaml);
    }

    /// Adds to one proxy's `proxy.yaml`, and writes the file now, so that a reload finds it.
    pub fn set_proxy_yaml(&mut self, name: &str, yaml: &str) {
        self.member_mut(name).settings.proxy_yaml.add(yaml);
        self.write_config(name);
    }

    /// Sets an environment variable of one node or proxy, from its next start on.
    pub fn set_env(&mut self, name: &str, variable: &str, value: &str) {
        self.member_mut(name)
            .settings
            .env
            .insert(variable.to_owned(), value.to_owned());
    }

    /// Shifts one process's wall clock by an offset such as `-1h`, from its next start on.
    pub fn set_clock(&mut self, name: &str, offset: &str) {
        self.member_mut(name).settings.clock_offset = Some(offset.to_owned());
    }

    /// The address that the ring has for a node: its relay's, if it has one.
    pub fn ring_address(&self, id: &str) -> SocketAddr {
        self.member(id)
            .relay
            .as_ref()
            .map_or(self.address(id), Relay::address)
    }

    pub(super) fn write_config(&self, name: &str) {
        let member = self.member(name);
        let folder = self.folder_of(name);
        fs::create_dir_all(&folder).expect("create the process's folder");
        let write = |file, yaml: Yaml| {
            fs::write(folder.join(file), yaml.to_string()).expect("write the config");
        };
        match &member.role {
            Role::Redis => {}
            Role::Node => {
                let mut listed = self.founders.clone();
                if !listed.iter().any(|id| id == name) {
                    listed.push(name.to_owned());
                }
                write("nodes.yaml", self.nodes_yaml(name, &listed));
            }
            Role::Proxy(listeners) => {
                write("nodes.yaml", self.nodes_yaml(name, &self.founders));
                write("proxy.yaml", proxy_yaml(listeners, &member.settings));
            }
        }
    }

    /// Starts a member as a task of this process.
    pub(super) fn task(&self, world: &World, name: &str, flags: &[&str]) -> Task {
        let (member, folder) = (self.member(name), self.folder_of(name));
        if let Some(offset) = &member.settings.clock_offset {
            world.set_clock(name, offset);
        }
        match member.role {
            Role::Redis => world.start_broker(),
            Role::Node => world.start_node(name, &folder, flags),
            Role::Proxy(_) => world.start_proxy(name, &folder),
        }
    }

    /// The command that starts a member as a process.
    pub(super) fn command(&self, name: &str, flags: &[&str]) -> Command {
        let (member, folder) = (self.member(name), self.folder_of(name));
        let mut cli = Cli::in_folder(&folder).wrapped_in(&member.settings.wrapper);
        if let Some(binary) = &member.settings.binary {
            cli = cli.with_binary(binary);
        }
        let mut command = match &member.role {
            Role::Redis => {
                let mut command = Command::new("redis-server");
                command
                    .current_dir(&folder)
                    .args(["--port", &member.port.number().to_string()]);
                command.args(["--bind", "127.0.0.1", "--appendonly", "yes", "--save", ""]);
                command
            }
            Role::Node => cli.command(&["node", "--config", "nodes.yaml", "--id", name]),
            Role::Proxy(_) => cli.command(&["proxy", "--config", "proxy.yaml"]),
        };
        command
            .args(&member.settings.args)
            .args(flags)
            .envs(&member.settings.env);
        if let Some(offset) = &member.settings.clock_offset {
            command
                .env("LD_PRELOAD", libfaketime())
                .env("FAKETIME", offset)
                .env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        }
        if member.settings.clock_jumps {
            let file = folder.join(CLOCK_FILE);
            if !file.exists() {
                self.jump_clock(name, "+0");
            }
            command
                .env("LD_PRELOAD", libfaketime())
                .env("FAKETIME_TIMESTAMP_FILE", file)
                .env("FAKETIME_NO_CACHE", "1")
                .env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
        }
        if matches!(member.role, Role::Node) {
            allow_tracing(&mut command);
        }
        command
    }

    fn nodes_yaml(&self, reader: &str, nodes: &[impl AsRef<str>]) -> Yaml {
        let reader = self.member(reader);
        let redis = reader
            .redis_relay
            .as_ref()
            .map_or(self.address(REDIS), Relay::address);
        let nodes: Vec<String> = nodes
            .iter()
            .map(|entry| self.node_entry(entry.as_ref()))
            .collect();
        let defaults = format!(
            "cluster: {CLUSTER}\nredis: redis://{redis}\nsecret: {SECRET}\nnodes: [{}]",
            nodes.join(", "),
        );
        let mut yaml = Yaml::parse(&defaults).overlaid(&reader.settings.nodes_yaml);
        if self.layout == DiskLayout::Unpacked {
            let storage = yaml.0.entry("storage".into()).or_insert("{}".into());
            *storage = storage.replacen('{', "{ pack_under: 0,", 1);
        }
        yaml
    }

    fn node_entry(&self, entry: &str) -> String {
        let id = entry.split_once(',').map_or(entry, |(id, _)| id);
        format!(
            r#"{{ id: {entry}, address: "{}", listen: "{}", data: "{}" }}"#,
            self.ring_address(id),
            self.address(id),
            self.disk(id).root().display(),
        )
    }
}

fn proxy_yaml(listeners: &Listeners, settings: &Settings) -> Yaml {
    let uploads = Yaml::parse(&format!("token: {UPLOAD_TOKEN}")).overlaid(&settings.uploads);
    let defaults = format!(
        r#"listen: "{}"
        nodes: nodes.yaml
        state: data
        access_log: off
        admin: {{ listen: "{}", token: {ADMIN_TOKEN} }}
        uploads: {{ {} }}"#,
        listeners.public.address(),
        listeners.admin_port.address(),
        uploads.on_one_line(),
    );
    let mut yaml = Yaml::parse(&defaults);
    if let Some(((_, port), extra)) = listeners.s3.as_ref().zip(settings.s3.as_ref()) {
        let s3 = Yaml::parse(&format!(r#"listen: "{}""#, port.address())).overlaid(extra);
        let credentials = [S3_MAIN, S3_OTHER]
            .map(|(id, secret)| format!("{{ id: {id}, secret: {secret}, create_buckets: true }}"));
        yaml.add(&format!("s3: {{ {} }}", s3.on_one_line()));
        yaml.add(&format!("credentials: [{}]", credentials.join(", ")));
    }
    yaml.overlaid(&settings.proxy_yaml)
}
