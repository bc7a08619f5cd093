"""How a node's start, listing, index and memory grow with the number of its files.

Each number of files has a `pair` of nodes of its own, so that the sizes can take turns.
"""

import json
import shutil
import subprocess
import time
from collections.abc import Callable, Mapping
from dataclasses import astuple
from statistics import median
from typing import TypeVar

from . import disk, pair, wrk
from .client import call, exchange
from .cluster import COPIES, SETTLE_SECONDS, Cluster
from .pair import FILE_BYTES, INDEX_CACHE_MIB, MEASURED, Start
from .process import confined
from .report import Report, Table, Target
from .rig import Rig
from .run import MIB, VoidRunError, say, wait_until
from .wrk import Files, Load

READY_SECONDS = 2
# For ten times the files.
GROWTH = 2
PAGE, RARE = 1000, 10
# What a node may use besides `storage.index_cache`.
BASE_MEMORY_MIB = 64
# Numbers far from those of the filled files.
FIRST_UPLOAD = 100_000_000

Figure = TypeVar("Figure")


def listing(rig: Rig) -> Report:
    for count in rig.options.scale_files:
        cluster = rig.pair_with(count)
        for number in range(RARE):
            call(cluster.port, "PUT", f"/rare/{number}.jpg", b"rare", cluster.upload_headers)
    page = min(PAGE, rig.options.scale_files[0])
    # A listing takes milliseconds, so it can afford many rounds.
    count = 4 * rig.options.rounds
    first = _in_turn(rig, count, lambda cluster: _list_ms(cluster, "", page))
    rare = _in_turn(rig, count, lambda cluster: _list_ms(cluster, "rare/", RARE, whole=True))
    cases = {f"The first {page:,} keys": first, f"A prefix that {RARE} keys have": rare}

    table = Table(["Files", *(f"{case}, ms" for case in cases)])
    for files in rig.options.scale_files:
        table.add(files, *(median(times[files]) for times in cases.values()))
    targets = [it for case, times in cases.items() for it in _growth(case, times)]
    return Report(f"{pair.WORKLOAD}, medians of {count} rounds.", [table], targets)


def start(rig: Rig) -> Report:
    def after_kill(cluster: Cluster) -> Start:
        # So that the node has records to replay.
        _upload(rig, cluster)
        return pair.restart(cluster, kill=True)

    count = rig.options.slow_rounds
    table, targets = Table(["Start", "Files", "Listening, s", "Ready, s", "Up, s"]), []
    cases: Mapping[str, Callable[[Cluster], Start]]
    cases = {"After SIGTERM": pair.restart, "After SIGKILL": after_kill}
    for case, restart in cases.items():
        starts = _in_turn(rig, count, restart)
        for files, each in starts.items():
            table.add(case, files, *map(median, zip(*map(astuple, each), strict=True)))
            name = f"{case}, the slowest start with {files:,} files"
            targets.append(Target(name, max(it.up for it in each), "at most", READY_SECONDS, " s"))
        ready = {files: [it.ready for it in each] for files, each in starts.items()}
        targets += _growth(f"{case}, ready", ready)
    note = f"SIGKILL follows {rig.options.uploads:,} uploads."
    return Report(f"{pair.WORKLOAD}, medians of {count} rounds. {note}", [table], targets)


def rebuild(rig: Rig) -> Report:
    table = Table(["Files", "Rebuilt, s", "Files a second", "CPU, s", "Peak memory, MiB"])
    for files in rig.options.scale_files:
        cluster = rig.pair_with(files)
        held, seconds = pair.held(cluster), _rebuild(cluster)
        node = cluster.node(MEASURED)
        figures = round(held / seconds), node.cpu_seconds(), node.peak_memory() / MIB
        table.add(held, seconds, *figures)
        _read(rig, cluster, files)
    return Report(f"{pair.WORKLOAD}, one start with `index/` deleted.", [table], [])


def verify(rig: Rig) -> Report:
    """`thumbring verify` reads every record as the scrub does, but with no pauses."""
    table = Table(["Files", "Verified, s", "Copies a second", "A node's CPU for a file, µs"])
    for files in rig.options.scale_files:
        cluster = rig.pair_with(files)
        held, node = pair.held(cluster), cluster.node(MEASURED)
        cpu, began = node.cpu_seconds(), time.monotonic()
        command = confined(cluster.command("verify"), rig.options.cores)
        subprocess.run(command, check=True, capture_output=True)
        seconds, cpu = time.monotonic() - began, node.cpu_seconds() - cpu
        table.add(held, seconds, round(COPIES * held / seconds), cpu * 1e6 / held)
    return Report(f"{pair.WORKLOAD}, one run.", [table], [])


