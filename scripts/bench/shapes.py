"""How reads scale with the size of files, their number, and the number of connections."""

from . import rounds, wrk
from .cluster import COPIES
from .endurance import overfill_cache
from .report import Report, Table
from .rig import NODES, Rig, cache_for_all, describe
from .run import KIB, MIB
from .stack import Stack
from .wrk import Files, Load, Round

# Numbers far from those of the shared files.
FIRST_SMALL, FIRST_LARGE = 100_000_000, 200_000_000
# Thousands of connections take a second to open, and another if the listen queue overflows.
CONNECTING_SECONDS = 3


def one_kibibyte(rig: Rig) -> Report:
    return _with_files(rig, Files(rig.files.count, KIB, FIRST_SMALL))


def one_mebibyte(rig: Rig) -> Report:
    """As many bytes as the shared files have."""
    return _with_files(rig, Files(rig.files.count * rig.files.size // MIB, MIB, FIRST_LARGE))


def connections(rig: Rig) -> Report:
    load = Load(
        rig.files, "random", connections=rig.options.many_connections, settle=CONNECTING_SECONDS
    )
    return _report(rig, load, _uncached_and_cached(rig, load))


def tenfold(rig: Rig) -> Report:
    stacks: list[Stack] = [rig.cluster, rig.nginx]
    for stack in stacks:
        rig.fill(stack, rig.tenfold.count)
    # Its scan also brings Thumbring's files into the page cache.
    memory = overfill_cache(rig, rig.tenfold)
    rig.for_reads(stacks)
    wrk.read_each(rig.nginx, rig.tenfold, rig.wrk_core)
    load = Load(rig.tenfold, "random")
    done = rig.read_in_turn(stacks, load, rig.options.shape_rounds)
    report = _report(rig, load, {"Uncached reads": done})
    report.targets.append(memory)
    return report


def _with_files(rig: Rig, files: Files) -> Report:
    rig.sandbox.require_room(files.count * (COPIES + 1), files.size, len(NODES))
    stacks: list[Stack] = [rig.cluster, rig.nginx]
    rig.for_uploads(stacks)

    def upload(stack: Stack, _number: int) -> Round:
        rig.sandbox.flush_disk()
        return wrk.upload_each(stack, files, rig.options.cores)

    uploads = rounds.interleave("uploads", stacks, 1, upload)
    load = Load(files, "random")
    return _report(rig, load, {**_uncached_and_cached(rig, load), "Uploads, one round": uploads})


def _uncached_and_cached(rig: Rig, load: Load) -> dict[str, dict[str, list[Round]]]:
    stacks: list[Stack] = [rig.cluster, rig.nginx]
    works = {}
    for title, cache_bytes in ("Uncached reads", 0), ("Cached reads", cache_for_all(load.files)):
        rig.for_reads(stacks, cache_bytes)
        wrk.read_each(rig.cluster, load.files, rig.wrk_core)
        works[title] = rig.read_in_turn(stacks, load, rig.options.shape_rounds)
    return works


def _report(rig: Rig, load: Load, works: dict[str, dict[str, list[Round]]]) -> Report:
    beside = Table([f"Thumbring beside {rig.nginx.name}", "Requests a second, x"])
    for title, done in works.items():
        beside.add(title, rounds.ratio(done[rig.cluster.name], done[rig.nginx.name]))
    return Report(
        workload=describe(load.files, rig.options.shape_rounds, load.connections),
        tables=[*(rounds.table(title, done) for title, done in works.items()), beside],
        targets=[],
        rounds=works,
    )
