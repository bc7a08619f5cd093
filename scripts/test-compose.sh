#!/usr/bin/env bash
# Takes docker-compose.yml through a cluster's life, as a project of its own on free loopback ports.
# With THUMBRING_BIN set, that binary is mounted into the containers and nothing is compiled.
set -euo pipefail
cd "$(dirname "${BASH_SOURCE[0]}")/.."
source scripts/checks.sh

binary=${THUMBRING_BIN:+$(realpath -e "$THUMBRING_BIN")}
# They would win over this run's own settings.
unset "${!THUMBRING_@}" "${!COMPOSE_@}" GRAFANA_PASSWORD PROMETHEUS_PUBLISH
docker info >/dev/null || fail "Docker's daemon does not answer"
if docker compose version >/dev/null 2>&1; then tool=(docker compose); else tool=(docker-compose); fi

work=$(mktemp -d)
project=thumbring-test-$$-$RANDOM
ours=(proxy node-a node-b node-c node-d)
batch_size=100

compose() {
    "${tool[@]}" --project-name "$project" --env-file "$work/env" \
        --file docker-compose.yml --file "$work/override.yml" "$@"
}
everything() { compose --profile grow --profile monitoring "$@"; }
quietly() { "$@" >"$work/said" 2>&1 || fail "$*: $(tail -n 40 "$work/said")"; }
thumbring() { compose exec -T proxy thumbring "$@"; }

containers() { docker ps --all --quiet --filter "label=com.docker.compose.project=$project" "$@"; }
container() { containers --filter "label=com.docker.compose.service=$1"; }
inspect() { docker inspect "$(container "$1")" | jq --raw-output ".[0] | $2"; }
address_of() { inspect "$1" '.NetworkSettings.Networks[].IPAddress'; }
url_of() { echo "http://$(docker port "$(container "$1")" "$2")"; }

clean_up() {
    local status=$?
    if [[ $status != 0 && $(containers) ]]; then everything logs --no-color --tail 30 >&2 || true; fi
    if [[ -e $work/started ]]; then everything down --volumes --rmi local >/dev/null 2>&1 || true; fi
    rm -rf "$work"
}
trap clean_up EXIT

write_override() {
    local service
    echo "services:"
    for service in "${ours[@]}" prometheus; do
        echo "  $service:"
        # The name of a stopped container is not looked up anywhere else.
        echo "    dns: [127.0.0.1]"
        if [[ $binary && $service != prometheus ]]; then
            echo "    build: { context: ., target: runtime }"
            echo "    volumes: ['$binary:/usr/local/bin/thumbring:ro']"
        fi
    done
}

are_healthy() {
    local service
    for service in "$@"; do [[ $(inspect "$service" .State.Health.Status) == healthy ]] || return 1; done
}

has_logged() { [[ $(docker logs "$(container "$1")" 2>&1) == *"$2"* ]]; }

admin() { http --oauth2-bearer "$(secret THUMBRING_ADMIN_TOKEN)" "$(url_of proxy 8081)/$1"; }
secret() { sed -n "s/^$1=//p" "$work/env"; }
nodes_are() { [[ $(admin status | jq --raw-output '[.nodes[].state] | join(" ")') == "$*" ]]; }

# upload BATCH COPIES: new random files. COPIES lists the values of Thumbring-Copies to be seen.
upload() {
    local n copies
    mkdir -p "$work/sent"
    for ((n = 1; n <= batch_size; n++)); do head -c $((n * 997)) /dev/urandom >"$work/sent/$1-$n"; done
    http --fail-early --oauth2-bearer "$(secret THUMBRING_UPLOAD_TOKEN)" --dump-header - \
        --upload-file "$work/sent/$1-[1-$batch_size]" "$(url_of proxy 8080)/" >"$work/replies"
    expect "files created" $batch_size "$(grep -c '^HTTP/1.1 201' "$work/replies")"
    copies=$(tr -d '\r' <"$work/replies" | sed -n 's/^thumbring-copies: //Ip' | sort -u | xargs)
    expect "copies of the $1 batch" "$2" "$copies"
}

read_everything() {
    rm -rf "$work/read"
    http --fail-early --create-dirs --output "$work/read/#1" \
        "$(url_of proxy 8080)/{$(find "$work/sent" -type f -printf '%f\n' | paste -sd ,)}"
    diff --recursive --brief "$work/sent" "$work/read" || fail "files came back changed"
}

# Docker kills a process that ignores SIGTERM, as pid 1 does by default, and reports 137.
stop() {
    quietly compose stop "$1"
    expect "the exit status of $1" 0 "$(inspect "$1" .State.ExitCode)"
}

prometheus_scrapes() {
    local up='[.data.activeTargets[] | select(.health == "up") | .labels.instance] | sort | join(" ")'
    [[ $(http "$(url_of prometheus 9090)/api/v1/targets" | jq --raw-output "$up") == "$*" ]]
}

step "without secrets, Compose names the remedy"
write_override >"$work/override.yml"
touch "$work/env"
if compose config >"$work/said" 2>&1; then fail "it went ahead"; fi
grep -q scripts/compose-secrets.sh "$work/said" || fail "it said: $(cat "$work/said")"

step "by default, every published port is on loopback"
quietly scripts/compose-secrets.sh "$work/env"
# The first Compose prints a port on one line, and the second as a mapping.
everything config >"$work/config"
expect "ports" 5 "$(grep -cE '^ +(published:|- [0-9.:]+/tcp)' "$work/config")"
expect "ports on loopback" 5 "$(grep -cE '^ +(host_ip: 127.0.0.1$|- 127.0.0.1:[0-9]+:)' "$work/config")"

