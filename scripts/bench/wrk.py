"""Load from wrk. A wrong reply voids the run.

Comparing a body costs wrk more than a fast server spends on sending it. So in a timed round of
reads, the wrk that is timed only counts bytes and errors, and a second wrk compares a sample.
"""

import json
import os
import random
import resource
import signal
import subprocess
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from .process import Cores, confined
from .run import KIB, MIB, VoidRunError
from .stack import Stack, cpu_seconds

LUA = Path(__file__).parent / "lua"
CONNECTIONS = 64
REPLY_TIMEOUT_SECONDS = 20
# A pass over a set of files is given up when it averages fewer than this many a second.
SLOWEST_RATE = 50
# Bodies compared in each second of a timed round: of small files, and of large ones.
SAMPLE_RATES = (50, 5)
NOISE_BYTES = MIB + 64 * KIB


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
    upload_step: int = 1
    upload_wrap: int = 0
    connections: int = CONNECTIONS
    settle: int = 0
    signed: Path | None = None


def noise_file(stack: Stack) -> Path:
    """What every body is cut from. All the stacks of a sandbox share it."""
    path = stack.folder.parent / "noise"
    if not path.exists():
        path.write_bytes(random.Random(0).randbytes(NOISE_BYTES))
    return path


def read_each(stack: Stack, files: Files, cores: Cores, rate: int = 0) -> Round:
    return run_to_end(stack, Load(files, "once", files.count, rate), cores)


def upload_each(
    stack: Stack, files: Files, cores: Cores, rate: int = 0, connections: int = CONNECTIONS
) -> Round:
    load = Load(files, "once", files.count, rate, upload_every=1, upload_from=files.first)
    return run_to_end(stack, replace(load, connections=connections), cores)


def run_to_end(stack: Stack, load: Load, cores: Cores) -> Round:
    slowest = min(SLOWEST_RATE, load.rate or SLOWEST_RATE)
    seconds = REPLY_TIMEOUT_SECONDS + load.requests // slowest
    done = run_checked(stack, load, cores, seconds)
    if done.requests != load.requests:
        raise VoidRunError(
            f"{stack.name} answered {done.requests:,} of {load.requests:,} requests in {seconds} s"
        )
    return done


def run_checked(stack: Stack, load: Load, cores: Cores, seconds: int) -> Round:
    """Checks every reply in full."""
    return _run(stack, _load_command(stack, load, seconds, check=True), cores, load.settle)


def run_timed(stack: Stack, load: Load, cores: Cores, seconds: int) -> Round:
    """Reads. Every reply must have a good status and the right length, and a sample is compared."""
    command = _load_command(stack, load, seconds, check=False)
    with _sampling(stack, load, cores, seconds):
        return _run(stack, command, cores, load.settle, load.files.size)


@contextmanager
def _sampling(stack: Stack, load: Load, cores: Cores, seconds: int) -> Iterator[None]:
    rate = SAMPLE_RATES[load.files.size > 100 * KIB]
    sample = replace(load, connections=1, rate=rate)
    command = _load_command(stack, sample, seconds + REPLY_TIMEOUT_SECONDS, check=True)
    with _start(command, cores) as sampler:
        assert sampler.stdout
        try:
            # Or its start would take wrk's core from the first requests of the round.
            sampler.stdout.readline()
            yield
        finally:
            sampler.send_signal(signal.SIGINT)
        _result(stack, sampler)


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


def _load_command(stack: Stack, load: Load, seconds: int, check: bool) -> list[str]:
    command = _command("load.lua", load.connections, seconds + load.settle)
    if load.upload_every:
        command += [f"--header={name}: {value}" for name, value in stack.upload_headers.items()]
    command += [f"http://127.0.0.1:{stack.port}", "--"]
    arguments = {**vars(load), **vars(load.files), "copies": stack.copies or 0}
    arguments |= {"noise": noise_file(stack), "check": int(check), "signed": load.signed or 0}
    return command + [f"{name}={value}" for name, value in arguments.items() if name != "files"]


def _start(command: list[str], cores: Cores) -> subprocess.Popen[str]:
    return subprocess.Popen(
        confined(command, cores),
        env={**os.environ, "LUA_PATH": f"{LUA}/?.lua;;"},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        process_group=0,
    )


def _result(stack: Stack, wrk: subprocess.Popen[str]) -> Any:
    """Waits for wrk to end, and voids the run if any request failed."""
    assert wrk.stdout
    try:
        output = wrk.stdout.read()
    except BaseException:
        wrk.kill()
        raise
    status = wrk.wait()
    _, found, line = output.rpartition("RESULT ")
    if not found:
        raise VoidRunError(f"wrk gave no result (status {status}): {output}")
    result = json.loads(line)
    if result["wrong"]:
        raise VoidRunError(f"{stack.name} answered with {result['first_wrong']}")
    failures = result["socket_errors"] + result["timeouts"] + result["refusals"]
    if failures or not result["requests"]:
        raise VoidRunError(f"requests to {stack.name} failed: {line.strip()}")
    return result


def _run(
    stack: Stack, command: list[str], cores: Cores, settle: int = 0, body_bytes: int = 0
) -> Round:
    servers_before, wrk_before = cpu_seconds(stack), _cpu_of_ended_children()
    with _start(command, cores) as child:
        result = _result(stack, child)
    servers, wrk = cpu_seconds(stack) - servers_before, _cpu_of_ended_children() - wrk_before

    if result["bytes"] < result["requests"] * body_bytes:
        raise VoidRunError(f"{stack.name} sent bodies of less than {body_bytes:,} bytes")
    elapsed = result["microseconds"] / 1e6
    counted = result["after_settling" if settle else "requests"]
    if not counted:
        raise VoidRunError(f"{stack.name} answered nothing after the first {settle} s")
    peaks = [process.peak_memory() / MIB for process in stack.processes.values()]
    return Round(
        requests=result["requests"],
        per_second=counted / (elapsed - settle),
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
