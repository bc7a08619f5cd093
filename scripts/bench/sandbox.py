"""A run's temporary directory, ports and processes, all gone again on any exit."""

import os
import random
import shutil
import signal
import socket
import subprocess
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Self

from .process import Cores, Process, confined
from .run import GIB, VoidRunError, say

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
# Below the ephemeral range, or an outgoing connection could take a restarting server's port.
PORTS = range(10_000, 20_000)
LOG_LINES_SHOWN = 8


class Sandbox:
    def __init__(self, parent: Path, keep: bool) -> None:
        self._keep = keep
        parent.mkdir(parents=True, exist_ok=True)
        self.filesystem = _filesystem_of(parent)
        if self.filesystem in ("tmpfs", "ramfs"):
            raise VoidRunError(f"{parent} is in memory, where syncs cost nothing: pass --dir")
        self.root = Path(tempfile.mkdtemp(prefix="run-", dir=parent)).resolve()
        self._ports = random.sample(PORTS, len(PORTS))
        self._processes: list[Process] = []

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _kind: object, error: BaseException | None, _trace: object) -> None:
        # Held back, so that a second Ctrl-C cannot leave servers or gigabytes behind.
        mask = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
        try:
            for process in reversed(self._processes):
                process.kill()
            if isinstance(error, Exception):
                self._show_logs()
            say(f"{'keeping' if self._keep else 'removing'} {self.root}")
            if not self._keep:
                self._remove()
        finally:
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)

    def folder(self, name: str) -> Path:
        path = self.root / name
        path.mkdir()
        return path

    def free_port(self) -> int:
        while self._ports:
            port = self._ports.pop()
            with socket.socket() as probe:
                try:
                    probe.bind(("127.0.0.1", port))
                except OSError:
                    continue
            return port
        raise VoidRunError("found no free port on 127.0.0.1")

    def spawn(
        self, name: str, command: Sequence[str], cores: Cores, orphan_signal: str = "KILL"
    ) -> Process:
        log = self.root / f"{name}.log"
        process = Process(name, confined(command, cores, orphan_signal), log)
        self._processes.append(process)
        return process

    def require_room(self, size: int, inodes: int = 0) -> None:
        """Refuses to start on a disk that cannot hold files of `size` bytes in all."""
        # The quarter covers rounding and indexes; the gibibyte, logs and the reserve.
        needed = size * 5 // 4 + GIB
        disk = os.statvfs(self.root)
        free = disk.f_bavail * disk.f_frsize
        remedy = f"in {self.root.parent}: pass --dir, or smaller sizes"
        if free < needed:
            raise VoidRunError(f"needs {needed / GIB:.1f} GiB, has {free / GIB:.1f} {remedy}")
        # Filesystems with no fixed number of inodes report a total of zero.
        if disk.f_files and disk.f_favail < inodes:
            raise VoidRunError(f"needs {inodes:,} inodes, has {disk.f_favail:,} {remedy}")

    def flush_disk(self) -> None:
        """Writes out dirty pages, so that the next measurement does not pay for the last."""
        subprocess.run(["sync", "--file-system", self.root], check=True)

    def _show_logs(self) -> None:
        for log in sorted(self.root.glob("*.log")):
            lines = log.read_text(errors="replace").splitlines()[-LOG_LINES_SHOWN:]
            if lines:
                say("\n    ".join([f"end of {log.name}:", *lines]))

    def _remove(self) -> None:
        # Many files go several times faster when the waits for the disk overlap.
        with ThreadPoolExecutor(max_workers=8) as pool:
            pool.map(partial(shutil.rmtree, ignore_errors=True), list(self.root.glob("*/*/*/")))
        shutil.rmtree(self.root)


def _filesystem_of(path: Path) -> str:
    command = ["findmnt", "--noheadings", "--output", "FSTYPE", "--target", str(path)]
    return subprocess.check_output(command, text=True).split()[-1]
