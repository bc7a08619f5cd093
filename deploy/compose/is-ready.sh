#!/bin/bash
# The image's health check: succeeds if /readyz on the given port says 200. The image has no curl.
set -euo pipefail

exec 3<>"/dev/tcp/127.0.0.1/${1:?usage: is-ready PORT}"
printf 'GET /readyz HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n' >&3
reply=$(timeout 2 cat <&3)
# The body gives the reason, which `docker inspect` then shows.
echo "${reply#*$'\r\n\r\n'}"
[[ $reply == "HTTP/1.1 200 "* ]]
