#!/usr/bin/env bash
# Adds a random value to .env, or to the file named, for each secret of docker-compose.yml that it
# lacks. Values that are there stay.
set -euo pipefail

file=${1:-$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)/.env}
touch "$file"
chmod 600 "$file"
# A last line with no line feed would swallow the first new one.
if [[ $(tail -c 1 "$file") ]]; then echo >>"$file"; fi

for name in THUMBRING_SECRET THUMBRING_ADMIN_TOKEN THUMBRING_UPLOAD_TOKEN \
    THUMBRING_S3_SECRET THUMBRING_REDIS_PASSWORD GRAFANA_PASSWORD; do
    if ! grep -q "^$name=." "$file"; then
        value=$(od -An -N24 -tx1 /dev/urandom | tr -d ' \n')
        echo "$name=$value" >>"$file"
    fi
done
echo "The secrets are in $file. Next: docker compose up -d" >&2
