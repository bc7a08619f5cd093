"""Two nodes that each hold every one of very many tiny files.

One node is measured, and the other is its partner. The `fill` example writes the files straight
into both data directories, which is many times quicker than uploading them.
"""

import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass

from . import wrk
from .cluster import CLUSTER, COPIES, SETTLE_SECONDS, Cluster, Settings
from .options import Options
from .process import confined
from .run import MIB, VoidRunError, say, wait_until
from .sandbox import Sandbox

MEASURED, PARTNER = "a", "b"
FILE_BYTES = 100
# An allowance for a file's record and its entries in the index.
OVERHEAD_BYTES = 400
INDEX_CACHE_MIB = 64
# No timer starts anti-entropy, so that only the rounds which a row asks for are counted.
SETTINGS: Settings = {
    "storage": {"index_cache": INDEX_CACHE_MIB * MIB},
    "repair": {"compare_every": "1d"},
}
WORKLOAD = f"two nodes that each hold every file, files of {FILE_BYTES} bytes"


@dataclass(frozen=True)
class Start:
    """Seconds from starting the process."""

    listening: float
    ready: float
    # As the proxy sees it.
    up: float


def filled(options: Options, sandbox: Sandbox, count: int) -> Cluster:
    sandbox.require_room(count * COPIES * (FILE_BYTES + OVERHEAD_BYTES))
    cluster = Cluster(sandbox, options.binary, f"pair-{count}", [MEASURED, PARTNER])
    cluster.start(options.cores, SETTINGS)
    cluster.stop()

    say(f"filling two nodes with {count:,} files")
    flags = [f"--cluster={CLUSTER}", f"--noise={wrk.noise_file(cluster)}", f"--count={count}"]
    flags += [f"--size={FILE_BYTES}", f"--time={int(time.time())}"]
    with ExitStack() as running:
        fillers = []
        for node in cluster.members:
            command = [str(options.fill), *flags, f"--node={node}", str(cluster.folder / node)]
            fillers.append(subprocess.Popen(confined(command, options.cores)))
            running.callback(fillers[-1].kill)
        if any(filler.wait() for filler in fillers):
            raise VoidRunError(f"{options.fill} failed")
    sandbox.flush_disk()

    cluster.start(options.cores, SETTINGS)
    wait_until("every file to be counted", lambda: held(cluster) == count, SETTLE_SECONDS)
    return cluster


def held(cluster: Cluster) -> int:
    return round(cluster.metrics(MEASURED)["thumbring_node_files"])


def restart(
    cluster: Cluster,
    kill: bool = False,
    meanwhile: Callable[[], None] = lambda: None,
    settings: Settings = SETTINGS,
) -> Start:
    """Ends the measured node, with SIGKILL or else SIGTERM, and times its next start."""
    node = cluster.node(MEASURED)
    (node.kill if kill else node.stop)()
    cluster.wait_for_state("down", [MEASURED])
    meanwhile()

    began = time.monotonic()
    cluster.start_node(MEASURED, settings)
    listening = time.monotonic() - began
    cluster.wait_until_ready(MEASURED)
    ready = time.monotonic() - began
    cluster.wait_until_up()
    return Start(listening, ready, time.monotonic() - began)
