"""How start-up, memory and comparison grow with the number of files on a node.

There are two nodes and two copies, so each node holds every file. One is measured, and the other
is its partner.
"""

import re
import time
from dataclasses import dataclass

from . import wrk
from .client import call
from .cluster import CLUSTER, COPIES, SETTLE_SECONDS, Cluster, copies_pulled
from .options import Options
from .report import Report, Table, Target
from .run import KIB, MIB, VoidRunError, say, wait_until
from .sandbox import Sandbox
from .wrk import Files

FILE_BYTES = KIB
MEASURED, PARTNER = "a", "b"
TO_MEND = 100
FIRST_READ_SECONDS = 2
MEMORY_LIMIT_MIB = 128
PROBE_PATH, PROBE_BODY = "/probe.txt", b"read from the restarted node"
# The partner's timer stays out of the way, so that the counters show one node's comparisons.
FILLING = {"storage": {"fsync": False}, "repair": {"compare_every": "1d"}}
# Long enough for the node to be frozen and thawed between two timed comparisons.
MEASURING = {"repair": {"compare_every": "5s"}}


@dataclass(frozen=True)
class Counters:
    """The measured node's totals for comparison, or the difference between two readings."""

    comparisons: float
    seconds: float
    bytes: float
    mended: int

    def since(self, earlier: "Counters") -> "Counters":
        return Counters(
            self.comparisons - earlier.comparisons,
            self.seconds - earlier.seconds,
            self.bytes - earlier.bytes,
            self.mended - earlier.mended,
        )


@dataclass(frozen=True)
class Figures:
    files: int
    first_read_seconds: float
    up_seconds: float
    idle: Counters
    mending: Counters
    node_memory_mib: float


def measure(options: Options, sandbox: Sandbox) -> Report:
    sandbox.require_room(options.scale_files[-1] * COPIES, FILE_BYTES, nodes=2)
    cluster = Cluster(sandbox, options.binary, "thumbring", [MEASURED, PARTNER])
    cluster.start(options.cores, FILLING)
    call(cluster.port, "PUT", PROBE_PATH, PROBE_BODY, cluster.upload_headers)

    results: list[Figures] = []
    for count in options.scale_files:
        stored = results[-1].files if results else 0
        if stored:
            cluster.node(MEASURED).stop()
            cluster.wait_for_state("down", [MEASURED])
            cluster.start_node(MEASURED, FILLING)
            cluster.wait_until_up()
        say(f"filling to {count:,} files")
        filled = wrk.upload_each(cluster, Files(count - stored, FILE_BYTES, stored), options.cores)
        say(f"filled at {filled.per_second:,.0f} a second; flushing the disk")
        sandbox.flush_disk()
        results.append(_figures(cluster, count))

    return Report(
        workload=f"two nodes that each hold every file, files of {FILE_BYTES // KIB} KiB.",
        tables=[_table(results)],
        targets=[target for figures in results for target in _targets(figures)],
    )


def _figures(cluster: Cluster, count: int) -> Figures:
    filling_memory = cluster.node(MEASURED).peak_memory()
    say("restarting a node")
    first_read, up = _restart(cluster)
    say(f"first read after {first_read:.2f} s, up after {up:.2f} s; timing comparisons")
    # The first to end may have begun before the node had settled.
    settled = _after_next_comparison(cluster, _counters(cluster))
    quiet = _after_next_comparison(cluster, settled)
    mending = _mend(cluster, f"/missed-{count}", quiet)
    memory = max(filling_memory, *(cluster.node(node).peak_memory() for node in cluster.members))
    return Figures(count, first_read, up, quiet.since(settled), mending, memory / MIB)


