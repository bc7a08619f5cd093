"""A Thumbring cluster of real processes: Redis, nodes and one proxy."""

import json
import secrets
import subprocess
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .client import call, is_listening
from .process import Cores, Process
from .run import VoidRunError, wait_until
from .sandbox import Sandbox

CLUSTER = "bench"
COPIES = 2
# Generous, because a slow start or ring change is a figure to report, not an error.
SETTLE_SECONDS = 900
# A new proxy takes its predecessor for a live peer at first. It revalidates whatever it has cached
# until it has given that peer up.
PREDECESSOR_SECONDS = 4

Settings = Mapping[str, object]


@dataclass(frozen=True)
class ProxySettings:
    cache_bytes: int = 0
    wait_for: str = "all"
    render: Settings | None = None
    access_log: bool = False
    # More top-level entries for proxy.yaml.
    other: Settings | None = None


class Cluster:
    def __init__(self, sandbox: Sandbox, binary: Path, folder: str, members: Sequence[str]) -> None:
        self.name = "Thumbring"
        self.port = sandbox.free_port()
        self._token = secrets.token_hex(16)
        self.upload_headers: Mapping[str, str] = {"Authorization": f"Bearer {self._token}"}
        self.copies: int | None = COPIES
        self.processes: dict[str, Process] = {}
        self.members = list(members)
        self._sandbox = sandbox
        self._binary = binary
        self.folder = sandbox.folder(folder)
        self._secret = secrets.token_hex(16)
        self._admin_token = secrets.token_hex(16)
        self.admin_headers = {"Authorization": f"Bearer {self._admin_token}"}
        self.admin_port = sandbox.free_port()
        self.redis_port = sandbox.free_port()
        self.node_ports = {node: sandbox.free_port() for node in members}
        self._cores: Cores = ()
        self._proxy = ProxySettings()

    def start(self, cores: Cores, settings: Settings | None = None) -> None:
        """Starts everything. `settings` are top-level entries for the nodes' nodes.yaml."""
        self._cores = cores
        self._start_redis()
        for node in self.members:
            self.start_node(node, settings)
        self._start_proxy()
        self.wait_until_up()

    def stop(self) -> None:
        while self.processes:
            self.processes.popitem()[1].stop()

    def set_proxy(self, settings: ProxySettings) -> None:
        """Restarts a running proxy that must change or has a cache, so a cache starts empty."""
        unchanged = settings == self._proxy and not settings.cache_bytes
        self._proxy = settings
        self.copies = COPIES if settings.wait_for == "all" else None
        if "proxy" in self.processes and not unchanged:
            self.processes.pop("proxy").stop()
            self._start_proxy()
            self.wait_until_up()
            if settings.cache_bytes:
                time.sleep(PREDECESSOR_SECONDS)

    def kill_node(self, node: str) -> None:
        self.processes.pop(f"node {node}").kill()
        self.wait_for_state("down", [node])

    def wait_for_empty_inboxes(self) -> None:
        def empty() -> bool:
            inboxes = (f"{CLUSTER}:inbox:{node}" for node in self.members)
            return not any(int(self.redis("XLEN", inbox)) for inbox in inboxes)

        wait_until("the inboxes to empty", empty, SETTLE_SECONDS)

    def node(self, node: str) -> Process:
        return self.processes[f"node {node}"]

    def start_node(self, node: str, settings: Settings | None = None) -> None:
        """Starts a member, or a spare that a later ring may name."""
        if node not in self.node_ports:
            self.node_ports[node] = self._sandbox.free_port()
        nodes = {**self._nodes_yaml(list(self.node_ports)), **(settings or {})}
        config = self._write(f"nodes-{node}.yaml", nodes)
        self._spawn(f"node {node}", [str(self._binary), "node", "--config", config, "--id", node])
        self._wait_for_port(f"node {node}", self.node_ports[node])

    def retire_node(self, node: str) -> None:
        """Stops a spare, or a node that has left the ring."""
        self.processes.pop(f"node {node}").stop()
        del self.node_ports[node]

    def wait_until_ready(self, node: str) -> None:
        def ready() -> bool:
            self.node(node).check_alive()
            try:
                call(self.node_ports[node], "GET", "/readyz")
            except VoidRunError:
                return False
            return True

        wait_until(f"node {node} to be ready", ready, SETTLE_SECONDS, every=0.005)

    def command(self, *words: str) -> list[str]:
        """A command of the binary, aimed at this cluster."""
        return [str(self._binary), *words, "--config", str(self.folder / "proxy.yaml")]

    def copies_held(self, path: str) -> int:
        owners = self._admin("GET", f"/locate{path}")["owners"]
        return sum(owner["holds"] == "file" for owner in owners)

    def copies_pulled(self) -> int:
        return sum(copies_pulled(self.metrics(node)) for node in self.node_ports)

    def change_ring(self, members: Sequence[str]) -> None:
        self._admin("PUT", "/ring", self._nodes_yaml(members))
        self.members = list(members)

    def set_pace(self, files_per_second: int) -> None:
        self._admin("PUT", "/ring/pace", {"files_per_second": files_per_second})

    def ring(self) -> Any:
        """The `ring` part of the status."""
        return self._admin("GET", "/status")["ring"]

    def phase(self) -> str:
        return str(self._admin("GET", "/ring")["phase"])

    def wait_for_state(self, state: str, nodes: Sequence[str]) -> None:
        def reached() -> bool:
            self._check_alive(nodes if state == "up" else [])
            states = {node["id"]: node["state"] for node in self._admin("GET", "/status")["nodes"]}
            return all(states[node] == state for node in nodes)

        wait_until(f"{', '.join(nodes)} to be {state}", reached, SETTLE_SECONDS)

    def wait_until_up(self) -> None:
        self.wait_for_state("up", self.members)

    def wait_for_phase(self, *phases: str) -> None:
        def reached() -> bool:
            self._check_alive(self.members)
            return self.phase() in phases

        wait_until(f"the ring to be {phases[0]}", reached, SETTLE_SECONDS)

    def metrics(self, node: str) -> dict[str, float]:
        """A node's metrics, by name with labels."""
        return _metrics(self.node_ports[node], {})

    def reads(self) -> tuple[float, float]:
        """How many reads the proxy has answered so far, and how many the nodes have."""
        proxy = _metrics(self.admin_port, self.admin_headers).items()
        asked = sum(n for name, n in proxy if name.startswith("thumbring_proxy_reads_total"))
        return asked, sum(self.metrics(it)["thumbring_node_reads_total"] for it in self.members)

    def redis(self, *command: str) -> str:
        client = ["redis-cli", "-e", "-h", "127.0.0.1", "-p", str(self.redis_port)]
        return subprocess.check_output([*client, *command], text=True, timeout=30)

    def _start_redis(self) -> None:
        command = ["redis-server", "--bind", "127.0.0.1", "--port", str(self.redis_port)]
        command += ["--dir", str(self.folder), "--appendonly", "yes", "--save", ""]
        self._spawn("redis", command)
        self._wait_for_port("redis", self.redis_port)

    def _start_proxy(self) -> None:
        proxy = {
            "listen": f"127.0.0.1:{self.port}",
            "nodes": self._write("nodes.yaml", self._nodes_yaml(self.members)),
            "state": "proxy",
            "admin": {"listen": f"127.0.0.1:{self.admin_port}", "token": self._admin_token},
            "uploads": {
                "token": self._token,
                "max_size": "16GiB",
                "wait_for": self._proxy.wait_for,
            },
            "cache": {"memory": self._proxy.cache_bytes},
            "access_log": "access.log" if self._proxy.access_log else "off",
            "render": self._proxy.render,
            **(self._proxy.other or {}),
        }
        config = self._write("proxy.yaml", proxy)
        self._spawn("proxy", [str(self._binary), "proxy", "--config", config])
        self._wait_for_port("proxy", self.port)
        wait_until("the proxy to have a ring", self._has_ring)

    def _has_ring(self) -> bool:
        try:
            self.ring()
        except VoidRunError:
            return False
        return True

    def _nodes_yaml(self, nodes: Sequence[str]) -> dict[str, object]:
        return {
            "cluster": CLUSTER,
            "redis": f"redis://127.0.0.1:{self.redis_port}",
            "secret": self._secret,
            "copies": COPIES,
            "nodes": [
                {"id": node, "address": f"127.0.0.1:{self.node_ports[node]}", "data": node}
                for node in nodes
            ],
        }

    def _write(self, name: str, config: Settings) -> str:
        # JSON is YAML, and the standard library can write it.
        path = self.folder / name
        path.write_text(json.dumps(config, indent=2))
        return str(path)

    def _spawn(self, name: str, command: Sequence[str]) -> None:
        self.processes[name] = self._sandbox.spawn(name, command, self._cores)

    def _wait_for_port(self, name: str, port: int) -> None:
        def listening() -> bool:
            self.processes[name].check_alive()
            return is_listening(port)

        wait_until(f"{name} to listen", listening, SETTLE_SECONDS, every=0.005)

    def put_template(self, name: str, template: object) -> None:
        self._admin("PUT", f"/templates/{name}", template)

    def _check_alive(self, nodes: Sequence[str]) -> None:
        for node in nodes:
            self.node(node).check_alive()

    def _admin(self, method: str, path: str, body: object = None) -> Any:
        content = None if body is None else json.dumps(body).encode()
        return json.loads(
            call(self.admin_port, method, path, content, self.admin_headers) or "null"
        )


def _metrics(port: int, headers: Mapping[str, str]) -> dict[str, float]:
    lines = call(port, "GET", "/metrics", headers=headers).decode().splitlines()
    samples = (line.rpartition(" ") for line in lines if line and not line.startswith("#"))
    return {name: float(value) for name, _, value in samples}


def copies_pulled(metrics: Mapping[str, float], cause: str | None = None) -> int:
    prefix = "thumbring_node_pulls_total" + (f'{{cause="{cause}"}}' if cause else "")
    return round(sum(value for name, value in metrics.items() if name.startswith(prefix)))
