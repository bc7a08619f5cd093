//! The examples in each command's `--help`.

pub const THUMBRING: &str = "\
Examples:
  thumbring dev                              run a cluster on this machine
  thumbring import photos                    upload a folder to it
  thumbring node --config nodes.yaml --id a  run one node of a real cluster
  thumbring proxy --config proxy.yaml        run a proxy for it
  thumbring ring apply nodes.yaml --wait     add or remove nodes
  thumbring export --help                    more about one command

Exit status: 0 success, 1 failure, 2 wrong usage or configuration.";

pub const DEV: &str = "\
Examples:
  thumbring dev
  thumbring dev --dir five --nodes 5 --port 9080 --admin-port 9081";

pub const PROXY: &str = "\
Examples:
  thumbring proxy --config proxy.yaml
  thumbring proxy --config proxy.yaml --log-format json
  thumbring proxy --config proxy.yaml --upgrade  then send SIGQUIT to the old one";

pub const NODE: &str = "\
Examples:
  thumbring node --config nodes.yaml --id a
  thumbring node --config nodes.yaml --id a --replace-disk  once, on a new disk";

pub const CHECK: &str = "\
Examples:
  thumbring check proxy.yaml  with the nodes.yaml that it names
  thumbring check nodes.yaml";

pub const STATUS: &str = "\
Examples:
  thumbring status                             of a running `thumbring dev`
  thumbring status --config proxy.yaml --json  of another cluster, for a script
  thumbring status --check                     for cron or a monitor";

pub const ACKNOWLEDGE_LOSS: &str = "\
Examples:
  thumbring acknowledge-loss --config proxy.yaml

Files in quarantine stay there, but nodes stop trying to read them.";

pub const FORK: &str = "\
Examples:
  thumbring fork --config rehearsal/nodes.yaml         every copy is on this machine
  thumbring fork --config rehearsal/nodes.yaml --id a  only a's is

No stored file changes. Start the new cluster's proxy with an empty `state` folder.";

pub const LOCATE: &str = "\
Examples:
  thumbring locate albums/cat.jpg
  thumbring locate albums/cat.jpg --config proxy.yaml --json";

pub const LIST: &str = "\
Examples:
  thumbring list
  thumbring list albums/ --config proxy.yaml --json";

pub const IMPORT: &str = "\
Examples:
  thumbring import photos                        photos/a/cat.jpg becomes /a/cat.jpg
  thumbring import photos --prefix albums        it becomes /albums/a/cat.jpg
  thumbring import /srv/thumbs --flatten         ab/cd/ef/cat.jpg becomes /cat.jpg
  thumbring import www --exclude '.*' --dry-run  leave out hidden files, and only report
  thumbring import backup --config proxy.yaml    restore an export

A second run skips unchanged files and keeps newer ones. It brings back deleted ones, short of
--keep-deleted. Exit status 1 means that some files, each named, were not imported.";

pub const EXPORT: &str = "\
Examples:
  thumbring export backup --config proxy.yaml
  thumbring export backup --prefix albums/                       writes backup/albums/
  thumbring export backup --from-data data/a --from-data data/b  with no cluster running

It is safe to run again. Exit status 1 means that the export may be incomplete, and it says why.";

pub const RING: &str = "\
Examples:
  thumbring ring show
  thumbring ring plan nodes.yaml
  thumbring ring apply nodes.yaml --wait";

pub const RING_SHOW: &str = "\
Examples:
  thumbring ring show
  thumbring ring show --config proxy.yaml --json";

pub const RING_PLAN: &str = "\
Examples:
  thumbring ring plan nodes.yaml
  thumbring ring plan nodes.yaml --lost b";

pub const RING_APPLY: &str = "\
Examples:
  thumbring ring apply nodes.yaml --wait           after adding or removing a node in the file
  thumbring ring apply nodes.yaml --lost b --wait  after removing b, which is dead for good";

pub const RING_WAIT: &str = "\
Examples:
  thumbring ring wait --config proxy.yaml";

pub const RING_ABORT: &str = "\
Examples:
  thumbring ring abort --wait";

pub const RING_PACE: &str = "\
Examples:
  thumbring ring pace 100  leave more of the disks to clients
  thumbring ring pace 0    as fast as the nodes can";

pub const RING_UPGRADE: &str = "\
Examples:
  thumbring ring upgrade --config proxy.yaml

Restart every node and proxy with this release first. The cluster serves throughout. It is safe to
run again. Exit status 1 means that it was refused or has not finished, and it says why.";

pub const VERIFY: &str = "\
Examples:
  thumbring verify
  thumbring verify --repair --config proxy.yaml";

pub const COMPACT: &str = "\
Examples:
  thumbring compact
  thumbring compact --node a --config proxy.yaml --json

The nodes go on if it is interrupted, and it is safe to run again. Exit status 1 means that a node
may still hold deleted files, and it says why.";

pub const SNAPSHOT: &str = "\
Examples:
  thumbring snapshot snapshots/a --config nodes.yaml --id a

A snapshot shares the node's disk, so copy it to another machine and then remove it. Until then it
keeps the files that are deleted later, and their space.";

pub const SIGN: &str = "\
Examples:
  thumbring sign PUT /albums/cat.jpg
  thumbring sign GET https://img.example.com/invoices/7.pdf --expires 1h --config proxy.yaml";

pub const TEMPLATE: &str = "\
Examples:
  thumbring template preview sale.yaml boots.jpg name=Boots price=59 -o card.jpg
  thumbring template put sale sale.yaml  then GET /boots.jpg?template=sale&name=Boots&price=59
  thumbring template get sale --config proxy.yaml
  thumbring template list
  thumbring template delete sale";

pub const TEMPLATE_PREVIEW: &str = "\
Examples:
  thumbring template preview sale.yaml boots.jpg name=Boots price=59 -o card.jpg
  thumbring template preview sale.yaml boots.jpg w=540 --root site -o card.png  /logo.png is site/logo.png";

pub const DEAD_LETTERS: &str = "\
Examples:
  thumbring dead-letters list
  thumbring dead-letters replay  once the cause is mended";

pub const COMPLETIONS: &str = "\
Examples:
  thumbring completions bash > ~/.local/share/bash-completion/completions/thumbring
  thumbring completions zsh > \"${fpath[1]}/_thumbring\"
  thumbring completions fish > ~/.config/fish/completions/thumbring.fish";

#[cfg(test)]
mod tests {
    use clap::error::ErrorKind;
    use clap::{CommandFactory, Parser};

    use crate::args::Args;

    fn check_examples(command: &clap::Command) {
        let help = command.get_after_help().map(ToString::to_string);
        let help = help.unwrap_or_default();
        let lines = help.lines().filter_map(|line| line.strip_prefix("  "));
        let examples: Vec<_> = lines.filter_map(|line| line.split("  ").next()).collect();
        let name = command.get_name();
        assert!(examples.iter().any(|line| line.contains(name)), "{name}");
        for example in examples {
            let words = example.split(' ').take_while(|&word| word != ">");
            if let Err(error) = Args::try_parse_from(words) {
                assert_eq!(error.kind(), ErrorKind::DisplayHelp, "{example}: {error}");
            }
        }
        command.get_subcommands().for_each(check_examples);
    }

    #[test]
    fn every_command_has_examples_that_parse() {
        Args::command().debug_assert();
        check_examples(&Args::command());
    }
}
