//! The fault suite: seeded clients against a cluster under seeded faults, judged afterwards.
//!
//! A seed fixes the schedule, the victims and each client's requests. It does not fix how real
//! processes interleave, so a failed run keeps its logs, disks and history, and may take a few
//! tries to fail again.
//!
//! | Module | Job |
//! |---|---|
//! | `schedule` | which faults a seed runs, and when the ring changes |
//! | `clients` | makes requests and records them |
//! | `director` | takes the cluster through the schedule |
//! | `compaction`, `tally` | whether the storage engine really had work to do |
//! | [`history`], [`checker`] | what happened, and whether it was allowed |

pub mod checker;
mod clients;
mod compaction;
mod damage;
mod director;
mod disks;
pub mod history;
mod schedule;
mod tally;

use std::fmt;
use std::fs;
use std::panic::AssertUnwindSafe;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use futures_util::FutureExt;

use self::clients::{Clients, Journal};
pub use self::compaction::Stage;
pub use self::damage::Damage;
use self::director::Director;
use self::history::{Disks, History};
pub use self::schedule::SEEDS_FOR_EVERY_FAULT;
use self::schedule::{FaultKind, Step};
pub use self::tally::Coverage;
use self::tally::Tally;
use crate::{Cluster, eventually};

const NODES: usize = 5;
/// Leaves a majority to agree on ring changes while one node is down.
const SMALLEST_RING: usize = 3;
const PROXIES: usize = 2;
const COPIES: usize = 2;

/// Migration is slow enough for a fault to land inside it. The scrub is quick, because nothing else
/// finds damage in a copy that is never read. Comparison keeps its long default, so that a missed
/// trigger shows as a failure and is not covered up by the timer.
const SETTINGS: &str = "migration: { files_per_second: 100 }\nrepair: { scrub_every: 3s }";

/// Compaction begins a second after a record has died. The reserve limits a segment to 128 KiB.
const STORAGE: &str = "erase_within: 2s, reserve: 256KiB";

/// About a quarter, one in thirty or three quarters of the uploads are too large to pack.
const PACK_UNDER: [&str; 3] = ["3KiB", "64KiB", "1KiB"];

/// Half of the seeds have a cache, which is too small for all keys so that nodes are still read.
const CACHES: [&str; 2] = ["cache: { memory: 0 }", "cache: { memory: 192KiB }"];

const PROBLEMS_SHOWN: usize = 10;

/// How one seed went. Its `Display` is the report.
#[derive(Debug)]
pub struct Outcome {
    pub seed: u64,
    /// The names of the faults and ring changes that were carried out.
    pub ran: Vec<String>,
    pub requests: usize,
    pub coverage: Coverage,
    pub took: Duration,
    /// Broken promises, crashes, and waits that never ended.
    pub problems: Vec<String>,
    /// Where a failed run's logs, disks and history are.
    pub evidence: Option<PathBuf>,
}

/// Runs one seed on a cluster of its own. Needs a multi-threaded runtime.
pub async fn run(seed: u64) -> Outcome {
    let began = Instant::now();
    let founders = SMALLEST_RING + (seed % 2) as usize;
    let plan = Cluster::of(founders)
        .spares(NODES - founders)
        .proxies(PROXIES)
        .relays();
    let jumps = |step: &Step| step.fault == FaultKind::JumpNodeClock;
    let plan = match schedule::of(seed).iter().any(jumps) {
        true => plan.jumping_clocks(&["a", "b", "c", "d", "e"][..NODES]),
        false => plan,
    };
    let plan = match starts_in_format_1(seed) {
        true => plan.in_format_1(),
        false => clients::with_bucket(plan),
    };
    let pack_under = PACK_UNDER[(seed % 3) as usize];
    let settings = format!("{SETTINGS}\nstorage: {{ {STORAGE}, pack_under: {pack_under} }}");
    let cache = CACHES[(seed / 2 % 2) as usize];
    let mut cluster = plan.nodes_yaml(&settings).proxy_yaml(cache).prepare();
    let journal = Journal::new();
    let mut tally = Tally::default();

    let driven = AssertUnwindSafe(drive(seed, &mut cluster, &journal, &mut tally));
    let mut problems = Vec::new();
    if let Err(panic) = driven.catch_unwind().await {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        let text = text
            .or(panic.downcast_ref::<&str>().copied())
            .unwrap_or("a panic");
        problems.push(format!("Stalled: {text}"));
    }
    cluster.kill_everything();
    for name in cluster.nodes().into_iter().chain(cluster.proxies()) {
        if cluster.log(&name).contains("panicked at") {
            problems.push(format!("Crashed: see {name}.log"));
        }
    }
    problems.extend(tally.false_alarms(&cluster));
    let coverage = tally.coverage(&cluster);
    if coverage.freed_bytes == 0 {
        problems.push("Untested: compaction never ran".to_owned());
    }

    let history = journal.history();
    let violations = checker::check(&history, journal.disks().as_ref());
    problems.extend(violations.iter().map(ToString::to_string));
    let evidence = (!problems.is_empty()).then(|| keep(seed, &cluster, &history, &problems));
    let requests = history.operations.len();
    Outcome {
        seed,
        ran: tally.ran,
        requests,
        coverage,
        took: began.elapsed(),
        problems,
        evidence,
    }
}

