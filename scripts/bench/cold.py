"""Whether reads that wait for the disk hold up reads that need not.

Two clients run at once at fixed rates. One reads a few warm files. The other reads other files
once each: from the disk in one round, and from the page cache in the next, for comparison.
"""

from concurrent.futures import ThreadPoolExecutor

from . import disk, rounds, wrk
from .report import Report, Table, Target
from .rig import FILE_BYTES, Rig
from .run import KIB, VoidRunError
from .stack import Stack
from .wrk import Files, Load, Round

P99_RATIO = 2
CASES = {"cold": True, "warm": False}


def measure(rig: Rig) -> Report:
    stacks: list[Stack] = [rig.cluster, rig.nginx]
    rig.for_reads(stacks)
    seconds, count = rig.options.seconds, rig.options.slow_rounds
    warm = Files(rig.files.count // 10, FILE_BYTES)
    rate = max(1, min(rig.fixed_rate(stacks) // 2, (rig.files.count - warm.count) // seconds))
    others = Files(rate * seconds, FILE_BYTES, warm.count)
    scattered = Load(others, "scattered", others.count, rate)

    watched: dict[str, list[Round]] = {}
    beside: dict[str, list[Round]] = {}
    for _ in range(count):
        for stack in stacks:
            for case, evicted in CASES.items():
                if evicted:
                    disk.evict(stack.folder)
                    wrk.read_each(stack, warm, rig.wrk_core)
                before = _disk_bytes(stack)
                with ThreadPoolExecutor(max_workers=1) as pool:
                    other = pool.submit(wrk.run_to_end, stack, scattered, rig.wrk_core)
                    done = rig.read_round(stack, Load(warm, "random", rate=rate))
                if evicted and _disk_bytes(stack) - before < 0.9 * others.count * others.size:
                    raise VoidRunError(f"{stack.name} did not read the evicted files from disk")
                watched.setdefault(f"{stack.name}, others {case}", []).append(done)
                beside.setdefault(f"{stack.name}, others {case}", []).append(other.result())

    columns = ["Reads", "Warm a second", "p50, ms", "p99, ms", "Others a second"]
    table = Table([*columns, "p50, ms", "p99, ms"])
    for name in watched:
        one, two = rounds.medians(watched[name]), rounds.medians(beside[name])
        figures = (round(one.per_second), one.p50_ms, one.p99_ms)
        table.add(name, *figures, round(two.per_second), two.p50_ms, two.p99_ms)
    cold, control = (rounds.medians(watched[f"{rig.cluster.name}, others {c}"]) for c in CASES)
    stall = cold.p99_ms / control.p99_ms
    return Report(
        workload=f"{warm.count:,} warm files and {others.count:,} others of {FILE_BYTES // KIB} "
        f"KiB, each set read at {rate:,} a second, cache off, medians of {count} rounds.",
        tables=[table],
        targets=[Target("Warm p99, others cold beside warm", stall, "at most", P99_RATIO, "x")],
        rounds={"Warm files": watched, "Other files": beside},
    )


def _disk_bytes(stack: Stack) -> int:
    return sum(process.bytes_from_disk() for process in stack.processes.values())
