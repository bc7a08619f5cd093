//! The system calls of a real node, as `strace` records them.

use std::collections::HashMap;
use std::fs;

use thumbring_integration::{Builder, Cluster};

const FILE: &str = "trace.txt";

/// One finished call. Threads overlap, so it has two places in the trace.
#[derive(Debug)]
pub struct Call {
    pub began: usize,
    pub ended: usize,
    /// As `name(arguments) = result`, with each descriptor's path.
    text: String,
}

impl Call {
    pub fn is(&self, names: &[&str]) -> bool {
        self.text
            .split_once('(')
            .is_some_and(|(name, _)| names.contains(&name))
    }

    pub fn has(&self, text: &str) -> bool {
        self.text.contains(text)
    }

    pub fn succeeded(&self) -> bool {
        self.text
            .rsplit_once(" = ")
            .is_some_and(|(_, result)| !result.starts_with(['-', '?']))
    }

    /// The file or socket behind the first descriptor.
    pub fn target(&self) -> &str {
        self.text.split(['<', '>']).nth(1).unwrap_or_default()
    }

    /// The bytes that a read or a write moved, if its strings are shown in full.
    pub fn bytes_moved(&self) -> Vec<u8> {
        let (arguments, result) = self.text.rsplit_once(" = ").unwrap_or_default();
        let (mut text, mut bytes, mut is_quoted) =
            (arguments.bytes().peekable(), Vec::new(), false);
        while let Some(byte) = text.next() {
            match byte {
                b'"' => is_quoted = !is_quoted,
                _ if !is_quoted => {}
                b'\\' => {
                    let digits = (0..3).map_while(|_| text.next_if(|it| matches!(it, b'0'..=b'7')));
                    let octal = digits
                        .map(|digit| digit - b'0')
                        .reduce(|sum, it| 8 * sum + it);
                    bytes.extend(octal.or_else(|| text.next().map(unescape)));
                }
                _ => bytes.push(byte),
            }
        }
        let count = result
            .split(' ')
            .next()
            .and_then(|count| count.parse().ok());
        bytes.truncate(count.unwrap_or(0));
        bytes
    }

    /// The quoted argument at `index`, for calls whose strings hold no quotes.
    pub fn string(&self, index: usize) -> &str {
        self.text.split('"').nth(2 * index + 1).unwrap_or_default()
    }
}

fn unescape(letter: u8) -> u8 {
    match letter {
        b't' => b'\t',
        b'n' => b'\n',
        b'v' => 0x0b,
        b'f' => 0x0c,
        b'r' => b'\r',
        other => other,
    }
}

pub struct Trace {
    /// In order of ending.
    pub calls: Vec<Call>,
}

impl Trace {
    /// Runs one node of the cluster under `strace`, with these further options.
    pub fn wrap(plan: Builder, id: &str, options: &[&str]) -> Builder {
        let strace = [
            "strace",
            "-f",
            "--seccomp-bpf",
            "-y",
            "-s",
            "300",
            "-o",
            FILE,
        ];
        plan.wrapper(id, &[&strace, options].concat())
    }

    /// What the node has done so far.
    pub fn of(cluster: &Cluster, id: &str) -> Self {
        let log = fs::read_to_string(cluster.folder_of(id).join(FILE)).expect("a trace");
        let mut unfinished = HashMap::new();
        let mut calls = Vec::new();
        for (number, line) in log.lines().enumerate() {
            let Some((thread, text)) = line.split_once(' ') else {
                continue;
            };
            let text = text.trim_start();
            if let Some(head) = text.strip_suffix(" <unfinished ...>") {
                unfinished.insert(thread, (number, head));
            } else if let Some((_, tail)) = text.split_once(" resumed>") {
                let (began, head) = unfinished.remove(thread).expect("a call to resume");
                calls.push(Call {
                    began,
                    ended: number,
                    text: format!("{head}{tail}"),
                });
            } else {
                calls.push(Call {
                    began: number,
                    ended: number,
                    text: text.to_owned(),
                });
            }
        }
        Self { calls }
    }
}
