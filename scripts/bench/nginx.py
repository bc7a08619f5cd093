"""The stack that Thumbring replaces: NGINX in front of an NGINX that serves and stores files."""

import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from string import Template

from .client import is_listening
from .process import Cores, Process
from .run import VoidRunError, wait_until
from .sandbox import Sandbox

COMMON = Template("""
daemon off;
$user
worker_processes $workers;
pid $role.pid;
error_log stderr warn;
events { worker_connections 1000; }
http {
    access_log off;
    default_type image/jpeg;
    sendfile on;
    tcp_nopush on;
    keepalive_requests 1000000000;
    keepalive_timeout 1h;
    client_max_body_size 0;
    client_body_buffer_size 64k;
    # The built-in paths are outside the sandbox.
    client_body_temp_path $role-body;
    proxy_temp_path $role-proxy;
    fastcgi_temp_path $role-unused;
    scgi_temp_path $role-unused;
    uwsgi_temp_path $role-unused;
    $server
}
""")

# There is no open_file_cache: it would go on serving a file after it was replaced or deleted.
BACK = Template("""
    server {
        listen 127.0.0.1:$back reuseport;
        root files;
        dav_methods PUT DELETE;
        create_full_put_path on;
    }
""")

# The buffers hold a whole small file, so it crosses in one read and one write, off the disk.
FRONT = Template("""
    upstream back {
        server 127.0.0.1:$back;
        keepalive 256;
        keepalive_requests 1000000000;
    }
    server {
        listen 127.0.0.1:$front reuseport;
        location / {
            proxy_pass http://back;
            proxy_http_version 1.1;
            proxy_set_header Connection "";
            proxy_buffer_size 32k;
            proxy_buffers 8 32k;
            proxy_max_temp_file_size 0;
        }
    }
""")


class Nginx:
    def __init__(self, sandbox: Sandbox) -> None:
        self.name = "NGINX → NGINX"
        self.port = sandbox.free_port()
        self.upload_headers: Mapping[str, str] = {}
        self.copies: int | None = None
        self.processes: dict[str, Process] = {}
        self._sandbox = sandbox
        self._folder = sandbox.folder("nginx")
        self._ports = {"front": self.port, "back": sandbox.free_port()}

    def start(self, cores: Cores) -> None:
        self._start_one("back", BACK, cores)
        self._start_one("front", FRONT, cores)

    def stop(self) -> None:
        while self.processes:
            self.processes.popitem()[1].stop()

    def _start_one(self, role: str, server: Template, cores: Cores) -> None:
        config = self._folder / f"{role}.conf"
        config.write_text(
            COMMON.substitute(
                # Under root the workers would become `nobody`, who cannot enter the sandbox.
                user="user root;" if os.geteuid() == 0 else "",
                workers=len(cores),
                role=role,
                server=server.substitute(self._ports),
            )
        )
        name = f"nginx {role}"
        command = [str(program()), "-p", str(self._folder), "-c", str(config)]
        # A killed master would leave its workers running.
        self.processes[name] = self._sandbox.spawn(name, command, cores, orphan_signal="TERM")
        wait_until(f"{name} to listen", lambda: is_listening(self._ports[role]))


def program() -> Path:
    # Debian keeps it out of an ordinary user's PATH.
    found = shutil.which("nginx") or shutil.which("nginx", path="/usr/sbin")
    if not found:
        raise VoidRunError("nginx is missing: run scripts/setup.sh bench")
    return Path(found)
