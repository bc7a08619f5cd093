"""SeaweedFS with two copies: a master, three volume servers and a filer."""

import json
from collections.abc import Mapping

from .client import call, is_listening
from .process import Cores, Process, program
from .run import VoidRunError, wait_until
from .sandbox import Sandbox

VOLUMES = ("volume-a", "volume-b", "volume-c")
# Left alone, each part binds a public address.
LOOPBACK = ("-ip=127.0.0.1", "-ip.bind=127.0.0.1")
START_SECONDS = 120
MOST_VOLUMES = 64
FIRST_VOLUMES = 12


class Seaweed:
    def __init__(self, sandbox: Sandbox) -> None:
        parts = ("master", *VOLUMES, "filer")
        self._ports = {part: (sandbox.free_port(), sandbox.free_port()) for part in parts}
        self._sandbox = sandbox
        self.name = "SeaweedFS"
        self.port = self._ports["filer"][0]
        self.folder = sandbox.folder("seaweed")
        self.upload_headers: Mapping[str, str] = {}
        self.copies: int | None = None
        self.processes: dict[str, Process] = {}

    def start(self, cores: Cores) -> None:
        master = "127.0.0.1:{}.{}".format(*self._ports["master"])
        # 001 is one more copy, on another server of the same rack.
        flags = ["-telemetry=false", "-defaultReplication=001", "-volumeSizeLimitMB=256"]
        self._start_one("master", "-mdir", flags, cores)
        for volume in VOLUMES:
            flags = [f"-mserver={master}", f"-max={MOST_VOLUMES}", "-preStopSeconds=0"]
            self._start_one(volume, "-dir", flags, cores)
        # The filer fails uploads that arrive together while the master is still making volumes.
        wait_until("SeaweedFS to have volumes", self._has_volumes, START_SECONDS, every=0.5)
        self._start_one("filer", "-defaultStoreDir", [f"-master={master}"], cores)
        wait_until("SeaweedFS to take an upload", self._takes_uploads, START_SECONDS, every=0.5)

    def stop(self) -> None:
        while self.processes:
            self.processes.popitem()[1].stop()

    def _start_one(self, part: str, folder_flag: str, flags: list[str], cores: Cores) -> None:
        folder = self.folder / part
        folder.mkdir(exist_ok=True)
        port, grpc_port = self._ports[part]
        command = [program("weed"), part.partition("-")[0], *LOOPBACK, *flags]
        command += [f"-port={port}", f"-port.grpc={grpc_port}", f"{folder_flag}={folder}"]
        name = f"seaweed {part}"
        process = self.processes[name] = self._sandbox.spawn(name, command, cores)

        def listening() -> bool:
            process.check_alive()
            return is_listening(port)

        wait_until(f"{name} to listen", listening, START_SECONDS)

    def _has_volumes(self) -> bool:
        master = self._ports["master"][0]
        try:
            status = call(master, "GET", "/dir/status", timeout=5)
            if status.count(b'"Url"') < len(VOLUMES):
                return False
            if not json.loads(status)["Topology"]["Layouts"]:
                call(master, "POST", f"/vol/grow?count={FIRST_VOLUMES}", timeout=30)
        except VoidRunError:
            return False
        return True

    def _takes_uploads(self) -> bool:
        try:
            call(self.port, "PUT", "/probe.bin", bytes(4096), timeout=5)
        except VoidRunError:
            return False
        return True
