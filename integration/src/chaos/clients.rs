//! The clients of a fault run. They record what happens and judge nothing.
//!
//! A few hot keys make writes overlap. Warm keys are rewritten rarely enough for a loss to be seen
//! before the next write hides it. Cold keys are written before the first fault and then only read.
//! The clients in `s3` write and list a few more keys, unless the cluster starts in format 1.

mod s3;

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant, SystemTime};

use fastrand::Rng;
use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::task::JoinSet;

use self::s3::S3Traffic;
pub use self::s3::with_bucket;
use super::history::{
    Content, Disks, Excuse, FaultRecord, History, Operation, Reply, Request, Span, Value,
};
use super::{COPIES, PROXIES};
use crate::{Client, Cluster};

const HOT: Range<usize> = 0..4;
const WARM: Range<usize> = 4..100;
const COLD: Range<usize> = 100..130;
const OBJECTS: Range<usize> = 130..146;

/// The proxy that each client keeps to. Without such clients, all would soon be waiting for a
/// frozen proxy and none would use the other.
const HOMES: [Option<usize>; 6] = [Some(0), Some(0), Some(1), Some(1), None, None];

/// Far longer than any fault lasts, so a request that takes this long has failed.
const REQUEST_LIMIT: Duration = Duration::from_secs(10);
const AT_ONCE: usize = 4;

pub fn keys() -> impl Iterator<Item = String> {
    (0..OBJECTS.end).map(key)
}

/// The keys that are written all the time.
pub fn hot_keys() -> impl Iterator<Item = String> {
    HOT.map(key)
}

fn key(number: usize) -> String {
    match OBJECTS.contains(&number) {
        true => format!("objects/{}/{number}.jpg", number % 2),
        false => format!("chaos/{number}.jpg"),
    }
}

/// The value's number, then noise. Some bodies span several checksum blocks.
fn body_of(value: Value) -> Vec<u8> {
    let mut random = Rng::with_seed(value.0);
    let longest = match random.u8(..) {
        0 => 1_500_000,
        1..10 => 200_000,
        _ => 4_000,
    };
    let mut body = vec![0; random.usize(16..longest)];
    random.fill(&mut body);
    body[..8].copy_from_slice(&value.0.to_le_bytes());
    body
}

/// The upload that consists of exactly these bytes.
pub fn identify(body: &[u8]) -> Content {
    let value = body
        .first_chunk()
        .map(|number| Value(u64::from_le_bytes(*number)));
    value
        .filter(|&value| body_of(value) == body)
        .map_or(Content::Garbage, Content::File)
}

/// The record of a run so far. It outlives a run that stalls.
#[derive(Clone)]
pub struct Journal {
    began: Instant,
    history: Arc<Mutex<History>>,
    disks: Arc<Mutex<Option<Disks>>>,
}

impl Journal {
    pub fn new() -> Self {
        let history = History {
            copies: COPIES,
            operations: Vec::new(),
            faults: Vec::new(),
        };
        let history = Arc::new(Mutex::new(history));
        let journal = Self {
            began: Instant::now(),
            history,
            disks: Arc::default(),
        };
        // Ties the history to the times in the logs.
        let unix_time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        journal.note(format!("the Unix time is {:.4}", unix_time.as_secs_f64()));
        journal
    }

    fn now(&self) -> Duration {
        self.began.elapsed()
    }

    /// Opens a fault's span. It has no end until [`end_faults`](Self::end_faults).
    pub fn begin_fault(&self, description: String, excuse: Excuse, spared: BTreeSet<String>) {
        let span = Span {
            start: self.began.elapsed(),
            end: Duration::from_secs(u32::MAX.into()),
        };
        self.history.lock().faults.push(FaultRecord {
            description,
            span,
            excuse,
            spared,
        });
    }

    pub fn end_faults(&self) {
        let now = self.began.elapsed();
        for fault in &mut self.history.lock().faults {
            fault.span.end = fault.span.end.min(now);
        }
    }

    /// Marks a moment that excuses nothing.
    pub fn note(&self, description: String) {
        let now = self.began.elapsed();
        let (span, excuse) = (
            Span {
                start: now,
                end: now,
            },
            Excuse::Nothing,
        );
        self.history.lock().faults.push(FaultRecord {
            description,
            span,
            excuse,
            spared: BTreeSet::new(),
        });
    }

    pub fn record_disks(&self, disks: Disks) {
        *self.disks.lock() = Some(disks);
    }

    pub fn history(&self) -> History {
        self.history.lock().clone()
    }

    /// `None` if the run stalled before its end.
    pub fn disks(&self) -> Option<Disks> {
        self.disks.lock().clone()
    }
}

/// Running clients. Dropping it stops them.
pub struct Clients {
    shared: Arc<Shared>,
    tasks: JoinSet<()>,
}

