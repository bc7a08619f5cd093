"""SeaweedFS, MinIO and Garage, each with three storage processes and able to lose one of them."""

import json
import os
import secrets
import subprocess
from collections.abc import Mapping
from functools import cache

from ..client import is_listening
from ..options import TARGET
from ..process import Cores, Process, program
from ..run import VoidRunError, wait_until
from ..sandbox import Sandbox
from ..seaweed import START_SECONDS, Seaweed
from .signing import ACCESS_KEY, REGION, SECRET_KEY

NODES = ("a", "b", "c")


@cache
def find_programs() -> None:
    os.environ["PATH"] += f"{os.pathsep}{TARGET / 's3-peers/bin'}"
    for name in ("weed", "minio", "garage"):
        try:
            program(name)
        except VoidRunError:
            raise VoidRunError(f"{name} is missing: run scripts/setup.sh s3-peers") from None


class SeaweedS3(Seaweed):
    """The S3 gateway runs inside the filer, which saves it a hop between processes."""

    def __init__(self, sandbox: Sandbox) -> None:
        super().__init__(sandbox)
        # The gateway looks for the filer's gRPC port here. In the namespace, nothing else has it.
        self._ports["filer"] = self.port, self.port + 10_000
        self._s3_ports = sandbox.free_port(), sandbox.free_port()

    def start(self, cores: Cores) -> None:
        self.port = self._ports["filer"][0]
        super().start(cores)
        self.port = self._s3_ports[0]
        wait_until("SeaweedFS to serve S3", lambda: is_listening(self.port), START_SECONDS)

    def _start_one(self, part: str, folder_flag: str, flags: list[str], cores: Cores) -> None:
        if part == "filer":
            credentials = [{"accessKey": ACCESS_KEY, "secretKey": SECRET_KEY}]
            identity = {"name": "bench", "credentials": credentials, "actions": ["Admin"]}
            config = self.folder / "s3.json"
            config.write_text(json.dumps({"identities": [identity]}))
            flags = [*flags, "-s3", f"-s3.config={config}", "-s3.ip.bind=127.0.0.1"]
            flags += [f"-s3.port={self._s3_ports[0]}", f"-s3.port.grpc={self._s3_ports[1]}"]
            flags += ["-s3.port.iceberg=0"]
        super()._start_one(part, folder_flag, flags, cores)


class _ThreeNodes:
    """Clients talk to the first node."""

    def __init__(self, sandbox: Sandbox, name: str) -> None:
        self.name = name
        self.folder = sandbox.folder(name.lower())
        self.upload_headers: Mapping[str, str] = {}
        self.copies: int | None = None
        self.processes: dict[str, Process] = {}
        self._sandbox = sandbox
        self._ports = {node: sandbox.free_port() for node in NODES}
        self.port = self._ports[NODES[0]]

    def stop(self) -> None:
        while self.processes:
            self.processes.popitem()[1].stop()

    def _spawn(self, node: str, command: list[str], cores: Cores) -> None:
        name = f"{self.name.lower()} {node}"
        self.processes[name] = self._sandbox.spawn(name, command, cores)

    def _wait_for_ports(self) -> None:
        def listening() -> bool:
            for process in self.processes.values():
                process.check_alive()
            return all(map(is_listening, self._ports.values()))

        wait_until(f"{self.name} to listen", listening, START_SECONDS)


class Minio(_ThreeNodes):
    """One drive in each process, with erasure coding of two data blocks and one of parity."""

    def __init__(self, sandbox: Sandbox) -> None:
        super().__init__(sandbox, "MinIO")

    def start(self, cores: Cores) -> None:
        drives = [f"http://127.0.0.1:{self._ports[it]}{self.folder / it}" for it in NODES]
        for node, port in self._ports.items():
            variables = [f"MINIO_ROOT_USER={ACCESS_KEY}", f"MINIO_ROOT_PASSWORD={SECRET_KEY}"]
            variables += ["MINIO_UPDATE=off", "MINIO_BROWSER=off", "MINIO_CALLHOME_ENABLE=off"]
            # So that it takes drives on the root disk, and does not wait for DNS.
            variables += ["MINIO_CI_CD=1", f"_MINIO_SERVER_LOCAL=127.0.0.1:{port}"]
            flags = [f"--address=127.0.0.1:{port}", f"--certs-dir={self.folder / 'certs'}"]
            command = ["env", *variables, program("minio"), "server", "--quiet", *flags, *drives]
            self._spawn(node, command, cores)
        self._wait_for_ports()


class Garage(_ThreeNodes):
    """Two copies. `syncs` takes effect at the next start."""

    def __init__(self, sandbox: Sandbox) -> None:
        super().__init__(sandbox, "Garage")
        self.syncs = False
        self._rpc_ports = {node: sandbox.free_port() for node in NODES}
        self._secret = secrets.token_hex(32)
        self._has_layout = False

    def start(self, cores: Cores) -> None:
        for node in NODES:
            (self.folder / f"{node}.toml").write_text(self._config(node))
            # At its default level it logs every request, which the other stores do not.
            self._spawn(node, ["env", "RUST_LOG=warn", *self._command(node), "server"], cores)
        self._wait_for_ports()
        addresses = [self._run("node", "id", "--quiet", node=it).strip() for it in NODES]
        for node, address in zip(NODES, addresses[1:] + addresses[:1], strict=True):
            self._run("node", "connect", address, node=node)
        if not self._has_layout:
            for zone, address in zip(NODES, addresses, strict=True):
                node_id = address.partition("@")[0]
                self._run("layout", "assign", "--zone", zone, "--capacity", "100G", node_id)
            self._run("layout", "apply", "--version", "1")
            self._run("key", "import", "--yes", ACCESS_KEY, SECRET_KEY)
            self._run("key", "allow", "--create-bucket", ACCESS_KEY)
            self._has_layout = True

    def _config(self, node: str) -> str:
        rpc = f"127.0.0.1:{self._rpc_ports[node]}"
        settings = {
            "metadata_dir": str(self.folder / node / "metadata"),
            "data_dir": str(self.folder / node / "data"),
            "replication_factor": 2,
            "metadata_fsync": self.syncs,
            "data_fsync": self.syncs,
            "rpc_bind_addr": rpc,
            "rpc_public_addr": rpc,
            "rpc_secret": self._secret,
            "s3_api.s3_region": REGION,
            "s3_api.api_bind_addr": f"127.0.0.1:{self._ports[node]}",
        }
        return "".join(f"{name} = {json.dumps(value)}\n" for name, value in settings.items())

    def _command(self, node: str) -> list[str]:
        return [program("garage"), "--config", str(self.folder / f"{node}.toml")]

    def _run(self, *words: str, node: str = NODES[0]) -> str:
        command = [*self._command(node), *words]
        done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
        if done.returncode:
            raise VoidRunError(f"garage {words[0]} {words[1]} failed: {done.stderr.strip()}")
        return done.stdout
