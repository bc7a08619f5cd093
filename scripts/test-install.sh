#!/usr/bin/env bash
# Installs the working tree from a git URL and from packaged crates, and runs each binary with its
# sources gone. Arguments go to `cargo install`.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source scripts/checks.sh

checkout=$PWD
CARGO_TARGET_DIR=$(realpath -m "${CARGO_TARGET_DIR:-target/install}")
export CARGO_TARGET_DIR CARGO_INCREMENTAL=0
unset "${!THUMBRING_@}" "${!GIT_DIR@}" "${!GIT_INDEX_FILE@}" "${!GIT_WORK_TREE@}"

work=$(mktemp -d)
# Cargo names its own clones after this.
name=thumbring-test-$$-$RANDOM
dev=

remove_sources() {
    rm -rf "${work:?}/$name" "$work/crates" "${CARGO_HOME:-$HOME/.cargo}"/git/{db,checkouts}/"$name"-*
}

clean_up() {
    if [[ $dev ]] && kill "$dev" 2>/dev/null; then wait "$dev" || true; fi
    remove_sources
    rm -rf "$work"
}
trap clean_up EXIT

# free_port FIRST: one of the next 5,000.
free_port() {
    local port
    while port=$(($1 + RANDOM % 5000)); do
        grep -qs "$(printf ':%04X ' $port)" /proc/net/tcp /proc/net/tcp6 || break
    done
    echo "$port"
}

is_ready() {
    kill -0 "$dev" 2>/dev/null || fail "thumbring dev stopped: $(cat dev.log)"
    grep -qs '^Ready on' dev.log
}

try_out() {
    local thumbring=$work/$1/bin/thumbring public admin
    public=$(free_port 20000) admin=$(free_port 25000)
    cd "$work/$1"
    expect "the binaries installed" thumbring "$(ls bin)"
    expect "the version" "thumbring $version" "$("$thumbring" --version)"

    export XDG_STATE_HOME=$PWD/state
    "$thumbring" dev --port "$public" --admin-port "$admin" >dev.log 2>&1 &
    dev=$!
    wait_until is_ready
    head -c 100000 /dev/urandom >photo.jpg
    http --upload-file photo.jpg "http://127.0.0.1:$public/"
    http "http://127.0.0.1:$public/photo.jpg" | cmp - photo.jpg
    expect "copies" 2 "$("$thumbring" locate photo.jpg --json | grep -oE '"holds": ?"file"' | wc -l)"
    [[ $(http "http://127.0.0.1:$admin/") == *"<title>"* ]] || fail "there is no status page"
    kill "$dev"
    wait "$dev" || fail "thumbring dev did not stop cleanly: $(cat dev.log)"
    dev=
}

step "committing a copy of the working tree"
git init --quiet "$work/$name"
git ls-files -z --cached --others --exclude-standard |
    tar --null --files-from - --ignore-failed-read --create | tar --extract --directory "$work/$name"
cd "$work/$name"
git add --all
git -c user.name=test -c user.email=test@example.invalid -c commit.gpgsign=false commit --quiet -m Snapshot
version=$(sed -n 's/^version = "\(.*\)"$/\1/p' Cargo.toml)

step "cargo install --git"
cargo install --locked --git "file://$work/$name" --root "$work/from-git" "$@"

step "cargo package --workspace"
# The install below builds them all at once. Verifying would build the dependencies again for each.
cargo fetch --locked
cargo package --workspace --locked --offline --no-verify --target-dir "$work/packaged"
mkdir "$work/crates"
cd "$work/crates"
for crate in "$work"/packaged/package/*-"$version".crate; do tar --extract --touch --file "$crate"; done
{
    # The checkout's profiles let the two installs share their built dependencies.
    sed -n '/^\[profile/,$p' "$checkout/Cargo.toml"
    printf '[workspace]\nresolver = "3"\nmembers = ["thumbring-*"]\n'
    # This stands in for a registry that has the crates.
    echo "[patch.crates-io]"
    for crate in thumbring-*-"$version"; do echo "${crate%-"$version"}.path = \"$crate\""; done
} >Cargo.toml
for crate in thumbring-*; do
    cmp "$crate/LICENSE" "$checkout/LICENSE"
    cmp "$crate/README.md" "$checkout/README.md"
done
cp "thumbring-$version/Cargo.lock" .
cargo install --locked --offline --path "thumbring-$version" --root "$work/from-crates" "$@"

cd "$work"
remove_sources
for origin in from-git from-crates; do
    step "running the binary $origin"
    try_out $origin
done

step "checking the systemd units"
cd "$work"
for unit in "$checkout"/deploy/systemd/*.service; do
    sed "s|/usr/local/bin/|$work/from-git/bin/|" "$unit" >"${unit##*/}"
done
# It only warns of a setting that it does not know.
expect "systemd-analyze's complaints" "" \
    "$(systemd-analyze verify ./thumbring-proxy.service ./thumbring-node@a.service 2>&1 | grep thumbring)"

step "passed"
