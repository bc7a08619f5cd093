#!/usr/bin/env bash
# Runs a command as root, with mounts, processes and a temporary folder of its own. However the
# command ends, the kernel then ends its children and drops its mounts, which frees their loop devices.
set -euo pipefail

LIMIT=15m
PATH=$PATH:/usr/sbin:/sbin

die() { echo "power-cut: $*" >&2; exit 1; }

[[ $# -gt 0 ]] || die "usage: scripts/power-cut.sh COMMAND..."
if [[ $(id -u) != 0 ]]; then
    command -v sudo >/dev/null || die "mounting loop images needs root, and there is no sudo. Run this as root."
    exec sudo env "PATH=$PATH" ${THUMBRING_BIN:+"THUMBRING_BIN=$THUMBRING_BIN"} "$0" "$@"
fi

alone=(unshare --mount --pid --mount-proc --kill-child)
"${alone[@]}" true || die "cannot make a mount namespace. In a container, use --privileged."
losetup --find >/dev/null ||
    die "no loop device is free. Run 'modprobe loop', or give the container /dev/loop*."

TMPDIR=$(mktemp -d -t thumbring-power-XXXXXX)
export TMPDIR
"${alone[@]}" timeout --verbose --signal=KILL --foreground "$LIMIT" "$@" &
running=$!
# The first process of a PID namespace ignores Ctrl-C, so it is ended from here.
trap 'kill -KILL "$running" 2>/dev/null || true; rm -rf --one-file-system "$TMPDIR"' EXIT
trap 'exit 130' INT TERM HUP
wait "$running"
trap 'rm -rf --one-file-system "$TMPDIR"' EXIT
