"""Signed uploads and reads of small objects, beside the fastest peer."""

from collections.abc import Mapping, Sequence

from .. import rounds, wrk
from ..report import Report, Table, Target
from ..rig import FILE_BYTES, Rig, describe
from ..run import KIB
from ..stack import Stack
from ..wrk import Files, Round
from . import signing
from .stores import Stores, create_bucket, let_settle, stores_of

UPLOADS_WANTED, READS_WANTED = 4, 5
FIRST_UPLOADS = 4 * wrk.CONNECTIONS


def reads(rig: Rig) -> Report:
    stores, options = stores_of(rig), rig.options
    files = Files(options.s3_files, FILE_BYTES)
    stores.set_garage_syncs(False)
    for stack in stores.all:
        stores.fill(stack, "reads", files)
        wrk.run_to_end(stack, signing.reads(stack, "reads", files), options.cores)
    rig.sandbox.flush_disk()

    def measure(stack: Stack, _number: int) -> Round:
        load = signing.reads(stack, "reads", files, "random")
        done = wrk.run_timed(stack, load, options.cores, options.seconds)
        let_settle(stack)
        return done

    done = rounds.interleave("reads", stores.all, options.slow_rounds, measure)
    workload = describe(files, options.slow_rounds)
    return _report(stores, "Signed reads", workload, done, READS_WANTED)


def uploads(rig: Rig) -> Report:
    stores, options = stores_of(rig), rig.options
    stores.set_garage_syncs(True)
    stored = dict.fromkeys(stores.all, 0)
    # The stores' speeds are far apart, so a store's last round sets the size of its next.
    counts = dict.fromkeys(stores.all, FIRST_UPLOADS)

    def measure(stack: Stack, _number: int) -> Round:
        fresh = Files(counts[stack], FILE_BYTES, stored[stack])
        stored[stack] += fresh.count
        rig.sandbox.require_room(3 * fresh.count * FILE_BYTES)
        load = signing.uploads(stack, "uploads", fresh)
        rig.sandbox.flush_disk()
        done = wrk.run_to_end(stack, load, options.cores)
        wrk.run_to_end(stack, signing.reads(stack, "uploads", fresh), options.cores)
        counts[stack] = max(FIRST_UPLOADS, round(done.per_second * options.seconds))
        let_settle(stack)
        return done

    for stack in stores.all:
        create_bucket(stack, "uploads")
        measure(stack, 0)
    done = rounds.interleave("uploads", stores.all, options.slow_rounds, measure)
    workload = (
        f"new objects of {FILE_BYTES // KIB} KiB, {wrk.CONNECTIONS} connections, medians of "
        f"{options.slow_rounds} rounds of about {options.seconds} s."
    )
    return _report(stores, "Signed uploads", workload, done, UPLOADS_WANTED)


def _report(
    stores: Stores, title: str, workload: str, done: Mapping[str, Sequence[Round]], wanted: float
) -> Report:
    ours = done[stores.ours.name]
    ratios = {peer.name: rounds.ratio(ours, done[peer.name]) for peer in stores.peers}
    beside = Table(["Thumbring, beside", "Requests a second, x", "A CPU second, x"])
    for name, ratio in ratios.items():
        beside.add(name, ratio, rounds.cpu_ratio(ours, done[name]))
    fastest = min(ratios, key=ratios.__getitem__)
    target = Target(f"{title}, beside {fastest}", ratios[fastest], "at least", wanted, "x")
    return Report(workload, [rounds.table(title, done), beside], [target], {title: done})
