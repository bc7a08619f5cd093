//! `thumbring completions`.

use clap::CommandFactory;
use clap_complete::Shell;

use crate::args::Args;
use crate::output::say;

pub fn run(shell: Shell) {
    // Gathered first, because the generator panics when its reader has gone.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Args::command(), "thumbring", &mut script);
    say(String::from_utf8_lossy(&script).trim_end());
}