struct Shared {
    proxies: Vec<Client>,
    journal: Journal,
    next_value: AtomicU64,
    stopping: AtomicBool,
}

impl Clients {
    /// Uploads every key, deletes some, and then sets the clients going.
    pub async fn start(
        cluster: &Cluster,
        journal: &Journal,
        mut random: Rng,
        has_s3: bool,
    ) -> Self {
        let shared = Arc::new(Shared {
            proxies: (0..PROXIES)
                .map(|index| cluster.proxy(index).clone())
                .collect(),
            journal: journal.clone(),
            next_value: AtomicU64::new(random.u32(..).into()),
            stopping: AtomicBool::new(false),
        });
        let fill = async |number| {
            shared.send(number % PROXIES, number, shared.upload()).await;
            if number % 5 == 0 || OBJECTS.contains(&number) {
                shared.send(number % PROXIES, number, Request::Delete).await;
            }
        };
        stream::iter(0..OBJECTS.end)
            .for_each_concurrent(AT_ONCE, fill)
            .await;
        let tasks = HOMES.map(|home| Arc::clone(&shared).keep_going(home, random.fork()));
        let (mut tasks, etags) = (JoinSet::from_iter(tasks), Arc::default());
        for proxy in (0..PROXIES).filter(|_| has_s3) {
            let traffic = S3Traffic {
                shared: Arc::clone(&shared),
                etags: Arc::clone(&etags),
                proxy,
                client: cluster.s3(proxy).clone(),
            };
            tasks.spawn(traffic.keep_going(random.fork()));
        }
        Self { shared, tasks }
    }

    /// Reads every key through every proxy.
    pub async fn read_every_key(&self) {
        let read = |n| self.shared.send(n % PROXIES, n / PROXIES, Request::Get);
        stream::iter(0..OBJECTS.end * PROXIES)
            .for_each_concurrent(AT_ONCE, read)
            .await;
    }

    /// Lets the requests under way end.
    pub async fn stop(self) {
        self.shared.stopping.store(true, Ordering::Relaxed);
        self.tasks.join_all().await;
    }
}

impl Shared {
    async fn keep_going(self: Arc<Self>, home: Option<usize>, mut random: Rng) {
        while !self.stopping.load(Ordering::Relaxed) {
            let proxy = home.unwrap_or_else(|| random.usize(..PROXIES));
            let number = if random.bool() {
                random.usize(HOT)
            } else {
                random.usize(WARM)
            };
            match random.u8(..10) {
                0..3 => self.send(proxy, number, self.upload()).await,
                3 => self.send(proxy, number, Request::Delete).await,
                _ => {
                    self.send(proxy, random.usize(..COLD.end), Request::Get)
                        .await
                }
            }
            // Straight after a write is when a stale read is likeliest.
            self.send(proxy, number, Request::Get).await;
            tokio::time::sleep(Duration::from_millis(random.u64(..40))).await;
        }
    }

    fn upload(&self) -> Request {
        Request::Put(Value(self.next_value.fetch_add(1, Ordering::Relaxed)))
    }

    async fn send(&self, proxy: usize, number: usize, request: Request) {
        let (client, key) = (&self.proxies[proxy], key(number));
        let prepared = match request {
            // None of these may expire, whatever one clock says.
            Request::Put(value) if value.0 % 2 == 0 => client
                .put(&key, body_of(value))
                .header("thumbring-expires-in", "30d"),
            Request::Put(value) => client.put(&key, body_of(value)),
            Request::Delete => client.delete(&key),
            Request::Get => client.get(&key),
        };
        let start = self.journal.now();
        let outcome = prepared.timeout(REQUEST_LIMIT).try_send().await;
        let reply = outcome.map_or_else(Reply::Broken, |reply| interpret(request, &reply));
        self.record(proxy, number, start, request, reply);
    }

    /// Records a request that has just ended.
    fn record(&self, proxy: usize, number: usize, start: Duration, request: Request, reply: Reply) {
        let end = self.journal.now();
        let span = Span { start, end };
        let operation = Operation {
            proxy,
            key: key(number),
            span,
            request,
            reply,
        };
        self.journal.history.lock().operations.push(operation);
    }
}

fn interpret(request: Request, reply: &crate::Reply) -> Reply {
    match (request, reply.status) {
        (Request::Get, 200) => Reply::Found(identify(&reply.body)),
        (Request::Get, 404) => Reply::Found(Content::Absent),
        (Request::Put(_), 201 | 204) | (Request::Delete, 204 | 404) => {
            let copies = reply
                .header("thumbring-copies")
                .and_then(|count| count.parse().ok());
            Reply::Acknowledged {
                copies: copies.unwrap_or(0),
            }
        }
        (_, status) => Reply::Refused {
            status,
            cause: reply.text().trim().to_owned(),
        },
    }
}
