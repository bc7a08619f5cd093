//! A real NGINX, other programs that a user would run, and small clusters.

use std::fs;
use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::Value;
use tempfile::TempDir;
use thumbring_integration::{Builder, Client, Cluster, Port, Process, eventually};

pub const JSON_LOG: &str = "access_log: { to: access.log, format: json }";

/// Dropping it ends NGINX and removes its files.
pub struct Nginx {
    _process: Process,
    port: Port,
    _folder: TempDir,
}

impl Nginx {
    /// `http` gives the inside of the `http` block, for the address to listen on.
    pub async fn start(http: impl FnOnce(SocketAddr) -> String) -> Self {
        let (folder, port) = (tempfile::tempdir().unwrap(), Port::reserve());
        let temporary = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"]
            .map(|kind| format!("{kind}_temp_path {kind};"))
            .concat();
        // With no master there is no change of user, so the private folder stays readable.
        let config = format!(
            "daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
            http {{ access_log off; {temporary}\n{}\n}}",
            http(port.address()),
        );
        fs::write(folder.path().join("nginx.conf"), config).unwrap();
        fs::create_dir(folder.path().join("root")).unwrap();
        let mut command = nginx();
        command.arg("-p").arg(folder.path());
        command.args(["-c", "nginx.conf", "-e", "stderr"]);
        let process = Process::spawn(command, &folder.path().join("nginx.log"));
        eventually("NGINX listens", async || TcpStream::connect(port.address())).await;
        Self {
            _process: process,
            port,
            _folder: folder,
        }
    }

    /// A static root that takes WebDAV's `PUT` and `DELETE`, with the media types NGINX ships.
    pub async fn with_files() -> Self {
        Self::start(|address| {
            format!(
                "include /etc/nginx/mime.types; default_type application/octet-stream;
                server {{
                    listen {address}; root root; absolute_redirect off; client_max_body_size 64m;
                    dav_methods PUT DELETE; create_full_put_path on;
                }}"
            )
        })
        .await
    }

    pub fn address(&self) -> SocketAddr {
        self.port.address()
    }
}

/// Debian keeps it out of an ordinary user's PATH.
fn nginx() -> Command {
    let debian = Path::new("/usr/sbin/nginx");
    Command::new(if debian.exists() {
        debian
    } else {
        Path::new("nginx")
    })
}

/// One node that does not sync: what is tested here happens in the proxy.
pub fn small_cluster(proxy_yaml: &str) -> Builder {
    Cluster::of(1)
        .nodes_yaml("copies: 1\nstorage: { fsync: false }")
        .proxy_yaml(proxy_yaml)
}

/// A client of the first proxy with no token.
pub fn visitor(cluster: &Cluster) -> Client {
    Client::new(cluster.address("proxy0"))
}

/// Runs a program to its end with `input`, and returns what it printed.
pub fn run(program: &str, args: &[&str], input: &[u8]) -> Vec<u8> {
    let mut child = Command::new(program)
        .args(args)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap_or_else(|error| panic!("cannot run {program}; is it installed? {error}"));
    child.stdin.take().unwrap().write_all(input).unwrap();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{program} {args:?}: {output:?}");
    output.stdout
}

/// The status and body that curl gets, whatever the user's own settings for it.
pub fn curl(args: &[&str]) -> (u16, String) {
    let fixed = [
        "-q",
        "-sS",
        "--noproxy",
        "*",
        "-m",
        "30",
        "-w",
        "\n%{http_code}",
    ];
    let output = String::from_utf8(run("curl", &[&fixed, args].concat(), b"")).unwrap();
    let (body, status) = output.rsplit_once('\n').unwrap();
    (status.parse().unwrap(), body.to_owned())
}

pub fn log_path(cluster: &Cluster, proxy: &str) -> PathBuf {
    cluster.folder_of(proxy).join("access.log")
}

/// The whole lines of a log, once one of them contains `text`.
pub async fn lines_until(log: &Path, text: &str) -> Vec<String> {
    eventually(&format!("the access log has {text:?}"), async || {
        let all = fs::read_to_string(log).unwrap_or_default();
        match all.contains(text) && all.ends_with('\n') {
            true => Ok(all.lines().map(String::from).collect()),
            false => Err(all),
        }
    })
    .await
}

/// The first line of a proxy's JSON log that contains `text`.
pub async fn logged(cluster: &Cluster, proxy: &str, text: &str) -> Value {
    let lines = lines_until(&log_path(cluster, proxy), text).await;
    serde_json::from_str(lines.iter().find(|line| line.contains(text)).unwrap()).unwrap()
}

pub const FORM_TYPE: &str = "multipart/form-data; boundary=frontier";

/// A form's body, for [`FORM_TYPE`]. Names go in as they are, with no escaping.
pub fn form(files: &[(&str, &str)]) -> String {
    let parts = files.iter().map(|(name, body)| {
        format!(
            "--frontier\r\nContent-Disposition: form-data; name=\"file\"; filename=\"{name}\"\r\n\
             \r\n{body}\r\n"
        )
    });
    parts.collect::<String>() + "--frontier--\r\n"
}
