#!/usr/bin/env bash
# Installs whatever is missing for each purpose named. `needs_of` lists them.
# Written for bash 3.2, which is what macOS ships.
set -euo pipefail

scripts=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
venv=$(dirname "$scripts")/target/lint-venv
clients=$(dirname "$scripts")/target/s3-clients
# Debian keeps nginx and mkfs out of an ordinary user's PATH.
PATH=$PATH:/usr/sbin:/sbin

say() { echo "setup: $*" >&2; }
die() { say "$*"; exit 1; }
have() { command -v "$1" >/dev/null; }

needs_of() {
    local build="cc c++ make cmake nasm"
    case $1 in
        run) echo "$build redis-server" ;;
        test)
            echo "$build redis-server strace libfaketime openssl curl nginx util-linux" \
                "prometheus promtool chromium chromedriver avifdec python3 python3-venv rclone"
            ;;
        s3-clients) echo "$build redis-server openssl curl python3 python3-venv rclone" ;;
        power-cut) echo "$build redis-server util-linux mount e2fsprogs xfsprogs" ;;
        fuzz) echo "cc c++" ;;
        lint) echo "$build shellcheck python3 python3-venv" ;;
        bench)
            echo "$build redis-server nginx varnishd wrk python3 util-linux" \
                "libvips image-filter mate-backgrounds imagemagick dejavu"
            ;;
        s3-peers) echo "python3" ;;
        install) echo "$build redis-server git curl systemd-analyze" ;;
        upgrade) echo "$build redis-server git" ;;
        compose) echo "docker docker-compose curl jq" ;;
        images) echo "debootstrap" ;;
        *) return 1 ;;
    esac
}

is_present() {
    case $1 in
        docker-compose) docker compose version >/dev/null 2>&1 || have docker-compose ;;
        libfaketime) have_libfaketime ;;
        libvips) PATH=$PATH:/sbin ldconfig -p | grep libvips.so.42 >/dev/null ;;
        image-filter) compgen -G '/usr/lib*/nginx/modules/ngx_http_image_filter_module.so' >/dev/null ;;
        mate-backgrounds) [[ -d /usr/share/backgrounds/mate/nature ]] ;;
        imagemagick) PATH=$PATH:/sbin ldconfig -p | grep 'libMagickWand-[67].Q16' >/dev/null ;;
        dejavu) compgen -G '/usr/share/fonts/*/*/DejaVuSans.ttf' >/dev/null ;;
        nginx) [[ $(nginx -V 2>&1) == *http_dav_module* ]] ;;
        python3) python3 -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ;;
        python3-venv) python3 -c 'import ensurepip, venv' 2>/dev/null ;;
        util-linux) have taskset && have setpriv && have prlimit && have unshare ;;
        e2fsprogs) have mkfs.ext4 && have e2fsck ;;
        xfsprogs) have mkfs.xfs && have xfs_io ;;
        *) have "$1" ;;
    esac
}

have_libfaketime() {
    local folder
    for folder in /usr/lib/*/faketime /usr/lib*/faketime /usr/local/lib/faketime \
        "${HOMEBREW_PREFIX:-/opt/homebrew}/lib/faketime"; do
        if compgen -G "$folder/libfaketime*" >/dev/null; then return 0; fi
    done
    return 1
}

package_for() {
    case $manager:$1 in
        apt-get:cc | dnf:cc | brew:cc | brew:c++) echo gcc ;;
        apt-get:c++) echo g++ ;;
        dnf:c++) echo gcc-c++ ;;
        # By path, because newer Fedoras provide it through Valkey's compatibility package.
        dnf:redis-server) echo /usr/bin/redis-server ;;
        dnf:mount) echo util-linux ;;
        dnf:shellcheck) echo ShellCheck ;;
        dnf:python3-venv | brew:python3-venv) echo python3 ;;
        brew:redis-server) echo redis ;;
        apt-get:chromedriver) echo chromium-driver ;;
        apt-get:avifdec) echo libavif-bin ;;
        dnf:avifdec) echo libavif-tools ;;
        apt-get:libvips) echo libvips-tools ;;
        dnf:libvips) echo vips ;;
        apt-get:image-filter) echo libnginx-mod-http-image-filter ;;
        dnf:image-filter) echo nginx-mod-http-image-filter ;;
        apt-get:dejavu) echo fonts-dejavu-core ;;
        dnf:imagemagick) echo ImageMagick ;;
        apt-get:docker) echo docker.io ;;
        dnf:docker) echo moby-engine ;;
        dnf:prometheus | dnf:promtool) echo "/usr/bin/$1" ;;
        *:promtool) echo prometheus ;;
        *:systemd-analyze) echo systemd ;;
        *:varnishd) echo varnish ;;
        *) echo "$1" ;;
    esac
}

