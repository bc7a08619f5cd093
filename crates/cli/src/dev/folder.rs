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
use thumbring_proxy::config::ProxyConfig;

use super::ports::Ports;
use crate::args::DevArgs;
use crate::failure::Failure;
use crate::user_state::DEV_LOCK;

pub struct Folder {
    pub path: PathBuf,
    pub config: ProxyConfig,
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
        let addresses = [args.port, args.admin_port].map(|port| format!("127.0.0.1:{port}"));
        let mut ports = Ports::default();
        for address in &addresses {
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
        write_proxy(&path, &addresses).map_err(unusable)?;
        let redis = fs::read_to_string(path.join("redis.conf")).unwrap_or_default();
        let port = redis.lines().find_map(|line| line.strip_prefix("port "));
        let redis_address = port.map(|port| format!("127.0.0.1:{port}"));
        let (config, warnings) = ProxyConfig::load_with_warnings(&path.join("proxy.yaml"))?;
        let nodes = NodesConfig::load(&path.join("nodes.yaml"))?;
        let listeners = nodes.nodes.iter().map(|node| &node.listen.0);
        listeners
            .chain(&redis_address)
            .for_each(|it| ports.keep(it));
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

/// The two addresses follow the flags at each start, and `dev` and `render` are added if they
/// are missing. Every other line is left as it is.
fn write_proxy(folder: &Path, [public, admin]: &[String; 2]) -> io::Result<()> {
    const MARKS: [&str; 2] = ["# set by --port", "# set by --admin-port"];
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
        Some(0) => format!("listen: {public}  {}\n", MARKS[0]),
        Some(_) => format!("  listen: {admin}  {}\n", MARKS[1]),
        None => format!("{line}\n"),
    };
    let mut text: String = text.lines().map(line).collect();
    if !text.lines().any(|line| line.starts_with("dev:")) {
        text += "dev: true  # the status page takes pictures\n";
    }
    if !text.lines().any(|line| line.starts_with("render:")) {
        text += RENDER;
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
