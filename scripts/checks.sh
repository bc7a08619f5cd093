# shellcheck shell=bash
# What the test scripts share.

step() { echo "[${SECONDS}s] $*" >&2; }

fail() {
    echo "FAILED: $*" >&2
    exit 1
}

# expect WHAT WANTED GOT
expect() {
    [[ $3 == "$2" ]] || fail "$1: wanted '$2', got '$3'"
}

# wait_until COMMAND...
wait_until() {
    local deadline=$((SECONDS + 120))
    until "$@"; do
        ((SECONDS < deadline)) || fail "still not so after two minutes: $*"
        sleep 0.5
    done
}

# Only servers on this machine are asked, so a configured HTTP proxy must stay out of it.
http() { curl --silent --show-error --fail --noproxy '*' --max-time 30 "$@"; }
