//! The processes that `thumbring dev` starts, none of which outlives it.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::failure::Failure;

const STOP_WAIT: Duration = Duration::from_secs(3);

pub struct Children {
    logs: PathBuf,
    running: Vec<Child>,
}

struct Child {
    name: String,
    address: String,
    command: String,
    log: PathBuf,
    process: std::process::Child,
}

pub struct Exit {
    pub name: String,
    pub status: ExitStatus,
    /// As a person would type it.
    pub command: String,
    /// The cause that it gave, or else the last line of its log.
    pub cause: String,
}

impl Children {
    pub fn new(folder: &Path) -> Result<Self, Failure> {
        let logs = folder.join("logs");
        fs::create_dir_all(&logs)?;
        let running = Vec::new();
        Ok(Self { logs, running })
    }

    /// Call this from the main thread: a child is tied to the life of the thread that starts it.
    pub fn start(
        &mut self,
        name: &str,
        address: &str,
        program: &Path,
        args: &[&OsStr],
    ) -> Result<(), Failure> {
        let log = self.logs.join(format!("{}.log", name.replace(' ', "-")));
        let output = File::create(&log)?;
        let mut command = Command::new(program);
        // In its own group, so that Ctrl-C reaches only `dev`, which stops them in order.
        command.args(args).process_group(0);
        command
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output);
        die_with_parent(&mut command);
        let failed = |error| Failure::Failed(format!("cannot run {}: {error}", program.display()));
        let words = [program.as_os_str()]
            .into_iter()
            .chain(args.iter().copied());
        self.running.push(Child {
            name: name.to_owned(),
            address: address.to_owned(),
            command: words.map(quoted).collect::<Vec<_>>().join(" "),
            log,
            process: command.spawn().map_err(failed)?,
        });
        Ok(())
    }

    pub fn lines(&self) -> impl Iterator<Item = String> {
        let line = |c: &Child| format!("  {:8} pid {:<7}  {}", c.name, c.process.id(), c.address);
        self.running
            .iter()
            .rev()
            .take(1)
            .chain(&self.running[..self.running.len() - 1])
            .map(line)
    }

    pub fn newly_exited(&mut self) -> Option<Exit> {
        let mut children = self.running.iter_mut().enumerate();
        let (at, status) = children.find_map(|(at, c)| Some((at, c.process.try_wait().ok()??)))?;
        let child = self.running.remove(at);
        let log = fs::read_to_string(&child.log).unwrap_or_default();
        // Another of its threads may have logged a line as it exited.
        let cause = log.lines().rfind(|line| line.starts_with("thumbring: "));
        let last_line = cause.or(log.lines().last()).unwrap_or("its log is empty");
        Some(Exit {
            name: child.name,
            status,
            command: child.command,
            cause: last_line.trim_start_matches("thumbring: ").to_owned(),
        })
    }

    /// The proxy goes first and Redis last.
    pub async fn stop(&mut self) {
        let deadline = Instant::now() + STOP_WAIT;
        while let Some(Child { mut process, .. }) = self.running.pop() {
            for signal in [Signal::TERM, Signal::CONT] {
                let _ = kill_process(Pid::from_child(&process), signal);
            }
            let deadline = deadline.max(Instant::now() + STOP_WAIT / 4);
            while matches!(process.try_wait(), Ok(None)) && Instant::now() < deadline {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            let _ = process.kill();
            let _ = process.wait();
        }
    }
}

fn quoted(word: &OsStr) -> String {
    let word = word.to_string_lossy();
    match word
        .chars()
        .all(|c| c.is_alphanumeric() || "/._-".contains(c))
    {
        true => word.into_owned(),
        false => format!("'{}'", word.replace('\'', r"'\''")),
    }
}

/// Covers the case in which `dev` itself is killed and cannot stop anything.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
fn die_with_parent(command: &mut Command) {
    let tie = || {
        Ok(rustix::process::set_parent_process_death_signal(Some(
            Signal::KILL,
        ))?)
    };
    // SAFETY: between fork and exec the closure makes one system call, and neither allocates nor locks.
    unsafe { command.pre_exec(tie) };
}

#[cfg(not(target_os = "linux"))]
fn die_with_parent(_: &mut Command) {}
