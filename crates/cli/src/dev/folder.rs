//! The folder of a `thumbring dev` cluster.
//!
//! Its settings are ordinary files, written once and then the user's to edit. The nodes' ports are
//! chosen at that time and kept, since the ring stores them.

use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use thumbring_config::Warning;
use thumbring_protocol::config::NodesConfig;
use thumbring_protocol::listen;
use thumbring_proxy::config::Config;
use thumbring_ring::RING_FORMAT;
use thumbring_store::{OsDisk, state_file};

use super::ports::Ports;
use crate::args::DevArgs;
use crate::failure::Failure;
use crate::user_state::DEV_LOCK;

/// The credential that a new folder gets, and whose secret the banner shows.
pub const CREDENTIAL: &str = "dev";
/// Each ends a line of `proxy.yaml` that follows a flag.
const MARKS: [&str; 3] = [
    "# set by --port",
    "# set by --admin-port",
    "# set by --s3-port",
];

pub struct Folder {
    pub path: PathBuf,
    pub config: Config,
    pub nodes: NodesConfig,
    pub redis_address: Option<String>,
    pub warnings: Vec<Warning>,
    _ports: Ports,
    _lock: File,
}

impl Folder {
    pub fn prepare(args: &DevArgs, has_redis: bool) -> Result<Self, Failure> {
        if args.port == args.admin_port {
            return Err(Failure::Usage("--port and --admin-port must differ".into()));
        }
        if args
            .s3_port
            .is_some_and(|port| [args.port, args.admin_port].contains(&port))
        {
            return Err(Failure::Usage(
                "--s3-port must differ from --port and --admin-port".into(),
            ));
        }
        let path = std::path::absolute(&args.dir)?;
        let unusable = |error| Failure::Failed(format!("cannot use {}: {error}", path.display()));
        let is_ours = path.join(DEV_LOCK).exists();
        if !is_ours
            && ["nodes.yaml", "proxy.yaml"]
                .iter()
                .any(|name| path.join(name).exists())
        {
            let path = path.display();
            return Err(Failure::Usage(format!(
                "{path} holds another cluster's settings; use a new --dir"
            )));
        }
        fs::create_dir_all(&path).map_err(unusable)?;
        let lock = File::create(path.join(DEV_LOCK)).map_err(unusable)?;
        if lock.try_lock().is_err() {
            let path = path.display();
            return Err(Failure::Failed(format!(
                "another `thumbring dev` is running in {path}"
            )));
        }
        let mut ports = Ports::default();
        let named = [args.port, args.admin_port].into_iter().chain(args.s3_port);
        let mut taken: Vec<_> = named.map(on_loopback).collect();
        for address in &taken {
            listen::probe(address)?;
            ports.keep(address);
        }
        if !path.join("nodes.yaml").exists() {
            let nodes = if has_redis {
                args.nodes.unwrap_or(3)
            } else {
                1
            };
            write_nodes(&path, nodes, has_redis, &mut ports).map_err(unusable)?;
        }
        let redis = fs::read_to_string(path.join("redis.conf")).unwrap_or_default();
        let port = redis.lines().find_map(|line| line.strip_prefix("port "));
        let redis_address = port.map(|port| format!("127.0.0.1:{port}"));
        let nodes = NodesConfig::load(&path.join("nodes.yaml"))?;
        let listeners = nodes.nodes.iter().map(|node| &node.listen.0);
        for address in listeners.chain(&redis_address) {
            ports.keep(address);
            taken.push(address.clone());
        }
        let s3_port = match args.s3_port {
            Some(port) => port,
            None => default_s3_port(&path, args, &taken, &mut ports).map_err(unusable)?,
        };
        // An earlier release would refuse S3's settings, and it can still open format 1.
        let ring = state_file::load_ring(&OsDisk, &path.join("proxy"), &nodes.cluster);
        let is_old = ring.is_ok_and(|ring| ring.is_some_and(|it| it.format < RING_FORMAT));
        let addresses = [args.port, args.admin_port, s3_port].map(on_loopback);
        write_proxy(&path, &addresses, !is_old || args.s3_port.is_some()).map_err(unusable)?;
        let (config, warnings) = Config::load_with_warnings(&path.join("proxy.yaml"))?;
        ports.release_for_servers();
        Ok(Self {
            config,
            nodes,
            redis_address,
            warnings,
            path,
            _ports: ports,
            _lock: lock,
        })
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }
}

fn on_loopback(port: u16) -> String {
    format!("127.0.0.1:{port}")
}

