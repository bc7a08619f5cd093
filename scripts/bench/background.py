"""Read latency at a fixed rate while nodes migrate or compact, beside latency while they are idle.

Each row does its work twice, with idle rounds before, between and after.
"""

import math
import subprocess
import time
from collections.abc import Callable

from . import disk, rounds, wrk
from .cluster import COPIES, Cluster
from .process import confined
from .report import Report, Table, Target
from .rig import FILE_BYTES, NODES, Rig, describe
from .run import MIB, VoidRunError, say, wait_until
from .traffic import rate_kept
from .wrk import Load, Round

P99_RATIO = 2
DISK_RATIO = 1.15
DEFAULT_PACE, UNPACED = 500, 0
SPARE = "d"
# Every third file is overwritten. A node would compact by itself if half of a segment were dead.
OVERWRITE_STEP = 3


class _Reads:
    """The rounds of one row, at the rate of the `latency` row."""

    def __init__(self, rig: Rig) -> None:
        rig.for_reads([rig.cluster, rig.nginx])
        self._rig = rig
        self._load = Load(rig.files, "random", rate=rig.fixed_rate([rig.cluster, rig.nginx]))
        self.idle: list[Round] = []
        self.busy: list[Round] = []
        self._work = self._seconds = 0.0

    def while_idle(self) -> None:
        self._rig.sandbox.flush_disk()
        for _ in range(math.ceil(self._rig.options.rounds / 3)):
            self.idle.append(self._rig.read_round(self._rig.cluster, self._load))

    def while_busy(self, is_busy: Callable[[], bool], work_done: Callable[[], float]) -> None:
        """Keeps only the rounds that end before the work does."""
        before, began = work_done(), time.monotonic()
        work = seconds = 0.0
        for _ in range(math.ceil(self._rig.options.rounds / 2)):
            done = self._rig.read_round(self._rig.cluster, self._load)
            if not is_busy():
                break
            self.busy.append(done)
            work, seconds = work_done() - before, time.monotonic() - began
        self._work, self._seconds = self._work + work, self._seconds + seconds

    def report(self, work: str, unit: str) -> Report:
        if not self._work:
            raise VoidRunError(f"no round of reads lay wholly inside a {work}: raise --files")
        busy = f"During a {work} of {self._work / self._seconds:,.0f} {unit} a second"
        done, title = {"Idle": self.idle, busy: self.busy}, f"Reads at {self._load.rate:,} a second"
        ratio = rounds.medians(self.busy).p99_ms / rounds.medians(self.idle).p99_ms
        return Report(
            workload=describe(self._rig.files, len(self.busy)),
            tables=[rounds.table(title, done)],
            targets=[
                Target(f"p99 during a {work}, beside idle", ratio, "at most", P99_RATIO, "x"),
                rate_kept(done, self._load.rate),
            ],
            rounds={title: done},
        )


def migrating(rig: Rig) -> Report:
    """A fourth node joins at the default pace, and then leaves again."""
    reads, cluster = _Reads(rig), rig.cluster
    rig.sandbox.require_room(rig.stored[cluster] * COPIES * FILE_BYTES)
    reads.while_idle()
    cluster.start_node(SPARE)
    for members in [*NODES, SPARE], NODES:
        say(f"changing the ring to {len(members)} nodes")
        _begin_change(cluster, list(members))
        reads.while_busy(lambda: cluster.phase() == "migrating", cluster.copies_pulled)
        cluster.set_pace(UNPACED)
        cluster.wait_for_phase("stable")
        cluster.set_pace(DEFAULT_PACE)
        if SPARE not in members:
            cluster.retire_node(SPARE)
        # The clean-up leaves dead records, and rounds are idle only once those are gone.
        _compact(rig)
        wrk.read_each(cluster, rig.files, rig.wrk_core)
        reads.while_idle()
    return reads.report("migration", "copies")


def compacting(rig: Rig) -> Report:
    reads, cluster, files = _Reads(rig), rig.cluster, rig.files
    live = rig.stored[cluster] * COPIES * FILE_BYTES
    space = Table(["The nodes' folders", "MiB", "Beside the live bytes, x"])
    reads.while_idle()
    for first in range(2):
        overwrites = Load(
            files,
            "once",
            requests=files.count // OVERWRITE_STEP,
            upload_every=1,
            upload_from=first,
            upload_step=OVERWRITE_STEP,
            upload_wrap=files.count,
        )
        wrk.run_to_end(cluster, overwrites, rig.wrk_core)
        rig.sandbox.flush_disk()
        before = _disk_use(cluster)
        _compact(rig, reads)
        wrk.read_each(cluster, files, rig.wrk_core)
        reads.while_idle()

    after, report = _disk_use(cluster), reads.report("compaction", "MiB")
    space.add("With a third of the files overwritten", round(before / MIB), before / live)
    space.add("After `thumbring compact`", round(after / MIB), after / live)
    report.tables.append(space)
    name = "Disk use after compaction, beside the live bytes"
    report.targets.append(Target(name, after / live, "at most", DISK_RATIO, "x"))
    return report


def _begin_change(cluster: Cluster, members: list[str]) -> None:
    idle = cluster.copies_pulled()
    cluster.change_ring(members)
    wait_until("files to start moving", lambda: cluster.copies_pulled() > idle)


def _compact(rig: Rig, reads: _Reads | None = None) -> None:
    say("compacting")
    cluster = rig.cluster
    command = confined(cluster.command("compact"), rig.wrk_core)
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT) as child:
        try:
            if reads:
                reads.while_busy(lambda: child.poll() is None, lambda: _written_mib(cluster))
            said, _ = child.communicate(timeout=600)
        finally:
            child.kill()
    if child.returncode:
        raise VoidRunError(f"compact ended with status {child.returncode}: {said[-1000:]!r}")


def _written_mib(cluster: Cluster) -> float:
    return sum(cluster.node(node).bytes_to_disk() for node in cluster.members) / MIB


def _disk_use(cluster: Cluster) -> int:
    return sum(disk.usage(cluster.folder / node) for node in cluster.members)