missing_of() {
    local need
    for need in "$@"; do
        is_present "$need" || echo "$need"
    done | sort -u | xargs
}

announce_and_run() {
    say "running: $*"
    "$@" </dev/null >&2
}

as_root() {
    if [[ $(id -u) == 0 ]]; then
        announce_and_run "$@"
    elif have sudo; then
        # sudo asks for a password on the terminal, not on stdin, and fails if there is none.
        announce_and_run sudo "$@"
    else
        die "not root, and there is no sudo. Run this as root: $*"
    fi
}

install_packages() {
    local need packages=()
    for manager in apt-get dnf brew ""; do
        if have "$manager"; then break; fi
    done
    [[ $manager ]] || die "found none of apt-get, dnf and brew. Install these yourself: $*"
    for need in "$@"; do packages+=("$(package_for "$need")"); done

    case $manager in
        apt-get)
            as_root apt-get update
            as_root env DEBIAN_FRONTEND=noninteractive \
                apt-get install --yes --no-install-recommends "${packages[@]}"
            if [[ $* == *nginx* || $* == *varnish* || $* == *redis-server* || $* == *prom* ]]; then
                say "apt may have started nginx, varnish, redis-server or prometheus as a system service." \
                    "Thumbring starts its own, so the service can be disabled."
            fi
            ;;
        dnf) as_root dnf install --assumeyes "${packages[@]}" ;;
        brew) announce_and_run brew install "${packages[@]}" ;;
    esac
}

install_linters() {
    if ! { cargo fmt --version && cargo clippy --version; } >/dev/null 2>&1; then
        have rustup || die "rustfmt or clippy is missing. Install them the way Rust was installed."
        announce_and_run rustup component add rustfmt clippy
    fi
    install_from_pypi "$venv" "$scripts/lint-requirements.txt"
}

# install_from_pypi FOLDER PINS
# The copy is made last, so an interrupted install or a changed pin starts again.
install_from_pypi() {
    cmp -s "$2" "$1/pins.txt" && return
    announce_and_run python3 -m venv --clear "$1"
    announce_and_run "$1/bin/pip" install --quiet --disable-pip-version-check -r "$2"
    cp "$2" "$1/pins.txt"
}

# install_from_conda_forge FOLDER PINS
install_from_conda_forge() {
    cmp -s "$2" "$1/pins.txt" && return
    have micromamba || die "micromamba is missing. Install it, to get $(xargs <"$2") from conda-forge."
    rm -rf "$1"
    announce_and_run micromamba create --quiet --yes --prefix "$1" --channel conda-forge --file "$2"
    cp "$2" "$1/pins.txt"
}

usage() {
    echo "usage: scripts/setup.sh run|test|s3-clients|power-cut|fuzz|lint|bench|s3-peers|install|upgrade|compose|images ..." >&2
    exit 2
}

main() {
    local purpose list needs missing
    [[ $# -gt 0 ]] || usage
    for purpose in "$@"; do
        list="${list:-} $(needs_of "$purpose")" || usage
        if [[ $purpose =~ ^(test|s3-.*|power-cut|bench|install|upgrade|images)$ && $(uname) != Linux ]]; then
            die "'$purpose' uses tools that only Linux has."
        fi
        # Compose builds inside a container.
        [[ $purpose == compose ]] || have cargo ||
            die "cargo is missing. Install Rust from https://rustup.rs and open a new shell."
    done

    read -ra needs <<<"$list"
    list=$(missing_of "${needs[@]}")
    if [[ $list ]]; then
        say "missing: $list"
        read -ra missing <<<"$list"
        install_packages "${missing[@]}"
        hash -r
        list=$(missing_of "${missing[@]}")
        [[ -z $list ]] || die "still missing: $list." \
            "An older copy may come first in PATH (Python must be 3.11 or later, nginx needs WebDAV)."
    fi
    if [[ " $* " == *" lint "* ]]; then install_linters; fi
    if [[ " $* " == *" test "* || " $* " == *" s3-clients "* ]]; then
        install_from_pypi "$clients/boto3" "$scripts/s3_clients/boto3.txt"
    fi
    if [[ " $* " == *" s3-clients "* ]]; then
        install_from_pypi "$clients/django" "$scripts/s3_clients/django.txt"
        install_from_conda_forge "$clients/conda" "$scripts/s3_clients/conda-forge.txt"
    fi
    if [[ " $* " == *" s3-peers "* ]]; then
        install_from_conda_forge "$(dirname "$scripts")/target/s3-peers" "$scripts/bench/s3/peers.txt"
    fi
}

main "$@"
