#!/usr/bin/env bash
# Makes sure of the base images that docker-compose.yml needs, Grafana's aside. Each is pulled if it
# can be. Otherwise a stand-in is built from Debian's packages and this machine's Rust toolchain, and
# kept as thumbring-base/NAME. Prints a line for .env for each stand-in.
#
#   BASE_IMAGES=local   ask no registry
#   DEBIAN_MIRROR=URL   where debootstrap fetches from, if not its default
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."

base=thumbring-base
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT

say() { echo "base-images: $*" >&2; }
exists() { docker image inspect "$1" >/dev/null 2>&1; }
as_root() { if [[ $(id -u) == 0 ]]; then "$@"; else sudo "$@"; fi; }

# derive NAME FROM CONTEXT, with the rest of a Dockerfile on stdin. It uses the host's network, since
# a machine with no registry often reaches its package mirror only from there.
derive() {
    say "building $base/$1"
    mkdir -p "$3"
    { echo "FROM $base/$2" && cat; } >"$3/Dockerfile"
    docker build --quiet --force-rm --network host --tag "$base/$1" "$3" >&2
}

packages() {
    echo "RUN apt-get update && DEBIAN_FRONTEND=noninteractive apt-get install --yes" \
        "--no-install-recommends $* && apt-get clean && rm -r /var/lib/apt/lists/*"
}

build_debian() {
    if exists $base/debian; then return; fi
    scripts/setup.sh images
    say "building $base/debian"
    # In one root shell, which also removes the files that only root may.
    # shellcheck disable=SC2016
    as_root bash -euc '
        trap "rm -rf --one-file-system \"$1\"" EXIT
        PATH=$PATH:/usr/sbin debootstrap --variant=minbase bookworm "$1" $2 >&2
        rm -r "$1"/var/cache/apt/archives/*.deb "$1"/usr/share/{doc,locale}/*
        tar -C "$1" -c .' - "$work/debian" "${DEBIAN_MIRROR:-}" >"$work/debian.tar"
    docker import "$work/debian.tar" $base/debian >&2
}

build_redis() {
    exists $base/redis || derive redis debian "$work/redis" <<EOF
$(packages redis-server)
RUN install -d -o redis -g redis /data
WORKDIR /data
EOF
}

build_prometheus() {
    exists $base/prometheus || derive prometheus debian "$work/prometheus" <<EOF
$(packages prometheus wget)
RUN install -d -o nobody /prometheus
USER nobody
ENTRYPOINT ["prometheus"]
CMD ["--config.file=/etc/prometheus/prometheus.yml", "--storage.tsdb.path=/prometheus"]
EOF
}

build_toolchain() {
    local sysroot
    sysroot=$(rustc --print sysroot)
    if [[ ! -f $sysroot/lib/rustlib/components ]]; then
        say "the toolchain in $sysroot is not rustup's, so it cannot be copied into an image"
        exit 1
    fi
    mkdir -p "$work/toolchain/bin"
    cp "$sysroot"/bin/{cargo,rustc} "$work/toolchain/bin"
    cp -R "$sysroot/lib" "$work/toolchain"
    derive "$1" debian "$work/toolchain" <<EOF
$(packages ca-certificates g++ make cmake nasm)
COPY bin /usr/local/bin
COPY lib /usr/local/lib
EOF
}

# The crates go in the image, so that the build needs none of this machine's Cargo settings.
build_rust() {
    local toolchain wanted label='{{index .Config.Labels "made-from"}}'
    toolchain=toolchain:$(rustc --version | cut -d ' ' -f 2)
    wanted="$toolchain $(grep '^checksum' Cargo.lock | cksum)"
    if [[ $(docker image inspect --format "$label" $base/rust 2>/dev/null) == "$wanted" ]]; then return; fi
    exists "$base/$toolchain" || build_toolchain "$toolchain"
    mkdir -p "$work/rust/cargo"
    cargo vendor --locked --quiet "$work/rust/cargo/vendor" >/dev/null
    cat >"$work/rust/cargo/config.toml" <<EOF
source.crates-io.replace-with = "vendored"
source.vendored.directory = "/usr/local/cargo/vendor"
EOF
    derive rust "$toolchain" "$work/rust" <<EOF
COPY cargo /usr/local/cargo
ENV CARGO_HOME=/usr/local/cargo
LABEL made-from="$wanted"
EOF
}

# provide VARIABLE STAND-IN
provide() {
    local public
    public=${!1:-$(sed -nE "s/.*\{$1:-(.*)\}/\1/p" docker-compose.yml)}
    # A stand-in that is already there shows that an earlier pull failed.
    if [[ ${BASE_IMAGES:-} != local ]] && ! exists "$base/$2"; then
        if exists "$public" || timeout 600 docker pull --quiet "$public" >&2; then return; fi
        say "cannot pull $public"
    fi
    build_debian
    "build_$2"
    echo "$1=$base/$2"
}

provide RUNTIME_IMAGE debian
provide REDIS_IMAGE redis
provide PROMETHEUS_IMAGE prometheus
provide RUST_IMAGE rust
