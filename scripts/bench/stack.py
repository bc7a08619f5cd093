"""What a scenario needs from anything that it measures, Thumbring or a peer."""

from collections.abc import Mapping
from pathlib import Path
from typing import Protocol

from .process import Cores, Process


class Stack(Protocol):
    name: str
    port: int
    folder: Path
    upload_headers: Mapping[str, str]
    # What each upload's Thumbring-Copies must say, or None for a stack that has no such header.
    copies: int | None
    processes: dict[str, Process]

    def start(self, cores: Cores) -> None:
        """Returns once it serves. Files from before a `stop` are still there."""

    def stop(self) -> None: ...


def cpu_seconds(stack: Stack) -> float:
    return sum(process.cpu_seconds() for process in stack.processes.values())


def take_peak_memory(stack: Stack) -> dict[str, int]:
    """Each process's peak in bytes since it started, or since the last call."""
    peaks = {}
    for name, process in stack.processes.items():
        peaks[name] = process.peak_memory()
        process.reset_peak_memory()
    return peaks