/// Nobody asked for the usual port, so if it is in use `dev` takes another. It prefers the last one.
fn default_s3_port(
    folder: &Path,
    args: &DevArgs,
    taken: &[String],
    ports: &mut Ports,
) -> io::Result<u16> {
    let text = fs::read_to_string(folder.join("proxy.yaml")).unwrap_or_default();
    let line = text
        .lines()
        .find_map(|line| line.trim_end().strip_suffix(MARKS[2]));
    let last = line.and_then(|line| line.rsplit(':').next()?.trim().parse().ok());
    let is_free = |&port: &u16| {
        let address = on_loopback(port);
        !taken.contains(&address) && listen::probe(&address).is_ok()
    };
    let mut candidates = [args.admin_port.checked_add(1), last].into_iter().flatten();
    let Some(port) = candidates.find(is_free) else {
        return ports.choose();
    };
    ports.keep(&on_loopback(port));
    Ok(port)
}

fn write_nodes(folder: &Path, nodes: u8, has_redis: bool, ports: &mut Ports) -> io::Result<()> {
    let mut text = format!(
        "cluster: dev\nsecret: \"{}\"\ncopies: {}\n",
        random_secret()?,
        nodes.min(2)
    );
    if has_redis {
        let (port, password) = (ports.choose()?, random_secret()?);
        fs::create_dir_all(folder.join("redis"))?;
        let data = folder
            .join("redis")
            .as_os_str()
            .as_bytes()
            .escape_ascii()
            .to_string();
        let settings = format!(
            "bind 127.0.0.1\nport {port}\nrequirepass {password}\ndir \"{data}\"\nappendonly yes\nsave \"\"\n"
        );
        write_private(&folder.join("redis.conf"), &settings)?;
        text += &format!("redis: redis://:{password}@127.0.0.1:{port}\n");
    }
    text += "nodes:\n";
    for id in ('a'..='z').take(nodes.into()) {
        let port = ports.choose()?;
        text += &format!("  - {{ id: {id}, address: \"127.0.0.1:{port}\", data: {id} }}\n");
    }
    write_private(&folder.join("nodes.yaml"), &text)
}

/// The addresses follow the flags at each start. `dev`, `render`, `s3` and `credentials` are added if
/// they are missing. Every other line is left as it is.
fn write_proxy(folder: &Path, addresses: &[String; 3], adds_s3: bool) -> io::Result<()> {
    let path = folder.join("proxy.yaml");
    let text = match fs::read_to_string(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => format!(
            "{}\nnodes: nodes.yaml\nstate: proxy\nadmin:\n{}\n  token: \"{}\"\n\
             uploads: {{ anonymous: true }}\nsigning_keys: [\"{}\"]\n",
            MARKS[0],
            MARKS[1],
            random_secret()?,
            random_secret()?
        ),
        text => text?,
    };
    let line = |line: &str| match MARKS
        .iter()
        .position(|mark| line.trim_end().ends_with(mark))
    {
        Some(0) => format!("listen: {}  {}\n", addresses[0], MARKS[0]),
        Some(at) => format!("  listen: {}  {}\n", addresses[at], MARKS[at]),
        None => format!("{line}\n"),
    };
    let mut text: String = text.lines().map(line).collect();
    let lacks = |text: &str, key: &str| !text.lines().any(|line| line.starts_with(key));
    if lacks(&text, "dev:") {
        text += "dev: true  # the status page takes pictures\n";
    }
    if lacks(&text, "render:") {
        text += RENDER;
    }
    if adds_s3 && lacks(&text, "s3:") {
        text += "s3:  # `s3: null` in place of this section turns it off\n";
        text += &line(MARKS[2]);
        if lacks(&text, "credentials:") {
            let secret = random_secret()?;
            text += &format!(
                "credentials:\n  - {{ id: {CREDENTIAL}, secret: \"{secret}\", create_buckets: true }}\n"
            );
        }
        if lacks(&text, "read_token:") {
            let token = random_secret()?;
            text += &format!("read_token: \"{token}\"  # lets `export` read private objects\n");
        }
    }
    write_private(&path, &text)
}

const RENDER: &str = "\
render:  # `render: null` turns it off
  any_size: true
  presets:
    thumb: { w: 150, h: 150, fit: cover }
    feed: { w: 720 }
    full: { w: 1080 }
";

fn write_private(path: &Path, text: &str) -> io::Result<()> {
    let temp = path.with_extension("tmp");
    let mut options = File::options();
    let mut file = options
        .write(true)
        .create(true)
        .truncate(true)
        .mode(0o600)
        .open(&temp)?;
    file.write_all(text.as_bytes())?;
    file.sync_all()?;
    fs::rename(temp, path)
}

fn random_secret() -> io::Result<String> {
    let mut bytes = [0; 16];
    File::open("/dev/urandom")?.read_exact(&mut bytes)?;
    Ok(format!("{:032x}", u128::from_le_bytes(bytes)))
}
