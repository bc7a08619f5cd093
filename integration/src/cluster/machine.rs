//! Faults of the machine under a running process: its clock, and its system calls.

use std::fs;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use rustix::process::{PTracer, Signal, set_ptracer};

use super::Cluster;
use crate::process::Process;

/// The file in a process's folder that holds its clock's offset.
pub(super) const CLOCK_FILE: &str = "clock";

/// System calls that fail until [`FailingCalls::end`].
#[derive(Debug)]
#[must_use = "the calls work again once this is dropped"]
pub struct FailingCalls(Process);

impl FailingCalls {
    /// Lets the calls work again.
    pub async fn end(&mut self) {
        self.0.signal(Signal::INT);
        self.0.wait().await;
    }
}

impl Cluster {
    /// Moves a process's wall clock to an offset such as `+40d`, at once and for later starts. The
    /// cluster needs [`super::Builder::jumping_clocks`].
    pub fn jump_clock(&self, name: &str, offset: &str) {
        assert!(self.member(name).settings.clock_jumps, "a steady clock");
        if let Some(world) = &self.world {
            return world.set_clock(name, offset);
        }
        let path = self.folder_of(name).join(CLOCK_FILE);
        let draft = path.with_extension("tmp");
        fs::write(&draft, offset).expect("write the clock's offset");
        fs::rename(draft, path).expect("set the clock's offset");
    }

    /// Makes a running node's reads of these files fail with `EIO`, or with none, of every file.
    pub async fn fail_reads(&mut self, id: &str, files: &[PathBuf]) -> FailingCalls {
        self.fail_calls(id, "pread64,preadv2", "error=EIO", files)
            .await
    }

    /// Makes a running node find none of these files in the page cache, and wait for each read.
    pub async fn slow_reads(&mut self, id: &str, delay: &str, files: &[PathBuf]) -> FailingCalls {
        let delay = format!("delay_enter={delay}");
        let faults = [("preadv2", "error=EAGAIN"), ("pread64", &delay)];
        self.inject(id, &faults, files).await
    }

    /// Tampers with some system calls of a running process, as `strace -e inject` describes.
    pub async fn fail_calls(
        &mut self,
        name: &str,
        calls: &str,
        how: &str,
        files: &[impl AsRef<Path>],
    ) -> FailingCalls {
        self.inject(name, &[(calls, how)], files).await
    }

    async fn inject(
        &mut self,
        name: &str,
        faults: &[(&str, &str)],
        files: &[impl AsRef<Path>],
    ) -> FailingCalls {
        let mut strace = Command::new("strace");
        let pid = self.process(name).pid().to_string();
        strace.args(["-f", "-o", "/dev/null", "-p", &pid]);
        let traced: Vec<_> = faults.iter().map(|fault| fault.0).collect();
        strace.args(["-e", &format!("trace={}", traced.join(","))]);
        for (calls, how) in faults {
            strace.args(["-e", &format!("inject={calls}:{how}")]);
        }
        for file in files {
            strace.arg("-P").arg(file.as_ref());
        }
        let log = self.folder_of(name).join("strace.log");
        fs::write(&log, "").expect("empty the log");
        let strace = Process::spawn(strace, &log);
        strace.wait_for_log("attached").await;
        FailingCalls(strace)
    }
}

/// Lets `strace` attach to the child where only a process's ancestors otherwise may.
#[allow(unsafe_code)]
pub(super) fn allow_tracing(command: &mut Command) {
    let allow = || {
        // It fails on kernels that have no such rule.
        let _ = set_ptracer(PTracer::Any);
        Ok(())
    };
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(allow) };
}
