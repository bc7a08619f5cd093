//! Runs the `thumbring` binary as a user at a shell would, cut off from the user's own settings.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use crate::process::Process;

/// Long enough for `ring apply --wait` on a busy machine.
const COMMAND_LIMIT: Duration = Duration::from_secs(90);

/// The binary under test: `THUMBRING_BIN`, or else the one built with this test's profile.
pub fn binary() -> PathBuf {
    let path = std::env::var_os("THUMBRING_BIN")
        .map(PathBuf::from)
        .unwrap_or_else(|| {
            let test = std::env::current_exe().expect("the test's own path");
            let folder = test.parent().expect("the test's folder");
            let profile = folder
                .parent()
                .filter(|_| folder.ends_with("deps"))
                .unwrap_or(folder);
            profile.join("thumbring")
        });
    path.canonicalize().unwrap_or_else(|_| {
        panic!(
            "{} is missing: run `cargo build` first, or set THUMBRING_BIN",
            path.display()
        )
    })
}

/// A working folder and an environment to run commands in.
#[derive(Debug, Clone)]
pub struct Cli {
    folder: PathBuf,
    env: Vec<(String, String)>,
    wrapper: Vec<String>,
    binary: Option<PathBuf>,
}

/// What a finished command left.
#[derive(Debug)]
pub struct Output {
    /// The exit status; `None` after a signal.
    pub code: Option<i32>,
    /// Results.
    pub stdout: String,
    /// Logs, progress and errors.
    pub stderr: String,
}

impl Cli {
    /// Commands will run in `folder` and keep their state under it.
    pub fn in_folder(folder: &Path) -> Self {
        Self {
            folder: folder.to_owned(),
            env: Vec::new(),
            wrapper: Vec::new(),
            binary: None,
        }
    }

    /// Adds an environment variable.
    #[must_use]
    pub fn env(mut self, name: &str, value: &str) -> Self {
        self.env.push((name.to_owned(), value.to_owned()));
        self
    }

    /// Runs the binary under another command, such as `strace -f`.
    #[must_use]
    pub fn wrapped_in(mut self, wrapper: &[String]) -> Self {
        wrapper.clone_into(&mut self.wrapper);
        self
    }

    /// Runs another build than the one under test.
    #[must_use]
    pub fn with_binary(mut self, binary: &Path) -> Self {
        self.binary = Some(binary.to_owned());
        self
    }

    /// The command for `thumbring <args>`, not yet started.
    pub fn command(&self, args: &[impl AsRef<OsStr>]) -> Command {
        let binary = self.binary.clone().unwrap_or_else(binary);
        let mut words = self.wrapper.iter().map(PathBuf::from).chain([binary]);
        let mut command = Command::new(words.next().expect("a program"));
        command.args(words).args(args).current_dir(&self.folder);
        for (name, _) in std::env::vars_os() {
            if name.to_string_lossy().starts_with("THUMBRING_") && name != "THUMBRING_LOG" {
                command.env_remove(name);
            }
        }
        command
            .env("XDG_STATE_HOME", self.folder.join("state"))
            .envs(self.env.iter().cloned());
        command
    }

    /// Starts `thumbring <args>` in the background, logging to `<name>.log` in the folder.
    pub fn spawn(&self, name: &str, args: &[&str]) -> Process {
        Process::spawn(self.command(args), &self.folder.join(format!("{name}.log")))
    }

    /// Runs `thumbring <args>` to its end.
    pub async fn run(&self, args: &[&str]) -> Output {
        let capture = tempfile::tempdir().expect("a folder for the output");
        let create = |name| File::create(capture.path().join(name)).expect("create a capture");
        let read = |name| fs::read_to_string(capture.path().join(name)).expect("UTF-8 output");
        let mut command = self.command(args);
        command
            .stdin(Stdio::null())
            .stdout(create("out"))
            .stderr(create("err"));
        let mut child = command.spawn().expect("run thumbring");

        let deadline = Instant::now() + COMMAND_LIMIT;
        while Instant::now() < deadline && child.try_wait().expect("poll the child").is_none() {
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
        child.kill().expect("end the command if it still runs");
        let code = child.wait().expect("reap the child").code();
        let output = Output {
            code,
            stdout: read("out"),
            stderr: read("err"),
        };
        assert!(
            code.is_some(),
            "thumbring {args:?} did not exit by itself: {output:#?}"
        );
        assert!(
            !output.stderr.contains("panicked"),
            "thumbring {args:?}: {}",
            output.stderr
        );
        output
    }
}

impl Output {
    /// Asserts success and returns stdout.
    #[track_caller]
    pub fn success(self) -> String {
        assert_eq!(self.code, Some(0), "{self:#?}");
        self.stdout
    }

    /// Asserts this exit status, and that stderr mentions each of `causes`.
    #[track_caller]
    pub fn assert_failure(&self, code: i32, causes: &[&str]) {
        assert_eq!(self.code, Some(code), "{self:#?}");
        for cause in causes {
            assert!(
                self.stderr.contains(cause),
                "no mention of {cause:?} in {self:#?}"
            );
        }
    }
}
