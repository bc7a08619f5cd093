"""How reads scale with the size of files, their number, and the number of connections."""

from . import rounds, wrk
from .cluster import COPIES
from .compare import Comparison
from .report import Report
from .rig import Rig, cache_for_all, describe
from .run import KIB, MIB
from .stack import Stack
from .wrk import Files, Load, Round

# Numbers far from those of the shared files.
FIRST_SMALL, FIRST_LARGE = 100_000_000, 200_000_000
# Thousands of connections take a second to open, and another if the listen queue overflows.
CONNECTING_SECONDS = 2


def one_kibibyte(rig: Rig) -> Report:
    return _with_files(rig, Files(rig.files.count, KIB, FIRST_SMALL))


def one_mebibyte(rig: Rig) -> Report:
    """As many bytes as the shared files have."""
    return _with_files(rig, Files(rig.files.count * rig.files.size // MIB, MIB, FIRST_LARGE))


def connections(rig: Rig) -> Report:
    many, count, found = rig.options.many_connections, rig.options.slow_rounds, Comparison(rig)
    load = Load(rig.files, "random", connections=many, settle=CONNECTING_SECONDS)
    found.reads(f"Uncached reads on {many:,} connections", load, 1.0, count)
    return found.report(describe(rig.files, count, many))


def tenfold(rig: Rig) -> Report:
    stacks: list[Stack] = [rig.cluster, rig.nginx]
    for stack in stacks:
        rig.fill(stack, rig.tenfold.count)
    rig.for_reads(stacks)
    for stack in stacks:
        wrk.read_each(stack, rig.tenfold, rig.wrk_core)
    load, count, found = Load(rig.tenfold, "random"), rig.options.rounds, Comparison(rig)
    found.reads(f"Uncached reads of {rig.tenfold.count:,} files", load, 1.2, count)
    return found.report(describe(rig.tenfold, count))


def _with_files(rig: Rig, files: Files) -> Report:
    rig.sandbox.require_room(files.count * (COPIES + 1) * max(files.size, 4 * KIB), files.count)
    stacks: list[Stack] = [rig.cluster, rig.nginx]
    rig.for_uploads(stacks)

    def upload(stack: Stack, _number: int) -> Round:
        rig.sandbox.flush_disk()
        return wrk.upload_each(stack, files, rig.options.cores)

    load, count, found = Load(files, "random"), rig.options.slow_rounds, Comparison(rig)
    found.add("Uploads, one round", rounds.interleave("uploads", stacks, 1, upload), {})
    found.reads("Uncached reads", load, None, count)
    found.reads("Cached reads", load, None, count, cache_for_all(files))
    return found.report(describe(files, count))
