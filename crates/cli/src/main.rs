//! The `thumbring` binary. Results go to stdout; logs and progress go to stderr.
//!
//! This crate is arguments and output. Storing, serving and moving files belong to the libraries.
//!
//! - `args` defines the commands and their help. `run`, below, hands each command to its module.
//! - `serve` starts a proxy or a node, and `dev` a whole cluster. `signals` stops or reloads them.
//! - `status`, `ring`, `verify`, `compact`, `inspect`, `list`, `template` and `transfer` call a
//!   running proxy. `target` finds that proxy, and `user_state` remembers the one that `dev` started.
//! - `snapshot`, `fork`, `sign` and `completions` need no cluster.
//! - `output` prints, and `failure` gives the exit status. `huge_pages` tunes the heap.

mod args;
mod compact;
mod completions;
mod dev;
mod failure;
mod fork;
mod huge_pages;
mod inspect;
mod list;
mod output;
mod ring;
mod serve;
mod sign;
mod signals;
mod snapshot;
mod status;
mod target;
mod template;
mod transfer;
mod upgrade;
mod user_state;
mod verify;

use std::process::ExitCode;

use clap::Parser;

use crate::args::{Args, Command};
use crate::failure::Failure;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    huge_pages::turn_off();
    let args = Args::parse();
    output::start_logging(args.log_format);
    let runtime = match args.command {
        Command::Import(_) | Command::Export(_) => thumbring_transfer::runtime(),
        _ => serve::runtime(),
    };
    let result = runtime.map_err(Failure::from).and_then(|runtime| {
        let result = runtime.block_on(run(args.command));
        // A disk that hangs must not keep the process from ending.
        runtime.shutdown_background();
        result
    });
    result.map_or_else(Failure::report, |()| ExitCode::SUCCESS)
}

async fn run(command: Command) -> Result<(), Failure> {
    match command {
        Command::Dev(options) => dev::run(options).await,
        Command::Proxy { config, upgrade } => serve::proxy(&config, upgrade).await,
        Command::Sign(options) => sign::run(options),
        Command::Node(options) => serve::node(options).await,
        Command::Check { file } => serve::check(&file),
        Command::Status {
            json,
            check,
            target,
        } => status::run(&target.admin()?, json, check).await,
        Command::AcknowledgeLoss { target } => status::acknowledge_loss(&target.admin()?).await,
        Command::Compact { node, json, target } => {
            compact::run(&target.admin()?, &node, json).await
        }
        Command::Snapshot(options) => snapshot::run(options).await,
        Command::Fork(options) => fork::run(&options),
        Command::Locate { key, json, target } => {
            inspect::locate(&target.admin()?, &key, json).await
        }
        Command::List {
            prefix,
            json,
            target,
        } => list::run(&target.admin()?, prefix.as_deref(), json).await,
        Command::Import(options) => transfer::import(options).await,
        Command::Export(options) => transfer::export(options).await,
        Command::Completions { shell } => {
            completions::run(shell);
            Ok(())
        }
        Command::Ring { command, target } => ring::run(&target.admin()?, command).await,
        Command::Template { command } => template::run(command).await,
        Command::Verify { repair, target } => verify::run(&target.admin()?, repair).await,
        Command::DeadLetters { command, target } => {
            inspect::dead_letters(&target.admin()?, command).await
        }
    }
}
