//! Continuous uploads, overwrites, deletes and reads through every proxy, checked as they run.
//!
//! Each key has one writer, so its writes have one order and any read can be judged on the spot.

mod history;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::task::JoinSet;
use tokio::time::Instant;

use self::history::History;
use crate::client::{Client, Reply, Request};
use crate::cluster::Cluster;
use crate::wait::wait_until;

/// What a cluster should hold: each key's bytes, or `None` once it is deleted.
pub type Files = BTreeMap<String, Option<Vec<u8>>>;

const WRITERS: usize = 3;
const READERS: usize = 3;
const KEYS_PER_WRITER: usize = 12;
/// Leaves the processes some of a small machine.
const PAUSE: Duration = Duration::from_millis(5);

/// A load yet to be started.
#[derive(Debug)]
#[must_use = "a plan does nothing until it is started"]
pub struct LoadPlan {
    proxies: Vec<Client>,
    untouched: Files,
    slowest: Duration,
}

impl LoadPlan {
    /// Also reads these files, which nothing writes meanwhile.
    pub fn also_reading(mut self, files: &Files) -> Self {
        self.untouched.clone_from(files);
        self
    }

    /// Counts a request as too slow after `limit`, instead of after 2 s.
    pub fn slowest(mut self, limit: Duration) -> Self {
        self.slowest = limit;
        self
    }

    /// Starts the clients, and returns once every key of theirs has been written.
    pub async fn start(self) -> Load {
        let keys = (0..WRITERS * KEYS_PER_WRITER).map(|number| format!("load/{number}.jpg"));
        let shared = Arc::new(Shared {
            histories: keys.map(|key| Mutex::new(History::new(key))).collect(),
            plan: self,
            violations: Mutex::default(),
            rounds: Default::default(),
            stopping: AtomicBool::new(false),
        });
        let mut clients = JoinSet::new();
        for writer in 0..WRITERS {
            clients.spawn(Arc::clone(&shared).keep_writing(writer));
        }
        for reader in 0..READERS {
            clients.spawn(Arc::clone(&shared).keep_reading(reader));
        }
        let load = Load { shared, clients };
        load.wait_for_rounds(1).await;
        load
    }
}

/// Running clients. Dropping it stops them unjudged.
#[derive(Debug)]
#[must_use = "only `finish` reports what the clients saw"]
pub struct Load {
    shared: Arc<Shared>,
    clients: JoinSet<()>,
}

impl Load {
    /// Plans a load on all of a cluster's proxies.
    pub fn on(cluster: &Cluster) -> LoadPlan {
        let proxies = (0..cluster.proxies().len()).map(|index| cluster.proxy(index).clone());
        LoadPlan {
            proxies: proxies.collect(),
            untouched: Files::new(),
            slowest: Duration::from_secs(2),
        }
    }

    /// Waits until every key has been written at least once more.
    pub async fn run_a_round(&self) {
        // The round under way began earlier, so it does not count.
        self.wait_for_rounds(2).await;
    }

    /// Stops the clients, asserts that no request failed, was slow, or read something that it
    /// should not have, and returns what the cluster must now hold.
    pub async fn finish(self) -> Files {
        self.shared.stopping.store(true, Ordering::Relaxed);
        self.clients.join_all().await;
        self.shared.assert_clean();
        let written = self
            .shared
            .histories
            .iter()
            .map(|history| history.lock().outcome());
        written.chain(self.shared.plan.untouched.clone()).collect()
    }

    async fn wait_for_rounds(&self, more: usize) {
        let rounds = || {
            self.shared
                .rounds
                .iter()
                .map(|count| count.load(Ordering::Relaxed))
        };
        let before: Vec<usize> = rounds().collect();
        wait_until("the writers have been through their keys", async || {
            self.shared.assert_clean();
            rounds()
                .zip(&before)
                .all(|(now, before)| now >= before + more)
        })
        .await;
    }
}

#[derive(Debug)]
struct Shared {
    plan: LoadPlan,
    histories: Vec<Mutex<History>>,
    violations: Mutex<Vec<String>>,
    rounds: [AtomicUsize; WRITERS],
    stopping: AtomicBool,
}

impl Shared {
    async fn keep_writing(self: Arc<Self>, writer: usize) {
        let mut random = fastrand::Rng::with_seed(writer as u64);
        while !self.stopping.load(Ordering::Relaxed) {
            for history in &self.histories[writer * KEYS_PER_WRITER..][..KEYS_PER_WRITER] {
                let proxy = random.usize(..self.plan.proxies.len());
                self.write(history, proxy, random.u8(..4) == 0).await;
                self.read(history, proxy).await;
                tokio::time::sleep(PAUSE).await;
            }
            self.rounds[writer].fetch_add(1, Ordering::Relaxed);
        }
    }

    async fn keep_reading(self: Arc<Self>, reader: usize) {
        let mut random = fastrand::Rng::with_seed((WRITERS + reader) as u64);
        let untouched: Vec<_> = self.plan.untouched.iter().collect();
        while !self.stopping.load(Ordering::Relaxed) {
            let proxy = random.usize(..self.plan.proxies.len());
            self.read(&self.histories[random.usize(..self.histories.len())], proxy)
                .await;
            if let Some(&(key, body)) = random.choice(&untouched) {
                let found = self.fetch(key, proxy).await;
                if found.is_some_and(|found| found != *body) {
                    self.report(format!("proxy{proxy} lost, changed or revived {key}"));
                }
            }
            tokio::time::sleep(PAUSE).await;
        }
    }

    async fn write(&self, history: &Mutex<History>, proxy: usize, delete: bool) {
        let (key, body) = history.lock().begin_write(delete);
        let client = &self.plan.proxies[proxy];
        let reply = match body {
            Some(body) => self.send(&key, client.put(&key, body), [201, 204]).await,
            None => self.send(&key, client.delete(&key), [204, 404]).await,
        };
        if reply.is_some() {
            history.lock().acknowledge(proxy, Instant::now());
        }
    }

    async fn read(&self, history: &Mutex<History>, proxy: usize) {
        let (key, oldest) = history.lock().begin_read(proxy, Instant::now());
        if let Some(found) = self.fetch(&key, proxy).await
            && let Err(fault) = history.lock().judge(oldest, found.as_deref())
        {
            self.report(format!("{key} through proxy{proxy}: {fault}"));
        }
    }

    /// `None` if the request failed, `Some(None)` for a 404.
    async fn fetch(&self, key: &str, proxy: usize) -> Option<Option<Vec<u8>>> {
        let reply = self
            .send(key, self.plan.proxies[proxy].get(key), [200, 404])
            .await?;
        Some((reply.status == 200).then_some(reply.body))
    }

    async fn send(&self, key: &str, request: Request, good: [u16; 2]) -> Option<Reply> {
        let began = Instant::now();
        let outcome = request.try_send().await;
        if began.elapsed() > self.plan.slowest {
            self.report(format!(
                "{key}, expecting {good:?}, took {:?}",
                began.elapsed()
            ));
        }
        match outcome {
            Ok(reply) if good.contains(&reply.status) => return Some(reply),
            failure => self.report(format!("{key}, expecting {good:?}, gave {failure:?}")),
        }
        None
    }

    fn report(&self, violation: String) {
        self.violations.lock().push(violation);
    }

    fn assert_clean(&self) {
        let violations = self.violations.lock();
        let first = &violations[..violations.len().min(10)];
        assert!(
            violations.is_empty(),
            "{} bad requests, first {first:#?}",
            violations.len()
        );
    }
}
