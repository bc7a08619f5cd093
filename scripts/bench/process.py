"""A child process on chosen cores, and what /proc says about it and its workers."""

import os
import re
import shutil
import signal
import subprocess
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from .run import KIB, VoidRunError

Cores = Sequence[int]


def confined(command: Sequence[str], cores: Cores, orphan_signal: str = "KILL") -> list[str]:
    """Wraps a command so that it keeps to `cores`, and ends even if the benchmark is killed."""
    pin = ["taskset", "--cpu-list", ",".join(map(str, cores))]
    return ["setpriv", "--pdeathsig", orphan_signal, *pin, *command]


def program(name: str) -> str:
    # Debian keeps servers out of an ordinary user's PATH.
    found = shutil.which(name) or shutil.which(name, path="/usr/sbin")
    if not found:
        raise VoidRunError(f"{name} is missing: run scripts/setup.sh bench")
    return found


class Process:
    """A server in a process group of its own, so that its workers are counted and ended too."""

    def __init__(self, name: str, command: Sequence[str], log: Path) -> None:
        self.name = name
        with log.open("ab") as output:
            self._child = subprocess.Popen(
                command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, process_group=0
            )

    def check_alive(self) -> None:
        # Left unreaped, so that the group keeps its id until its workers have been ended too.
        if ended := os.waitid(os.P_PID, self._child.pid, os.WEXITED | os.WNOHANG | os.WNOWAIT):
            how = "status" if ended.si_code == os.CLD_EXITED else "signal"
            raise VoidRunError(f"{self.name} ended with {how} {ended.si_status}")

    def freeze(self) -> None:
        os.killpg(self._child.pid, signal.SIGSTOP)

    def thaw(self) -> None:
        os.killpg(self._child.pid, signal.SIGCONT)

    def kill(self) -> None:
        self._end(signal.SIGKILL)

    def stop(self) -> None:
        self._end(signal.SIGTERM)

    def cpu_seconds(self) -> float:
        """User and system time so far, that of workers and of ended children included."""
        ticks = sum(int(field) for _, stat in self._group() for field in stat[11:15])
        return ticks / os.sysconf("SC_CLK_TCK")

    def peak_memory(self) -> int:
        """The most resident bytes of any one process in the group since the last reset."""
        peaks = [0]
        for folder, _ in self._group():
            with suppress(FileNotFoundError, ProcessLookupError):
                status = (folder / "status").read_text()
                peaks += [int(kib) * KIB for kib in re.findall(r"VmHWM:\s+(\d+)", status)]
        return max(peaks)

    def reset_peak_memory(self) -> None:
        for folder, _ in self._group():
            with suppress(FileNotFoundError, ProcessLookupError):
                (folder / "clear_refs").write_text("5")

    def bytes_from_disk(self) -> int:
        return self._io("read_bytes")

    def bytes_to_disk(self) -> int:
        return self._io("write_bytes")

    def connections_to(self, ports: Sequence[int]) -> int:
        """How many of its TCP connections lead to one of `ports`."""
        held = set()
        for folder, _ in self._group():
            for descriptor in (folder / "fd").iterdir():
                with suppress(FileNotFoundError):
                    held.add(str(descriptor.readlink()))
        sockets = map(str.split, Path("/proc/net/tcp").read_text().splitlines()[1:])
        return sum(
            f"socket:[{fields[9]}]" in held and int(fields[2].partition(":")[2], 16) in ports
            for fields in sockets
        )

    def _io(self, counter: str) -> int:
        texts = ((folder / "io").read_text() for folder, _ in self._group())
        return sum(int(n) for text in texts for n in re.findall(rf"^{counter}: (\d+)", text, re.M))

    def _end(self, how: signal.Signals) -> None:
        # Once the child is reaped, its id may belong to a stranger.
        if self._child.returncode is not None:
            return
        os.killpg(self._child.pid, how)
        try:
            self._child.wait(timeout=60)
        except subprocess.TimeoutExpired:
            raise VoidRunError(f"{self.name} outlived {how.name} by a minute") from None

    def _group(self) -> Iterator[tuple[Path, list[str]]]:
        """Each member's /proc folder, and the fields of its `stat` that follow its name."""
        self.check_alive()
        for folder in Path("/proc").glob("[0-9]*"):
            try:
                stat = (folder / "stat").read_text(errors="replace").rpartition(")")[2].split()
            except OSError:
                continue
            if int(stat[2]) == self._child.pid:
                yield folder, stat
