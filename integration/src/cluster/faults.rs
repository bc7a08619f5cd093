//! Starting, stopping and freezing processes, and breaking the links between them.

use std::process::ExitStatus;

use rustix::process::Signal;

use super::{Cluster, REDIS, Role};
use crate::in_process::Task;
use crate::process::Process;
use crate::relay::{Fault, Relay};
use crate::wait::eventually;

impl Cluster {
    /// Starts every process that is not running, and waits until all nodes are caught up.
    pub async fn start(&mut self) {
        for group in [vec![REDIS.to_owned()], self.nodes(), self.proxies()] {
            for name in &group {
                if !self.is_running(name) {
                    self.spawn(name, &[]);
                }
            }
            for name in &group {
                self.wait_until_listening(name).await;
            }
            if group == self.nodes() && std::mem::take(&mut self.needs_format_1_ring) {
                self.found_in_format_1().await;
            }
        }
        self.wait_until_caught_up().await;
        if self.founding_placement.is_none() {
            self.founding_placement = Some(self.admin(0).placement().await);
        }
    }

    /// Starts a process with further flags, killing it first if it runs. Does not wait for it.
    pub fn spawn(&mut self, name: &str, flags: &[&str]) {
        self.kill(name);
        self.write_config(name);
        if let Some(world) = &self.world {
            self.member_mut(name).task = Some(self.task(world, name, flags));
        } else {
            let process = Process::spawn(self.command(name, flags), &self.log_path(name));
            self.member_mut(name).process = Some(process);
        }
    }

    /// Starts a process, killing it first if it runs, and waits until it answers.
    pub async fn restart(&mut self, name: &str) {
        self.restart_with(name, &[]).await;
    }

    /// Like [`restart`](Self::restart), with further flags for this start only.
    pub async fn restart_with(&mut self, name: &str, flags: &[&str]) {
        self.spawn(name, flags);
        self.wait_until_listening(name).await;
    }

    /// Sends SIGKILL, and returns once the process is gone.
    pub fn kill(&mut self, name: &str) {
        self.member_mut(name).task = None;
        if let Some(process) = &mut self.member_mut(name).process {
            process.kill();
        }
    }

    /// Kills every process, with no time for one to react to another's end.
    pub fn kill_everything(&mut self) {
        for process in self
            .members
            .values_mut()
            .filter_map(|member| member.process.as_mut())
        {
            process.signal(Signal::STOP);
        }
        for name in self.names(|_| true) {
            self.kill(&name);
        }
    }

    /// Sends SIGTERM, and waits for the exit.
    pub async fn terminate(&mut self, name: &str) -> ExitStatus {
        let process = self.process(name);
        process.signal_family(Signal::TERM);
        process.wait().await
    }

    /// Sends SIGSTOP.
    pub fn freeze(&mut self, name: &str) {
        self.process(name).signal_family(Signal::STOP);
    }

    /// Sends SIGCONT.
    pub fn thaw(&mut self, name: &str) {
        self.process(name).signal_family(Signal::CONT);
    }

    /// Whether a process has been started and has not ended. A frozen one is running.
    pub fn is_running(&mut self, name: &str) -> bool {
        let member = self.member_mut(name);
        let process = member.process.as_mut();
        process.is_some_and(|process| process.exit_status().is_none())
            || member.task.as_ref().is_some_and(Task::is_running)
    }

    /// The latest process of this name.
    pub fn process(&mut self, name: &str) -> &mut Process {
        let process = self.member_mut(name).process.as_mut();
        process.unwrap_or_else(|| panic!("{name} was never started as a real process"))
    }

    /// Removes all that Redis holds.
    pub async fn flush_redis(&self) {
        match &self.world {
            Some(world) => world.broker.empty(),
            None => self.redis(&["FLUSHALL"]).await,
        }
    }

    /// Breaks the connections that `from` makes to `to`, which is a node or Redis.
    pub fn break_link(&self, from: &str, to: &str, fault: Fault) {
        self.set_link(from, to, Some(fault));
    }

    /// Undoes [`break_link`](Self::break_link).
    pub fn heal_link(&self, from: &str, to: &str) {
        self.set_link(from, to, None);
    }

    /// Breaks everyone's connections to a node.
    pub fn break_links_to(&self, id: &str, fault: Fault) {
        self.relay(id).set(None, Some(fault));
    }

    /// Breaks everyone's connections to a node, and its own to the other nodes.
    pub fn break_links_of(&self, id: &str, fault: Fault) {
        self.break_links_to(id, fault);
        for other in self.nodes() {
            self.break_link(id, &other, fault);
        }
    }

    /// Heals every link.
    pub fn heal_links(&self) {
        for member in self.members.values() {
            member
                .relay
                .iter()
                .chain(&member.redis_relay)
                .for_each(Relay::heal);
        }
    }

    /// The relay in front of a node.
    pub fn relay(&self, id: &str) -> &Relay {
        self.member(id)
            .relay
            .as_ref()
            .expect("a node of a cluster with relays")
    }

    fn set_link(&self, from: &str, to: &str, fault: Option<Fault>) {
        let caller = self.member(from);
        if to == REDIS {
            return caller
                .redis_relay
                .as_ref()
                .expect("real processes with relays")
                .set(None, fault);
        }
        let user_agent = match caller.role {
            Role::Proxy(_) => format!("thumbring-proxy/{}", caller.port.address()),
            _ => format!("thumbring-node/{from}"),
        };
        self.relay(to).set(Some(&user_agent), fault);
    }

    async fn wait_until_listening(&mut self, name: &str) {
        if name == REDIS && self.world.is_some() {
            return;
        }
        let address = self.address(name).to_string();
        let health = self.client_at(self.health_address(name));
        eventually(&format!("{name} answers"), async || {
            assert!(self.is_running(name), "{name} ended as it started");
            let connected = self.network.connect(&address).await;
            connected.map_err(|error| error.to_string())?;
            if name == REDIS {
                return self.redis_has_loaded().await;
            }
            health.get("healthz").try_send().await.map(drop)
        })
        .await;
    }

    /// Any reply but `LOADING` will do, because a test may have set a password.
    async fn redis_has_loaded(&self) -> Result<(), String> {
        match self.try_redis::<redis::Value>(&["DBSIZE"]).await {
            Err(error) if error.is_io_error() || error.code() == Some("LOADING") => {
                Err(error.to_string())
            }
            _ => Ok(()),
        }
    }
}
