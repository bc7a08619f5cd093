"""How the time and the traffic of anti-entropy grow with the number of files on a node."""

import re
import time
from dataclasses import dataclass

from . import pair
from .client import call
from .cluster import CLUSTER, SETTLE_SECONDS, Cluster, copies_pulled
from .pair import MEASURED
from .report import Report, Table
from .rig import Rig
from .run import VoidRunError, wait_until

TO_MEND = 100
# Long enough for the node to be frozen and thawed between two timed comparisons.
COMPARING = {**pair.SETTINGS, "repair": {"compare_every": "3s"}}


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


def measure(rig: Rig) -> Report:
    table = Table(["Files", "Nothing to mend, ms", "Bytes", f"{TO_MEND} to mend, ms", "Bytes"])
    for count in rig.options.scale_files:
        cluster = rig.pair_with(count)
        pair.restart(cluster, settings=COMPARING)
        # The first to end may have begun before the node had settled.
        settled = _after_next_comparison(cluster, _counters(cluster))
        quiet = _after_next_comparison(cluster, settled)
        idle, mending = quiet.since(settled), _mend(cluster, "/missed", quiet)
        pair.restart(cluster)
        table.add(
            count,
            idle.seconds * 1e3 / idle.comparisons,
            round(idle.bytes / idle.comparisons),
            mending.seconds * 1e3,
            round(mending.bytes),
        )
    return Report(f"{pair.WORKLOAD}.", [table], [])


def _mend(cluster: Cluster, folder: str, before: Counters) -> Counters:
    """Makes the node miss some uploads and their events, so that only a comparison finds them."""
    paths = [f"{folder}/{number}.jpg" for number in range(TO_MEND)]
    cluster.node(MEASURED).freeze()
    cluster.wait_for_state("down", [MEASURED])
    # Redis would hand the first event to the frozen node's waiting read.
    for reader in re.findall(r"^id=(\d+) .* flags=b ", cluster.redis("CLIENT", "LIST"), re.M):
        cluster.redis("CLIENT", "UNBLOCK", reader)
    for path in paths:
        call(
            cluster.port, "PUT", path, path.encode().ljust(pair.FILE_BYTES), cluster.upload_headers
        )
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