fn starts_in_format_1(seed: u64) -> bool {
    schedule::of(seed).iter().any(|step| step.upgrades)
}

async fn drive(seed: u64, cluster: &mut Cluster, journal: &Journal, tally: &mut Tally) {
    cluster.start().await;
    let mut random = fastrand::Rng::with_seed(seed);
    let has_s3 = !starts_in_format_1(seed);
    let clients = Clients::start(cluster, journal, random.fork(), has_s3).await;
    let mut director = Director {
        cluster,
        journal,
        tally,
        is_packed: !starts_in_format_1(seed),
        random: random.fork(),
    };
    for step in schedule::of(seed) {
        // One step's draws depend on the timing, and must not shift those of the next.
        director.random = random.fork();
        director.carry_out(step).await;
    }
    clients.read_every_key().await;
    clients.stop().await;

    wait_for_exact_copies(cluster, journal).await;
    // A dropped tombstone or removal shows only now, if an older record has outlived it.
    cluster.run(&["compact"]).await.success();
    let disks = wait_for_exact_copies(cluster, journal).await;
    let differing = disks::disagreements(cluster, &disks).await;
    assert!(differing.is_empty(), "an index is wrong: {differing:#?}");
    let losses = cluster.status().await.losses;
    assert!(losses.is_empty(), "one fault was called a loss: {losses:?}");
}

async fn wait_for_exact_copies(cluster: &Cluster, journal: &Journal) -> Disks {
    let placement = cluster.admin(0).placement().await;
    eventually("every key is on exactly its owners", async || {
        let disks = disks::survey(cluster, &placement);
        let amiss = checker::check_placement(&disks).len();
        journal.record_disks(disks.clone());
        match amiss {
            0 => Ok(disks),
            _ => Err(format!("{amiss} faults")),
        }
    })
    .await
}

/// Moves the cluster's folder aside before it is removed.
fn keep(seed: u64, cluster: &Cluster, history: &History, problems: &[String]) -> PathBuf {
    let name = format!("thumbring-chaos-seed-{seed}-{}", std::process::id());
    let kept = cluster.folder().with_file_name(name);
    fs::rename(cluster.folder(), &kept).expect("keep the cluster's folder");
    fs::write(kept.join("history.txt"), history.to_string()).expect("write the history");
    fs::write(kept.join("problems.txt"), problems.join("\n")).expect("write the problems");
    kept
}

impl Outcome {
    pub fn passed(&self) -> bool {
        self.problems.is_empty()
    }
}

impl fmt::Display for Outcome {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            seed,
            requests,
            took,
            coverage,
            ..
        } = self;
        let Some(evidence) = &self.evidence else {
            return write!(
                f,
                "seed {seed} passed: {requests} requests in {took:.1?}; {coverage}"
            );
        };
        writeln!(
            f,
            "seed {seed} FAILED with {} problems",
            self.problems.len()
        )?;
        for problem in self.problems.iter().take(PROBLEMS_SHOWN) {
            writeln!(f, "  {problem}")?;
        }
        writeln!(f, "  after: {}", self.ran.join("; "))?;
        writeln!(f, "  logs, disks and history: {}", evidence.display())?;
        write!(f, "  again: make chaos FIRST={seed} SEEDS=1")
    }
}
