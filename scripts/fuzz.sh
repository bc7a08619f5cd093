#!/usr/bin/env bash
# Runs libFuzzer on each target named, or on all of them, for FUZZ_SECONDS each. It needs only stable Rust.
# An input that fails is saved in fuzz/target, and the last lines of output name it.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/../fuzz"

[[ $# -gt 0 ]] || set -- segment resealed-segment stored-file frames s3-request s3-document s3-form
host=$(rustc --print host-tuple)

# The same versions as the product has. Cargo adds libFuzzer's crates to the copy.
[[ Cargo.lock -nt ../Cargo.lock ]] || cp ../Cargo.lock Cargo.lock
# These are the flags that cargo-fuzz uses. With --target, they stay away from build scripts.
coverage="-Cpasses=sancov-module -Cllvm-args=-sanitizer-coverage-level=4"
for part in inline-8bit-counters pc-table trace-compares; do
    coverage+=" -Cllvm-args=-sanitizer-coverage-$part"
done
RUSTFLAGS=$coverage cargo build --target "$host" --target-dir target

for name in "$@"; do
    echo "fuzzing $name" >&2
    mkdir -p "target/corpus/$name"
    FUZZ_TARGET=$name FUZZ_CORPUS=target/corpus/$name "target/$host/debug/thumbring-fuzz" \
        "target/corpus/$name" -artifact_prefix="$PWD/target/$name-" -verbosity=0 -print_final_stats=1 \
        -max_total_time="${FUZZ_SECONDS:-60}" -timeout=10 -rss_limit_mb=512 -max_len=16384
done
