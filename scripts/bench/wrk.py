"""Load from wrk. A round either has every reply right or voids the run."""

import json
import os
import resource
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from .process import Cores, confined
from .run import MIB, VoidRunError
from .stack import Stack, cpu_seconds

LUA = Path(__file__).parent / "lua"
CONNECTIONS = 64
REPLY_TIMEOUT_SECONDS = 20
# A pass over a set of files is given up when it averages fewer than this many a second.
SLOWEST_RATE = 200


@dataclass(frozen=True)
class Files:
    """Files numbered from `first`; lua/files.lua makes their paths and bodies."""

    count: int
    size: int
    first: int = 0


@dataclass(frozen=True)
class Round:
    requests: int
    per_second: float
    p50_ms: float
    p99_ms: float
    server_cpu_us: float
    # Near 1, wrk is the limit and the round understates the servers.
    wrk_cores: float
    # Peaks since they were last reset: of all processes together, and of the largest.
    memory_mib: float
    largest_mib: float


@dataclass(frozen=True)
class Load:
    """What one run of wrk sends; lua/load.lua explains the fields."""

    files: Files
    order: str
    requests: int = 0
    rate: int = 0
    upload_every: int = 0
    upload_from: int = 0
    upload_wrap: int = 0
    connections: int = CONNECTIONS
    settle: int = 0


def read_at_random(stack: Stack, files: Files, cores: Cores, seconds: int) -> Round:
    return run_for(stack, Load(files, "random"), cores, seconds)


def read_each(stack: Stack, files: Files, cores: Cores, rate: int = 0) -> Round:
    return run_to_end(stack, Load(files, "once", files.count, rate), cores)


def upload_each(stack: Stack, files: Files, cores: Cores, rate: int = 0) -> Round:
    load = Load(files, "once", files.count, rate, upload_every=1, upload_from=files.first)
    return run_to_end(stack, load, cores)


def run_to_end(stack: Stack, load: Load, cores: Cores) -> Round:
    slowest = min(SLOWEST_RATE, load.rate or SLOWEST_RATE)
    seconds = REPLY_TIMEOUT_SECONDS + load.requests // slowest
    done = run_for(stack, load, cores, seconds)
    if done.requests != load.requests:
        raise VoidRunError(
            f"{stack.name} answered {done.requests:,} of {load.requests:,} requests in {seconds} s"
        )
    return done


def run_for(stack: Stack, load: Load, cores: Cores, seconds: int) -> Round:
    command = _command("load.lua", load.connections, seconds + load.settle)
    if load.upload_every:
        command += [f"--header={name}: {value}" for name, value in stack.upload_headers.items()]
    command += [f"http://127.0.0.1:{stack.port}", "--"]
    arguments = {**vars(load), **vars(load.files), "copies": stack.copies or 0}
    command += [f"{name}={value}" for name, value in arguments.items() if name != "files"]
    return _run(stack, command, cores, load.settle)


def read_these(stack: Stack, bodies: Mapping[str, bytes], cores: Cores, seconds: int) -> Round:
    """Reads each target in turn. Every reply must be one of the bodies."""
    listing, lines = stack.folder / "targets.txt", []
    for number, (target, body) in enumerate(bodies.items()):
        (stack.folder / f"body-{number}").write_bytes(body)
        lines.append(f"{target} {stack.folder}/body-{number}\n")
    listing.write_text("".join(lines))
    command = _command("same.lua", CONNECTIONS, seconds)
    return _run(stack, [*command, f"http://127.0.0.1:{stack.port}", "--", f"list={listing}"], cores)


def _command(script: str, connections: int, seconds: int) -> list[str]:
    command = ["wrk", "--threads=1", f"--connections={connections}", f"--duration={seconds}s"]
    return [*command, f"--timeout={REPLY_TIMEOUT_SECONDS}s", f"--script={LUA / script}"]


def _run(stack: Stack, command: list[str], cores: Cores, settle: int = 0) -> Round:
    servers_before, wrk_before = cpu_seconds(stack), _cpu_of_ended_children()
    ended = subprocess.run(
        confined(command, cores),
        env={**os.environ, "LUA_PATH": f"{LUA}/?.lua;;"},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        process_group=0,
    )
    servers, wrk = cpu_seconds(stack) - servers_before, _cpu_of_ended_children() - wrk_before

    _, found, line = ended.stdout.rpartition("RESULT ")
    if not found:
        raise VoidRunError(f"wrk gave no result (status {ended.returncode}): {ended.stderr}")
    result = json.loads(line)
    if result["wrong"]:
        raise VoidRunError(f"{stack.name} answered with {result['first_wrong']}")
    if result["socket_errors"] or result["timeouts"] or not result["requests"]:
        raise VoidRunError(f"requests to {stack.name} failed: {line.strip()}")
    elapsed = result["microseconds"] / 1e6
    if not result["counted"]:
        raise VoidRunError(f"{stack.name} answered nothing after the first {settle} s")
    peaks = [process.peak_memory() / MIB for process in stack.processes.values()]
    return Round(
        requests=result["requests"],
        per_second=result["counted"] / (elapsed - settle),
        p50_ms=result["p50"] / 1e3,
        p99_ms=result["p99"] / 1e3,
        server_cpu_us=servers * 1e6 / result["requests"],
        wrk_cores=(wrk - result["setup_cpu"]) / elapsed,
        memory_mib=sum(peaks),
        largest_mib=max(peaks),
    )


def _cpu_of_ended_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