def memory(rig: Rig) -> Report:
    columns = ["Files", "Ready, s", "Reads a second", "Peak memory, MiB"]
    table, targets = Table([*columns, "Index, bytes a file", "Segments, bytes a file"]), []
    for files in rig.options.memory_files:
        cluster = rig.pair_with(files)
        started = pair.restart(cluster, kill=True)
        # With its partner gone, the measured node answers every read.
        cluster.kill_node(pair.PARTNER)
        load, seconds = Load(Files(files, FILE_BYTES), "random"), 5 * rig.options.seconds
        reads = wrk.run_checked(cluster, load, rig.options.cores, seconds)
        cluster.start_node(pair.PARTNER, pair.SETTINGS)
        cluster.wait_until_up()
        _upload(rig, cluster)
        _list_ms(cluster, "", min(PAGE, files))

        peak, held = cluster.node(MEASURED).peak_memory() / MIB, pair.held(cluster)
        used = (disk.usage(cluster.folder / MEASURED / it) for it in ("index", "segments"))
        table.add(files, started.ready, round(reads.per_second), peak, *(it // held for it in used))
        limit = INDEX_CACHE_MIB + BASE_MEMORY_MIB
        targets.append(Target(f"Node memory with {files:,} files", peak, "under", limit, " MiB"))
    note = f"The peak covers a start, {seconds} s of uniform reads, uploads and a listing."
    workload = f"{pair.WORKLOAD}, `index_cache` of {INDEX_CACHE_MIB} MiB. {note}"
    return Report(workload, [table], targets)


def _in_turn(rig: Rig, count: int, measure: Callable[[Cluster], Figure]) -> dict[int, list[Figure]]:
    clusters = {files: rig.pair_with(files) for files in rig.options.scale_files}
    figures: dict[int, list[Figure]] = {files: [] for files in clusters}
    for number in range(count):
        for files in reversed(clusters) if number % 2 else clusters:
            figures[files].append(measure(clusters[files]))
    return figures


def _growth(case: str, times: Mapping[int, list[float]]) -> list[Target]:
    """A target for each size that is ten times the one before."""
    return [
        Target(
            f"{case}, {10 * files:,} files beside {files:,}",
            median(large / small for small, large in zip(each, times[10 * files], strict=True)),
            "at most",
            GROWTH,
            "x",
        )
        for files, each in times.items()
        if 10 * files in times
    ]


def _list_ms(cluster: Cluster, prefix: str, count: int, whole: bool = False) -> float:
    """The time to `count` keys, and if `whole`, to the line that ends the listing there."""
    began, target = time.monotonic(), f"/keys?prefix={prefix}"
    with exchange(cluster.admin_port, "GET", target, None, cluster.admin_headers, 60) as reply:
        filled = filter(bytes.strip, reply)
        lines = [next(filled, b"{}") for _ in range(count + whole)]
        took = time.monotonic() - began
    found = [json.loads(line) for line in lines]
    if not all("key" in it for it in found[:count]) or (whole and not found[-1].get("end")):
        raise VoidRunError(f"{target} did not list {count} keys, but ended with {found[-1]}")
    return took * 1e3


def _rebuild(cluster: Cluster) -> float:
    """Seconds from a start with no index until the node is ready, and counts all its files."""
    held, began = pair.held(cluster), 0.0
    say(f"rebuilding an index of {held:,} files")

    def delete_index() -> None:
        nonlocal began
        shutil.rmtree(cluster.folder / MEASURED / "index")
        began = time.monotonic()

    pair.restart(cluster, meanwhile=delete_index)
    wait_until("every file to be counted", lambda: pair.held(cluster) == held, SETTLE_SECONDS)
    return time.monotonic() - began


def _upload(rig: Rig, cluster: Cluster) -> None:
    first = rig.stored.get(cluster, FIRST_UPLOAD)
    rig.stored[cluster] = first + rig.options.uploads
    wrk.upload_each(cluster, Files(rig.options.uploads, FILE_BYTES, first), rig.options.cores)


def _read(rig: Rig, cluster: Cluster, files: int) -> None:
    wrk.run_checked(cluster, Load(Files(files, FILE_BYTES), "random"), rig.options.cores, 1)
