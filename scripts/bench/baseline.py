"""This binary beside another build of Thumbring, to show what a change costs or gains."""

import random
import time
from collections.abc import Callable

from . import rounds, wrk
from .client import call, exchange
from .cluster import COPIES, Cluster, ProxySettings
from .compare import Comparison
from .report import Report
from .rig import Rig, cache_for_all, describe
from .run import MIB, VoidRunError
from .stack import Stack, cpu_seconds
from .wrk import Files, Load, Round

# Below 1, because two clusters of one binary differ by a few percent too.
NO_LOSS = 0.95
MEDIUM_FILES, MEDIUM_CONNECTIONS = 200, 16
# Far from the numbers of the shared files.
FIRST_MEDIUM = 300_000_000
HUGE_FILES, HUGE_BYTES = 2, 64 * MIB


def thumbnails(rig: Rig) -> Report:
    both, count, found = [rig.cluster, rig.baseline], rig.options.rounds, Comparison(rig)
    wanted = {rig.baseline.name: NO_LOSS}
    for title, cache_bytes in [("Cached reads", cache_for_all(rig.files)), ("Uncached reads", 0)]:
        rig.for_reads(both)
        for cluster in both:
            cluster.set_proxy(ProxySettings(cache_bytes))
            wrk.read_each(cluster, rig.files, rig.wrk_core)
        found.add(title, rig.read_in_turn(both, Load(rig.files, "random"), count), wanted)
    rig.for_uploads(both)
    done = rounds.interleave("uploads", both, count, lambda it, _: rig.upload_round(it))
    found.add("Uploads", done, wanted)
    return found.report(describe(rig.files, count))


def large_files(rig: Rig) -> Report:
    both: list[Cluster] = [rig.cluster, rig.baseline]
    count, cores, found = rig.options.rounds, rig.options.cores, Comparison(rig)
    a_round = MEDIUM_FILES * MIB + HUGE_FILES * HUGE_BYTES
    rig.sandbox.require_room(len(both) * count * COPIES * a_round)
    for cluster in both:
        cluster.set_proxy(ProxySettings())
        rig.place(cluster, cores)
    huge, received = random.Random(0).randbytes(HUGE_BYTES), bytearray(HUGE_FILES * HUGE_BYTES)

    def medium(number: int) -> Files:
        return Files(MEDIUM_FILES, MIB, FIRST_MEDIUM + number * MEDIUM_FILES)

    def medium_up(stack: Stack, number: int) -> Round:
        rig.sandbox.flush_disk()
        return wrk.upload_each(stack, medium(number), cores, connections=MEDIUM_CONNECTIONS)

    def medium_down(stack: Stack, number: int) -> Round:
        wrk.read_each(stack, medium(number), cores)
        load = Load(medium(number), "random", connections=MEDIUM_CONNECTIONS)
        return wrk.run_timed(stack, load, cores, rig.options.seconds)

    def huge_up(stack: Stack, number: int) -> Round:
        def upload(file: int) -> None:
            call(stack.port, "PUT", f"/huge/{number}-{file}", huge, stack.upload_headers)

        rig.sandbox.flush_disk()
        return _timed(stack, upload)

    def huge_down(stack: Stack, number: int) -> Round:
        def download(file: int) -> None:
            with exchange(stack.port, "GET", f"/huge/{number}-{file}", None, {}, 120) as reply:
                if reply.readinto(memoryview(received)[file * HUGE_BYTES :]) != HUGE_BYTES:
                    raise VoidRunError(f"{stack.name} returned a large file of another length")

        received[:] = bytes(len(received))
        done = _timed(stack, download)
        if not all(received.startswith(huge, it * HUGE_BYTES) for it in range(HUGE_FILES)):
            raise VoidRunError(f"{stack.name} returned wrong bytes for a large file")
        return done

    works = {
        "Uploads of 1 MiB": medium_up,
        "Reads of 1 MiB": medium_down,
        "Uploads of 64 MiB": huge_up,
        "Reads of 64 MiB": huge_down,
    }
    for title, work in works.items():
        found.add(title, rounds.interleave(title, both, count, work), {rig.baseline.name: NO_LOSS})
    return found.report(
        f"{MEDIUM_FILES} files of 1 MiB on {MEDIUM_CONNECTIONS} connections, and {HUGE_FILES} of "
        f"64 MiB one at a time; cache off, all cores shared, medians of {count} rounds."
    )


def _timed(stack: Stack, request: Callable[[int], None]) -> Round:
    cpu, seconds = cpu_seconds(stack), []
    for file in range(HUGE_FILES):
        began = time.monotonic()
        request(file)
        seconds.append(time.monotonic() - began)
    peaks = [process.peak_memory() / MIB for process in stack.processes.values()]
    return Round(
        requests=HUGE_FILES,
        per_second=HUGE_FILES / sum(seconds),
        p50_ms=sum(seconds) / HUGE_FILES * 1e3,
        p99_ms=max(seconds) * 1e3,
        server_cpu_us=(cpu_seconds(stack) - cpu) * 1e6 / HUGE_FILES,
        wrk_cores=0,
        memory_mib=sum(peaks),
        largest_mib=max(peaks),
    )
