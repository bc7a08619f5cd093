"""What a ring change costs: its speed unpaced, its memory, and read latency at the default pace."""

import time
from dataclasses import dataclass

from . import rounds, wrk
from .cluster import COPIES, Cluster, copies_pulled
from .options import Options
from .report import Report, Table, Target
from .run import KIB, MIB, VoidRunError, say, wait_until
from .sandbox import Sandbox
from .stack import take_peak_memory
from .wrk import Files, Round

FILE_BYTES = 20 * KIB
BEFORE = ("a", "b", "c")
AFTER = (*BEFORE, "d")
DEFAULT_PACE = 500
UNPACED = 0
P99_RATIO = 2
# "Flat" leaves room for allocators, whose peaks differ from run to run.
MEMORY_RATIO = 1.25


@dataclass(frozen=True)
class Growth:
    """A cluster filled, then given one more node with no pacing."""

    files: int
    uploads_per_second: float
    copies_moved: int
    moving_seconds: float
    cleaning_seconds: float
    node_memory: int

    @property
    def moved_per_second(self) -> float:
        return self.copies_moved / self.moving_seconds


def measure(options: Options, sandbox: Sandbox) -> Report:
    files = Files(options.migration_files, FILE_BYTES)
    tenth = Files(max(1, files.count // 10), FILE_BYTES)
    # Until the clean-up, a file that moves has a copy more.
    sandbox.require_room((files.count + tenth.count) * (COPIES + 1), FILE_BYTES, 2 * len(AFTER))

    cluster = Cluster(sandbox, options.binary, "tenth", BEFORE)
    small = _fill_and_grow(options, sandbox, cluster, tenth)
    cluster.stop()
    cluster = Cluster(sandbox, options.binary, "whole", BEFORE)
    large = _fill_and_grow(options, sandbox, cluster, files)

    say("reading from the quiet cluster")
    sandbox.flush_disk()
    quiet = [_read(options, cluster, files) for _ in range(options.rounds)]
    busy, pace = _read_while_shrinking(options, cluster, files)
    reads = {"Quiet": quiet, f"Moving {pace:,.0f} copies a second": busy}

    speed = large.moved_per_second / large.uploads_per_second
    latency = rounds.medians(busy).p99_ms / rounds.medians(quiet).p99_ms
    memory = large.node_memory / small.node_memory
    return Report(
        workload=f"{files.count:,} files of {FILE_BYTES // KIB} KiB, {wrk.CONNECTIONS} "
        f"connections, medians of {len(quiet)} quiet rounds and {len(busy)} while moving.",
        tables=[_growth_table(small, large), rounds.table("Reads", reads)],
        targets=[
            Target("Unpaced rate beside the upload rate", speed, "at least", 1, "x"),
            Target("Read p99 at the default pace beside quiet", latency, "at most", P99_RATIO, "x"),
            Target("Node memory beside a tenth of the files", memory, "at most", MEMORY_RATIO, "x"),
        ],
        rounds={"reads": reads},
    )


def _fill_and_grow(options: Options, sandbox: Sandbox, cluster: Cluster, files: Files) -> Growth:
    say(f"uploading {files.count:,} files")
    cluster.start(options.cores)
    sandbox.flush_disk()
    uploads = wrk.upload_each(cluster, files, options.cores)

    say(f"adding a node, unpaced, after {uploads.per_second:,.0f} uploads a second")
    cluster.start_node(AFTER[-1])
    cluster.set_pace(UNPACED)
    sandbox.flush_disk()
    take_peak_memory(cluster)
    pulled_before, began = _pulled(cluster), time.monotonic()
    cluster.change_ring(AFTER)
    cluster.wait_for_phase("cleaning", "stable")
    retired = time.monotonic()
    cluster.wait_for_phase("stable")
    growth = Growth(
        files=files.count,
        uploads_per_second=uploads.per_second,
        copies_moved=_pulled(cluster) - pulled_before,
        moving_seconds=retired - began,
        cleaning_seconds=time.monotonic() - retired,
        node_memory=max(cluster.node(node).peak_memory() for node in AFTER),
    )

    say(f"moved {growth.moved_per_second:,.0f} copies a second; reading every file back")
    cluster.wait_until_up()
    wrk.read_each(cluster, files, options.cores)
    return growth


def _read_while_shrinking(
    options: Options, cluster: Cluster, files: Files
) -> tuple[list[Round], float]:
    """The rounds that lay wholly inside the migration, and the copies moved a second meanwhile."""
    say("reading while a node leaves at the default pace")
    cluster.set_pace(DEFAULT_PACE)
    idle = _pulled(cluster)
    cluster.change_ring(BEFORE)
    wait_until("files to start moving", lambda: _pulled(cluster) > idle)

    pulled_before, began = _pulled(cluster), time.monotonic()
    busy: list[Round] = []
    pace = 0.0
    while len(busy) < options.rounds:
        done = _read(options, cluster, files)
        if cluster.phase() != "migrating":
            break
        busy.append(done)
        pace = (_pulled(cluster) - pulled_before) / (time.monotonic() - began)
    if not busy:
        raise VoidRunError("the migration ended within one round of reads: raise --migration-files")
    return busy, pace


def _read(options: Options, cluster: Cluster, files: Files) -> Round:
    return wrk.read_at_random(cluster, files, options.cores, options.seconds)


def _pulled(cluster: Cluster) -> int:
    return sum(copies_pulled(cluster.metrics(node)) for node in AFTER)


def _growth_table(*growths: Growth) -> Table:
    columns = ["Files", "Uploads a second", "Copies moved", "Moved a second", "Moving, s"]
    table = Table([*columns, "Cleaning, s", "Node memory, MiB"])
    for growth in growths:
        table.add(
            growth.files,
            round(growth.uploads_per_second),
            growth.copies_moved,
            round(growth.moved_per_second),
            growth.moving_seconds,
            growth.cleaning_seconds,
            growth.node_memory / MIB,
        )
    return table
