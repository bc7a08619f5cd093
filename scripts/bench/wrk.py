"""Load from wrk. A round either has every reply right or voids the run."""

import json
import os
import resource
import subprocess
from dataclasses import dataclass
from pathlib import Path

from .process import Cores, confined
from .run import VoidRunError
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


def read_at_random(stack: Stack, files: Files, cores: Cores, seconds: int) -> Round:
    return _load(stack, "GET", "random", files, cores, seconds)


def read_each(stack: Stack, files: Files, cores: Cores) -> Round:
    return _once(stack, "GET", files, cores)


def upload_each(stack: Stack, files: Files, cores: Cores) -> Round:
    return _once(stack, "PUT", files, cores)


def _once(stack: Stack, method: str, files: Files, cores: Cores) -> Round:
    seconds = REPLY_TIMEOUT_SECONDS + files.count // SLOWEST_RATE
    done = _load(stack, method, "once", files, cores, seconds)
    if done.requests != files.count:
        raise VoidRunError(
            f"{stack.name} answered {done.requests:,} of {files.count:,} {method}s in {seconds} s"
        )
    return done


def _load(stack: Stack, method: str, order: str, files: Files, cores: Cores, seconds: int) -> Round:
    command = ["wrk", "--threads=1", f"--connections={CONNECTIONS}", f"--duration={seconds}s"]
    command += [f"--timeout={REPLY_TIMEOUT_SECONDS}s", f"--script={LUA / 'load.lua'}"]
    if method == "PUT":
        command += [f"--header={name}: {value}" for name, value in stack.upload_headers.items()]
    command += [f"http://127.0.0.1:{stack.port}", "--", method, order]
    command += map(str, [files.first, files.count, files.size, stack.copies or "any"])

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
        raise VoidRunError(f"{stack.name} answered a {method} with {result['first_wrong']}")
    if result["socket_errors"] or result["timeouts"] or not result["requests"]:
        raise VoidRunError(f"{method}s to {stack.name} failed: {line.strip()}")
    elapsed = result["microseconds"] / 1e6
    return Round(
        requests=result["requests"],
        per_second=result["requests"] / elapsed,
        p50_ms=result["p50"] / 1e3,
        p99_ms=result["p99"] / 1e3,
        server_cpu_us=servers * 1e6 / result["requests"],
        wrk_cores=wrk / elapsed,
    )


def _cpu_of_ended_children() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
