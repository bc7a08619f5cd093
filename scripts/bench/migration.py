"""What a ring change costs: its speed with no pacing, and its memory."""

import time
from dataclasses import dataclass

from . import wrk
from .cluster import COPIES, Cluster
from .options import Options
from .report import Report, Table, Target
from .run import KIB, MIB, say
from .sandbox import Sandbox
from .stack import take_peak_memory
from .wrk import Files

FILE_BYTES = 20 * KIB
BEFORE = ("a", "b", "c")
AFTER = (*BEFORE, "d")
UNPACED = 0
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
    sandbox.require_room((files.count + tenth.count) * (COPIES + 1) * FILE_BYTES)

    cluster = Cluster(sandbox, options.binary, "tenth", BEFORE)
    small = _fill_and_grow(options, sandbox, cluster, tenth)
    cluster.stop()
    cluster = Cluster(sandbox, options.binary, "whole", BEFORE)
    large = _fill_and_grow(options, sandbox, cluster, files)

    speed = large.moved_per_second / large.uploads_per_second
    memory = large.node_memory / small.node_memory
    return Report(
        workload=f"{files.count:,} files of {FILE_BYTES // KIB} KiB, and a tenth as many.",
        tables=[_growth_table(small, large)],
        targets=[
            Target("Unpaced rate beside the upload rate", speed, "at least", 1, "x"),
            Target("Node memory beside a tenth of the files", memory, "at most", MEMORY_RATIO, "x"),
        ],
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
    pulled_before, began = cluster.copies_pulled(), time.monotonic()
    cluster.change_ring(AFTER)
    cluster.wait_for_phase("cleaning", "stable")
    retired = time.monotonic()
    cluster.wait_for_phase("stable")
    growth = Growth(
        files=files.count,
        uploads_per_second=uploads.per_second,
        copies_moved=cluster.copies_pulled() - pulled_before,
        moving_seconds=retired - began,
        cleaning_seconds=time.monotonic() - retired,
        node_memory=max(cluster.node(node).peak_memory() for node in AFTER),
    )

    say(f"moved {growth.moved_per_second:,.0f} copies a second; reading every file back")
    cluster.wait_until_up()
    wrk.read_each(cluster, files, options.cores)
    return growth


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
