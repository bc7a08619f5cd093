"""NGINX as a proxy, or as a cache, in front of an NGINX that serves and stores files."""

import os
import resource
from collections.abc import Mapping, Sequence
from pathlib import Path
from string import Template

from .client import is_listening
from .process import Cores, Process, program
from .run import VoidRunError, wait_until
from .sandbox import Sandbox

COMMON = Template("""
$modules
daemon off;
$user
worker_processes $workers;
pid $role.pid;
error_log stderr warn;
events { worker_connections $connections; }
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
        listen 127.0.0.1:$back reuseport backlog=8192;
        root files;
        dav_methods PUT DELETE;
        create_full_put_path on;
    }
""")

# The buffers hold a whole small file, so it crosses in one read and one write, off the disk.
FRONT = Template("""
    upstream back {
        server 127.0.0.1:$back;
        keepalive $clients;
        keepalive_requests 1000000000;
    }
    server {
        listen 127.0.0.1:$front reuseport backlog=8192;
        location / {
            proxy_pass http://back;
            proxy_http_version 1.1;
            proxy_set_header Connection "";
            proxy_buffer_size 32k;
            proxy_buffers 8 32k;
            proxy_max_temp_file_size 0;
            $more
        }
    }
""")


# Here open_file_cache is safe, because NGINX knows when it has replaced one of its cache files.
CACHE_ZONE = "proxy_cache_path cache levels=1:2 keys_zone=files:64m inactive=1d use_temp_path=off;"
CACHING = Template("""
            proxy_cache files;
            proxy_cache_valid 200 1d;
            proxy_cache_lock on;
            open_file_cache max=$open_files inactive=1h;
""")
SPARE_CONNECTIONS = 256
# One line for each request, as Thumbring writes, and buffered as Thumbring's are.
LOGGING = "access_log access.log combined buffer=256k flush=100ms;"

FILTER_MODULE = "lib*/nginx/modules/ngx_http_image_filter_module.so"
FILTER = Template("""
    server {
        listen 127.0.0.1:$port reuseport;
        root .;
        location / {
            image_filter resize $$arg_w $$arg_h;
            image_filter_jpeg_quality $quality;
            image_filter_buffer 64m;
        }
    }
""")


class _Servers:
    def __init__(self, sandbox: Sandbox, name: str, folder: str, clients: int) -> None:
        self.name = name
        self.port = sandbox.free_port()
        self.folder = sandbox.folder(folder)
        self.upload_headers: Mapping[str, str] = {}
        self.copies: int | None = None
        self.processes: dict[str, Process] = {}
        self._sandbox = sandbox
        self._clients = clients
        # A client takes one connection, and its request upstream another. NGINX starts closing
        # idle ones well before it runs out.
        self._connections = 5 * clients // 2 + SPARE_CONNECTIONS

    def stop(self) -> None:
        while self.processes:
            self.processes.popitem()[1].stop()

    def _front(self, back: int, more: str) -> str:
        return FRONT.substitute(front=self.port, back=back, clients=self._clients, more=more)

    def _start_one(
        self, role: str, port: int, server: str, cores: Cores, modules: str = ""
    ) -> None:
        config = self.folder / f"{role}.conf"
        config.write_text(
            COMMON.substitute(
                # Under root the workers would become `nobody`, who cannot enter the sandbox.
                user="user root;" if os.geteuid() == 0 else "",
                workers=len(cores),
                connections=self._connections,
                modules=modules,
                role=role,
                server=server,
            )
        )
        name = f"nginx {role}"
        command = [program("nginx"), "-p", str(self.folder), "-c", str(config)]
        # A killed master would leave its workers running.
        self.processes[name] = self._sandbox.spawn(name, command, cores, orphan_signal="TERM")
        wait_until(f"{name} to listen", lambda: is_listening(port))


class Nginx(_Servers):
    """The stack that Thumbring replaces."""

    def __init__(self, sandbox: Sandbox, clients: int) -> None:
        super().__init__(sandbox, "NGINX → NGINX", "nginx", clients)
        self.back_port = sandbox.free_port()
        self._cores: Cores = ()
        self._is_logging = False

    @property
    def back(self) -> Process:
        return self.processes["nginx back"]

    def start(self, cores: Cores) -> None:
        self._cores = cores
        self._start_one("back", self.back_port, BACK.substitute(back=self.back_port), cores)
        self._start_front()

    def set_access_log(self, is_on: bool) -> None:
        was_on, self._is_logging = self._is_logging, is_on
        if self.processes and is_on != was_on:
            self.processes.pop("nginx front").stop()
            self._start_front()

    def _start_front(self) -> None:
        server = self._front(self.back_port, LOGGING if self._is_logging else "")
        self._start_one("front", self.port, server, self._cores)


class NginxCache(_Servers):
    def __init__(self, sandbox: Sandbox, origin_port: int, clients: int) -> None:
        super().__init__(sandbox, "NGINX proxy_cache", "nginx-cache", clients)
        self._origin_port = origin_port

    def start(self, cores: Cores) -> None:
        descriptors, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
        caching = CACHING.substitute(open_files=descriptors - self._connections)
        server = CACHE_ZONE + self._front(self._origin_port, caching)
        self._start_one("cache", self.port, server, cores)


class NginxFilter(_Servers):
    """One NGINX that resizes photos from its own disk, and keeps no result."""

    def __init__(self, sandbox: Sandbox, photos: Sequence[bytes], quality: int) -> None:
        super().__init__(sandbox, "NGINX image_filter", "nginx-filter", clients=64)
        self._quality = quality
        (self.folder / "photos").mkdir()
        for number, photo in enumerate(photos):
            (self.folder / f"photos/{number}.jpg").write_bytes(photo)

    def start(self, cores: Cores) -> None:
        server = FILTER.substitute(port=self.port, quality=self._quality)
        module = next(Path("/usr").glob(FILTER_MODULE), None)
        if not module:
            raise VoidRunError("NGINX has no image_filter module: run `scripts/setup.sh bench`")
        self._start_one("filter", self.port, server, cores, f"load_module {module};")