def _restart(cluster: Cluster) -> tuple[float, float]:
    """Seconds from starting a killed node until it serves a read, and until it is `up`."""
    cluster.node(MEASURED).kill()
    # With its partner frozen, a read through the proxy can only have come from this node.
    cluster.node(PARTNER).freeze()
    cluster.wait_for_state("down", cluster.members)

    began = time.monotonic()
    cluster.start_node(MEASURED, MEASURING)
    wait_until("a first read", lambda: _can_read(cluster), SETTLE_SECONDS, every=0.01)
    first_read = time.monotonic() - began
    cluster.node(PARTNER).thaw()
    cluster.wait_for_state("up", [MEASURED])
    up = time.monotonic() - began
    cluster.wait_until_up()
    return first_read, up


def _can_read(cluster: Cluster) -> bool:
    cluster.node(MEASURED).check_alive()
    try:
        # Impatient, because an attempt made too early may be left waiting on the frozen partner.
        body = call(cluster.port, "GET", PROBE_PATH, timeout=0.2)
    except VoidRunError:
        return False
    if body != PROBE_BODY:
        raise VoidRunError("the restarted node returned a wrong body")
    return True


def _mend(cluster: Cluster, folder: str, before: Counters) -> Counters:
    """Makes the node miss some uploads and their events, so that only a comparison finds them."""
    paths = [f"{folder}/{number}.jpg" for number in range(TO_MEND)]
    cluster.node(MEASURED).freeze()
    cluster.wait_for_state("down", [MEASURED])
    # Redis would hand the first event to the frozen node's waiting read.
    for reader in re.findall(r"^id=(\d+) .* flags=b ", cluster.redis("CLIENT", "LIST"), re.M):
        cluster.redis("CLIENT", "UNBLOCK", reader)
    for path in paths:
        call(cluster.port, "PUT", path, path.encode().ljust(FILE_BYTES), cluster.upload_headers)
    inbox = f"{CLUSTER}:inbox:{MEASURED}"
    wait_until("the events to be posted", lambda: int(cluster.redis("XLEN", inbox)) >= TO_MEND)
    cluster.redis("XTRIM", inbox, "MAXLEN", "0")
    cluster.node(MEASURED).thaw()

    after = before
    deadline = time.monotonic() + 60
    while after.since(before).mended < TO_MEND:
        if time.monotonic() > deadline:
            raise VoidRunError(f"comparison mended {after.since(before).mended} of {TO_MEND} files")
        after = _after_next_comparison(cluster, after)
    cluster.wait_until_up()
    return after.since(before)


def _after_next_comparison(cluster: Cluster, earlier: Counters) -> Counters:
    def ended() -> bool:
        return _counters(cluster).comparisons > earlier.comparisons

    wait_until("a comparison to end", ended, SETTLE_SECONDS)
    return _counters(cluster)


def _counters(cluster: Cluster) -> Counters:
    metrics = cluster.metrics(MEASURED)
    return Counters(
        comparisons=metrics["thumbring_node_comparisons_total"],
        seconds=metrics["thumbring_node_comparison_seconds_total"],
        bytes=metrics["thumbring_node_comparison_bytes_total"],
        mended=copies_pulled(metrics, "compare"),
    )


def _table(results: list[Figures]) -> Table:
    columns = ["Files", "First read, s", "Up, s", "Node memory, MiB"]
    columns += ["Nothing to mend, ms", "Bytes", f"{TO_MEND} to mend, ms", "Bytes"]
    table = Table(columns)
    for figures in results:
        table.add(
            figures.files,
            figures.first_read_seconds,
            figures.up_seconds,
            figures.node_memory_mib,
            figures.idle.seconds * 1e3 / figures.idle.comparisons,
            round(figures.idle.bytes / figures.idle.comparisons),
            figures.mending.seconds * 1e3,
            round(figures.mending.bytes),
        )
    return table


def _targets(figures: Figures) -> list[Target]:
    at = f"at {figures.files:,} files"
    return [
        Target(f"First read {at}", figures.first_read_seconds, "under", FIRST_READ_SECONDS, " s"),
        Target(f"Node memory {at}", figures.node_memory_mib, "under", MEMORY_LIMIT_MIB, " MiB"),
    ]
