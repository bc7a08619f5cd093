//! One child process: its log, the signals a test sends it, and its end when the test ends.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use crate::wait::{PATIENCE, eventually, wait_until};

const LOG_LINES_SHOWN: usize = 60;

/// A running or finished child. Dropping it kills the child and all that the child started.
#[derive(Debug)]
pub struct Process {
    child: Child,
    log: PathBuf,
}

impl Process {
    /// Starts `command`, appending its stdout and stderr to the file `log`.
    pub fn spawn(mut command: Command, log: &Path) -> Self {
        let file = File::options()
            .create(true)
            .append(true)
            .open(log)
            .expect("open the log");
        let child = command
            .stdin(Stdio::null())
            .stdout(file.try_clone().expect("share the log"))
            .stderr(file)
            .spawn()
            .unwrap_or_else(|error| panic!("cannot run {command:?}; is it installed? {error}"));
        Self {
            child,
            log: log.to_owned(),
        }
    }

    /// The child's process id.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// All that has been written to the log.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    /// Waits until the log contains `text`.
    pub async fn wait_for_log(&self, text: &str) {
        wait_until(&format!("the log says {text:?}"), async || {
            self.log().contains(text)
        })
        .await;
    }

    /// How the child ended, if it has.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("poll the child")
    }

    /// Waits until the child ends.
    pub async fn wait(&mut self) -> ExitStatus {
        eventually("the process exits", async || {
            self.exit_status().ok_or("still running")
        })
        .await
    }

    /// Signals the child alone.
    pub fn signal(&mut self, signal: Signal) {
        if self.exit_status().is_none() {
            send(self.pid(), signal);
        }
    }

    /// Signals the child and its descendants, which reaches a program run under a wrapper.
    pub fn signal_family(&mut self, signal: Signal) {
        for pid in self.family() {
            send(pid, signal);
        }
    }

    /// Sends SIGKILL to the child and its descendants, and returns once they are gone.
    pub fn kill(&mut self) {
        let family = self.family();
        for &pid in &family {
            send(pid, Signal::KILL);
        }
        self.child.wait().expect("reap the child");
        let deadline = Instant::now() + PATIENCE;
        while family.iter().any(|&pid| is_running(pid)) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(2));
        }
    }

    /// The most memory that the child has had resident, in bytes.
    pub fn peak_memory(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.pid())).expect("status");
        let line = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:"))
            .expect("VmHWM");
        line.trim_end_matches("kB")
            .trim()
            .parse::<u64>()
            .expect("a size")
            * 1024
    }

    /// The child and its descendants; none once it is reaped, since its id may be used again.
    fn family(&mut self) -> Vec<u32> {
        if self.exit_status().is_some() {
            return Vec::new();
        }
        let parents: Vec<(u32, u32)> = fs::read_dir("/proc")
            .into_iter()
            .flatten()
            .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok())
            .filter_map(|pid| Some((pid, state_and_parent(pid)?.1)))
            .collect();
        let mut family = vec![self.pid()];
        let mut visited = 0;
        while let Some(&member) = family.get(visited) {
            family.extend(
                parents
                    .iter()
                    .filter(|pair| pair.1 == member)
                    .map(|pair| pair.0),
            );
            visited += 1;
        }
        family
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if std::thread::panicking() {
            print_log(&self.log);
        }
    }
}

/// Whether a process has this id and has not ended.
pub fn is_running(pid: u32) -> bool {
    state_and_parent(pid).is_some_and(|(state, _)| state != 'Z')
}

fn print_log(path: &Path) {
    let log = fs::read(path).unwrap_or_default();
    let log = String::from_utf8_lossy(&log);
    let lines: Vec<&str> = log.lines().collect();
    let tail = &lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..];
    eprintln!("---- {} ----\n{}", path.display(), tail.join("\n"));
}

fn state_and_parent(pid: u32) -> Option<(char, u32)> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    let mut fields = stat.rsplit_once(") ")?.1.split(' ');
    Some((fields.next()?.chars().next()?, fields.next()?.parse().ok()?))
}

fn send(pid: u32, signal: Signal) {
    if let Some(pid) = i32::try_from(pid).ok().and_then(Pid::from_raw) {
        // It may have ended by itself just now.
        let _ = kill_process(pid, signal);
    }
}
