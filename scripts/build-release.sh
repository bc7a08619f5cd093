#!/usr/bin/env bash
# Builds an earlier release from git's history, unless it is built already, and prints the binary's
# path. Run `cargo build --workspace` first, and the two builds share most of their dependencies.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source scripts/checks.sh

release=${1:?usage: scripts/build-release.sh COMMIT}
built=$(realpath -m "${CARGO_TARGET_DIR:-target}")
folder=$built/release-$release

if [[ ! -x $folder/thumbring ]]; then
    git cat-file -e "$release^{commit}" 2>/dev/null ||
        fail "commit $release is not in this checkout's history. Clone the repository in full," \
            "or run: git fetch --unshallow"
    step "building $release in $folder"
    rm -rf "$folder"
    mkdir -p "$folder/source" "$folder/target/debug"
    git archive "$release" | tar -x -C "$folder/source"

    # Copies, since a build may rewrite a file in place. They keep their times, by which Cargo tells
    # that they are fresh. The project's own crates and the linked tests stay out.
    if [[ -d $built/debug/deps ]]; then
        (
            cd "$built/debug"
            find deps build .fingerprint -name '*thumbring*' -prune -o \
                -type f \( ! -path 'deps/*' -o -name '*.*' \) -print0 |
                xargs -0 cp -a --parents --reflink=auto -t "$folder/target/debug"
        )
    fi
    cargo build --workspace --locked --manifest-path "$folder/source/Cargo.toml" \
        --target-dir "$folder/target" >&2
    mv "$folder/target/debug/thumbring" "$folder/thumbring"
    rm -rf "$folder/source" "$folder/target"
fi
echo "$folder/thumbring"
