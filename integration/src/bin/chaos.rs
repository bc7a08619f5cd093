//! Runs many seeds of the fault suite, and prints how often each fault ran.

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::thread;

use parking_lot::Mutex;
use thumbring_integration::chaos::{self, Coverage, Outcome};

const USAGE: &str = "usage: chaos [--seeds 50] [--first 0] [--jobs 2]";

struct Options {
    seeds: u64,
    first: u64,
    jobs: u64,
}

fn main() -> ExitCode {
    let options = match parse(std::env::args().skip(1)) {
        Ok(options) => options,
        Err(mistake) => {
            eprintln!("{mistake}\n{USAGE}");
            return ExitCode::from(2);
        }
    };
    let outcomes = run(&options);

    let mut counts = BTreeMap::<&str, usize>::new();
    for name in outcomes.iter().flat_map(|outcome| &outcome.ran) {
        *counts.entry(name).or_default() += 1;
    }
    println!();
    for (name, count) in counts {
        println!("{count:>5}  {name}");
    }
    let requests: usize = outcomes.iter().map(|outcome| outcome.requests).sum();
    let failures = outcomes.iter().filter(|outcome| !outcome.passed());
    let failed: Vec<u64> = failures.map(|outcome| outcome.seed).collect();
    let coverage: Coverage = outcomes.iter().map(|outcome| outcome.coverage).sum();
    println!("\n{coverage}");
    print!("{} seeds, {requests} requests, ", outcomes.len());
    if failed.is_empty() {
        println!("no violation");
        ExitCode::SUCCESS
    } else {
        println!("FAILED seeds: {failed:?}");
        ExitCode::FAILURE
    }
}

fn parse(mut words: impl Iterator<Item = String>) -> Result<Options, String> {
    let mut options = Options {
        seeds: 50,
        first: 0,
        jobs: 2,
    };
    while let Some(flag) = words.next() {
        let (option, least) = match flag.as_str() {
            "--seeds" => (&mut options.seeds, 1),
            "--first" => (&mut options.first, 0),
            "--jobs" => (&mut options.jobs, 1),
            _ => return Err(format!("unknown option {flag}")),
        };
        let number = words
            .next()
            .and_then(|word| word.parse().ok())
            .filter(|n| *n >= least);
        *option = number.ok_or(format!("{flag} needs a number of {least} or more"))?;
    }
    Ok(options)
}

fn run(options: &Options) -> Vec<Outcome> {
    let seeds = Mutex::new((0..options.seeds).map(|n| options.first.wrapping_add(n)));
    let next_seed = || seeds.lock().next();
    let outcomes = Mutex::new(Vec::new());
    let job = || {
        while let Some(seed) = next_seed() {
            // A runtime for each seed, so that no task outlives its cluster.
            let runtime = tokio::runtime::Runtime::new().expect("a runtime");
            let outcome = runtime.block_on(chaos::run(seed));
            println!("{outcome}");
            outcomes.lock().push(outcome);
        }
    };
    thread::scope(|scope| {
        for _ in 0..options.jobs.min(options.seeds) {
            scope.spawn(job);
        }
    });
    outcomes.into_inner()
}
