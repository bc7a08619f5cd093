//! Clients that upload, overwrite and delete, and the check of what they were promised.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use thumbring_integration::{Client, content, wait_until};
use tokio::task::JoinHandle;

/// Keeps the disks from filling, however fast the machine is.
const MAX_WRITES: usize = 4_000;

/// The keys that one node has, each with its bytes or with `None` for a tombstone.
pub type Holdings = BTreeMap<String, Option<Vec<u8>>>;

struct Write {
    /// `None` for a delete.
    body: Option<Vec<u8>>,
    /// How many synced copies the reply reported. 0 if the write failed or got no reply.
    copies: usize,
}

/// Each key's writes, in order. One client writes a key, and its delete is its last write.
#[derive(Default)]
pub struct History(BTreeMap<String, Vec<Write>>);

#[derive(Default)]
struct Progress {
    stopped: AtomicBool,
    sent: AtomicUsize,
    answered: AtomicUsize,
}

pub struct Writers {
    progress: Arc<Progress>,
    clients: Vec<JoinHandle<History>>,
}

impl Writers {
    pub fn start(proxy: &Client, prefix: &str, clients: usize) -> Self {
        let progress = Arc::<Progress>::default();
        let start = |client| {
            let prefix = format!("{prefix}/{client}");
            tokio::spawn(write(proxy.clone(), prefix, Arc::clone(&progress)))
        };
        let clients = (0..clients).map(start).collect();
        Self { progress, clients }
    }

    /// Waits until this many more writes have had a reply, of any kind.
    pub async fn wait_for(&self, writes: usize) {
        let answered = || self.progress.answered.load(Relaxed);
        let goal = MAX_WRITES.min(answered() + writes);
        wait_until("the writes are answered", async || answered() >= goal).await;
    }

    /// Whether the last write has been sent.
    pub fn have_finished(&self) -> bool {
        self.progress.sent.load(Relaxed) >= MAX_WRITES
    }

    pub async fn stop(self, history: &mut History) {
        self.progress.stopped.store(true, Relaxed);
        for client in self.clients {
            history.0.extend(client.await.expect("a client").0);
        }
    }
}

async fn write(proxy: Client, prefix: String, progress: Arc<Progress>) -> History {
    let mut random = fastrand::Rng::new();
    let (mut history, mut live) = (History::default(), Vec::new());
    while !progress.stopped.load(Relaxed) {
        let number = progress.sent.fetch_add(1, Relaxed);
        if number >= MAX_WRITES {
            break;
        }
        // A fifth of the small files are too large to pack. A large one also travels by another path.
        let length = match random.u8(..50) {
            0 => 600_000,
            _ => random.usize(16..20_000),
        };
        let body = content(&format!("{prefix} {number}"), length);
        let (key, body) = match (random.u8(..10), live.len()) {
            (0, count @ 1..) => (live.swap_remove(random.usize(..count)), None),
            (1..=3, count @ 1..) => (String::clone(&live[random.usize(..count)]), Some(body)),
            _ => {
                let key = format!("{prefix}/{number}.jpg");
                live.push(key.clone());
                (key, Some(body))
            }
        };
        let request = match &body {
            Some(body) => proxy.put(&key, body),
            None => proxy.delete(&key),
        };
        let reply = request.try_send().await.ok();
        let reply = reply.filter(|reply| matches!(reply.status, 201 | 204));
        let copies = reply.map_or(0, |reply| reply.copies());
        let writes = history.0.entry(key).or_default();
        writes.push(Write { body, copies });
        progress.answered.fetch_add(1, Relaxed);
        if copies == 0 {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
    }
    history
}

impl History {
    /// How many copies were acknowledged.
    pub fn copies(&self) -> usize {
        self.0.values().flatten().map(|write| write.copies).sum()
    }

    pub fn keys(&self) -> impl Iterator<Item = &String> {
        self.0.keys()
    }

    /// The writes that are on fewer nodes than their replies said. A later write stands for them.
    pub fn losses(&self, nodes: &[Holdings]) -> Vec<String> {
        let mut losses = Vec::new();
        for (key, writes) in &self.0 {
            let held = |node: &Holdings| place_of(writes, node.get(key)?);
            let held: Vec<_> = nodes.iter().map(held).collect();
            let is_short = |&place: &usize| {
                held.iter().filter(|&&held| held >= Some(place)).count() < writes[place].copies
            };
            if let Some(place) = (0..writes.len()).rfind(is_short) {
                let copies: Vec<_> = writes.iter().map(|write| write.copies).collect();
                losses.push(format!(
                    "{key}: write {place} is lost. The replies gave {copies:?} copies, and the \
                     nodes have writes {held:?}"
                ));
            }
        }
        losses
    }

    /// Asserts that each key reads as its last acknowledged write, or as a later one.
    pub async fn assert_served_by(&self, proxy: &Client) {
        for (key, writes) in &self.0 {
            let Some(last) = writes.iter().rposition(|write| write.copies > 0) else {
                continue;
            };
            let reply = proxy.get(key).send().await;
            assert!(matches!(reply.status, 200 | 404), "{key} gave {reply:?}");
            let served = place_of(writes, &(reply.status == 200).then_some(reply.body));
            assert!(served >= Some(last), "{key} is at {served:?}, not {last}");
        }
    }
}

fn place_of(writes: &[Write], body: &Option<Vec<u8>>) -> Option<usize> {
    writes.iter().position(|write| write.body == *body)
}