step "building the images"
scripts/base-images.sh >>"$work/env"
cat >>"$work/env" <<EOF
THUMBRING_PUBLISH=127.0.0.1:0
THUMBRING_ADMIN_PUBLISH=127.0.0.1:0
THUMBRING_S3_PUBLISH=127.0.0.1:0
PROMETHEUS_PUBLISH=127.0.0.1:0
THUMBRING_CACHE_MEMORY=0
EOF
# A stand-in must also win over an image that the environment names.
for name in RUNTIME_IMAGE RUST_IMAGE REDIS_IMAGE PROMETHEUS_IMAGE; do
    if [[ $(secret $name) ]]; then unset $name; fi
done
touch "$work/started"
quietly everything build "${ours[@]}"

step "three nodes take uploads, with the token only"
quietly compose up -d
wait_until are_healthy redis proxy node-a node-b node-c
wait_until nodes_are up up up
expect "containers" 5 "$(containers | wc -l)"
expect "an upload with no token" 401 \
    "$(http --no-fail --output /dev/null --write-out '%{http_code}' -T LICENSE "$(url_of proxy 8080)/")"
upload first 2
read_everything

step "with node b stopped, reads and writes carry on"
old_address=$(address_of node-b)
stop node-b
read_everything
upload second "1 2"

step "node b comes back at a new address, the spare having taken its old one"
quietly compose rm --force node-b
quietly everything up -d node-d
quietly compose up -d node-b
new_address=$(address_of node-b)
[[ $new_address && $new_address != "$old_address" ]] || fail "node b is at '$new_address' again"
echo "$old_address, now $new_address" >&2
wait_until nodes_are up up up
upload third 2

step "it has caught up: with node a stopped, it serves their files alone"
stop node-a
read_everything
quietly compose start node-a
wait_until nodes_are up up up

step "node c refuses an empty volume, and refills it when told to"
stop node-c
quietly compose rm --force node-c
quietly docker volume rm "${project}_node-c"
quietly compose up -d node-c
wait_until has_logged node-c "start once with --replace-disk"
THUMBRING_NODE_FLAGS=--replace-disk quietly compose up -d node-c
wait_until nodes_are up up up
quietly compose up -d node-c
wait_until are_healthy node-c
wait_until nodes_are up up up

step "the ring grows to four nodes"
quietly thumbring ring apply nodes-4.yaml --wait
wait_until nodes_are up up up up
upload fourth 2
read_everything
quietly thumbring verify
expect "copies stored" $((4 * batch_size * 2)) "$(admin status | jq '[.nodes[].files] | add')"
expect "node d holds files" true "$(admin status | jq '.nodes[3] | .id == "d" and .files > 0')"

step "a one-off container exports every file"
mkdir "$work/exported"
quietly compose run --rm -T --user "$(id -u)" -v "$work/exported:/photos" proxy export /photos
diff --recursive --brief --exclude .thumbring "$work/sent" "$work/exported" || fail "the export differs"

step "an object that is stored through S3 is served at its plain URL"
s3() {
    http --aws-sigv4 aws:amz:us-east-1:s3 --user "app:$(secret THUMBRING_S3_SECRET)" \
        --header 'x-amz-content-sha256: UNSIGNED-PAYLOAD' "$@"
}
s3 --request PUT "$(url_of proxy 8333)/bucket"
s3 --header 'x-amz-acl: public-read' --upload-file LICENSE "$(url_of proxy 8333)/bucket/LICENSE"
http "$(url_of proxy 8080)/bucket/LICENSE" | cmp - LICENSE || fail "the object came back changed"

step "Prometheus scrapes every process, and has the alerts"
quietly everything up -d prometheus
wait_until are_healthy redis prometheus "${ours[@]}"
wait_until prometheus_scrapes node-{a,b,c,d}:7001 proxy:8081
expect "alert rules" "$(grep -c -- '- alert:' deploy/alerts.yml)" \
    "$(http "$(url_of prometheus 9090)/api/v1/rules?type=alert" | jq '[.data.groups[].rules[]] | length')"

step "nothing runs as root, no image holds a secret, and only the listed ports are published"
for service in redis prometheus "${ours[@]}"; do
    user=$(docker exec "$(container "$service")" stat -c %u /proc/1)
    [[ $user != 0 ]] || fail "$service runs as root"
    case $service in
        proxy) wanted="127.0.0.1 8080/tcp 127.0.0.1 8081/tcp 127.0.0.1 8333/tcp" ;;
        prometheus) wanted="127.0.0.1 9090/tcp" ;;
        *) wanted="" ;;
    esac
    published='.NetworkSettings.Ports | to_entries[] | "\(.value[]?.HostIp) \(.key)"'
    expect "the ports of $service" "$wanted" "$(inspect "$service" "$published" | xargs)"
done
grep -E '^\w+(SECRET|TOKEN|PASSWORD)=' "$work/env" | cut -d = -f 2 >"$work/secrets"
docker save --output "$work/image.tar" "$(inspect proxy .Image)"
if grep -qFf "$work/secrets" "$work/image.tar"; then fail "the image holds a secret"; fi
expect "Redis's append-only file" "appendonly yes" \
    "$(compose exec -T redis redis-cli config get appendonly | xargs)"

step "the volumes outlive the containers"
stop proxy
quietly everything down
quietly compose --profile grow up -d
wait_until are_healthy redis "${ours[@]}"
wait_until nodes_are up up up up
read_everything

step "passed"
