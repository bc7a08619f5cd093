//! Someone with a cluster, a home folder, and nothing else in the environment.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;
use std::{env, fs};

use tempfile::TempDir;
use thumbring_integration::{Cluster, Port, S3_MAIN, content, path_of};

const REPOSITORY: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/..");
const LONGEST_RUN: Duration = Duration::from_secs(120);

/// A program that `scripts/setup.sh` puts in `target/s3-clients`.
pub fn installed(program: &str) -> String {
    format!("{REPOSITORY}/target/s3-clients/{program}")
}

pub fn script(name: &str) -> String {
    format!("{REPOSITORY}/scripts/s3_clients/{name}")
}

pub struct User {
    pub cluster: Cluster,
    /// The URL of the S3 listener.
    pub endpoint: String,
    home: TempDir,
    _tls_port: Port,
}

impl User {
    pub async fn over(scheme: &str) -> Self {
        let (home, port) = (tempfile::tempdir().expect("a folder"), Port::reserve());
        let openssl = Tool::new("openssl".into(), home.path());
        let request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 \
            -subj /CN=s3 -addext subjectAltName=IP:127.0.0.1 -keyout tls.key -out tls.pem";
        openssl.run(request).await;
        let (folder, tls) = (home.path().display(), port.address());
        let setting = format!(
            r#"tls: {{ listen: "{tls}", certificate: "{folder}/tls.pem", key: "{folder}/tls.key" }}"#
        );
        let cluster = Cluster::of(2).s3(&setting).start().await;
        let address = if scheme == "https" {
            tls
        } else {
            cluster.s3(0).address()
        };
        Self {
            cluster,
            endpoint: format!("{scheme}://{address}"),
            home,
            _tls_port: port,
        }
    }

    /// A client that knows only the endpoint, the credential and the certificate.
    pub fn tool(&self, program: String) -> Tool<'_> {
        let certificate = self.home.path().join("tls.pem").display().to_string();
        Tool::new(program, self.home.path())
            .with_env("AWS_ACCESS_KEY_ID", S3_MAIN.0)
            .with_env("AWS_SECRET_ACCESS_KEY", S3_MAIN.1)
            .with_env("AWS_ENDPOINT_URL", &self.endpoint)
            .with_env("AWS_EC2_METADATA_DISABLED", "true")
            // A second try would hide a refusal.
            .with_env("AWS_MAX_ATTEMPTS", "1")
            .with_env("AWS_CA_BUNDLE", &certificate)
            .with_env("SSL_CERT_FILE", &certificate)
            .with_env("MC_UPDATE", "off")
    }

    pub fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        let path = self.home.path().join(name);
        fs::create_dir_all(path.parent().expect("a parent")).expect("make a folder");
        fs::write(path, bytes).expect("write a file");
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.home.path().join(name)).expect("read a file")
    }

    pub fn remove(&self, name: &str) {
        fs::remove_file(self.home.path().join(name)).expect("remove a file");
    }

    /// Makes the folder `album`. `large` should be enough for the client to upload it in parts.
    pub fn write_album(&self, large: usize) {
        let files = [
            ("cat.png", 20_000),
            ("empty", 0),
            ("2026/a b/ü +%20&=#.jpg", 70_000),
            ("large.bin", large),
        ];
        for (name, size) in files {
            self.write(&format!("album/{name}"), content(name, size));
        }
    }

    fn files_in(&self, folder: &str) -> BTreeMap<String, Vec<u8>> {
        let root = self.home.path().join(folder);
        let (mut files, mut waiting) = (BTreeMap::new(), vec![root.clone()]);
        while let Some(path) = waiting.pop() {
            if let Ok(entries) = fs::read_dir(&path) {
                waiting.extend(entries.map(|entry| entry.expect("an entry").path()));
            } else {
                let name = path.strip_prefix(&root).expect("a file in the folder");
                files.insert(name.display().to_string(), fs::read(&path).expect("read"));
            }
        }
        files
    }

    pub fn assert_copy(&self, folder: &str) {
        let (album, copy) = (self.files_in("album"), self.files_in(folder));
        assert_eq!(Vec::from_iter(copy.keys()), Vec::from_iter(album.keys()));
        assert!(copy == album, "the files in {folder} have other bytes");
    }

    /// Reads the album with another client, which would see any framing that was stored.
    pub async fn assert_stored(&self, bucket: &str) {
        for (name, bytes) in self.files_in("album") {
            let request = self
                .cluster
                .s3(0)
                .get(&path_of(&format!("{bucket}/{name}")));
            let reply = request.expect(200).await;
            assert!(reply.body == bytes, "{name} is stored with other bytes");
            assert!(!reply.headers.contains_key("content-encoding"), "{name}");
        }
    }

    /// Checks that a presigned URL gives this file.
    pub async fn assert_link(&self, url: &str, name: &str) {
        assert!(url.starts_with(&self.endpoint), "{url}");
        let arguments = [
            "--fail",
            "--silent",
            "--show-error",
            "--output",
            "linked",
            url.trim(),
        ];
        self.tool("curl".into()).run_with(&arguments).await;
        assert!(
            self.read("linked") == self.read(name),
            "{url} gives other bytes"
        );
    }
}

pub struct Tool<'a> {
    program: String,
    home: &'a Path,
    env: BTreeMap<&'static str, String>,
}

impl<'a> Tool<'a> {
    fn new(program: String, home: &'a Path) -> Self {
        let env = BTreeMap::from([
            ("PATH", env::var("PATH").unwrap_or_default()),
            ("HOME", home.display().to_string()),
            ("LANG", "C.UTF-8".into()),
            ("TZ", "UTC".into()),
        ]);
        Self { program, home, env }
    }

    pub fn with_env(mut self, name: &'static str, value: &str) -> Self {
        self.env.insert(name, value.into());
        self
    }

    /// Splits the arguments at spaces.
    pub async fn run(&self, arguments: &str) -> String {
        self.run_with(&Vec::from_iter(arguments.split_whitespace()))
            .await
    }

    /// Asserts success, and gives the standard output.
    pub async fn run_with(&self, arguments: &[&str]) -> String {
        let mut command = Command::new(&self.program);
        command.args(arguments).current_dir(self.home);
        command.env_clear().envs(&self.env).stdin(Stdio::null());
        let mut command = tokio::process::Command::from(command);
        let what = format!("{} {}", self.program, arguments.join(" "));
        let output = tokio::time::timeout(LONGEST_RUN, command.kill_on_drop(true).output()).await;
        let output = output.unwrap_or_else(|_| panic!("{what} did not end"));
        let output = output.unwrap_or_else(|error| {
            panic!("cannot run {what}: {error}. Run scripts/setup.sh test, or s3-clients")
        });
        let [out, errors] =
            [output.stdout, output.stderr].map(|it| String::from_utf8_lossy(&it).into_owned());
        assert!(output.status.success(), "{what} failed:\n{out}\n{errors}");
        out
    }
}
