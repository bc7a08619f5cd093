"""What must stay bounded under load: memory, and the lag between a file's two copies."""

from statistics import median, quantiles

from . import disk, rounds, wrk
from .client import send_large_file_up_and_down
from .cluster import COPIES, ProxySettings
from .report import Report, Table, Target
from .rig import FILE_BYTES, NODES, Rig, cache_for_a_tenth
from .run import KIB, MIB, say, wait_until
from .stack import take_peak_memory
from .traffic import MEMORY_LIMIT_MIB, RATE_KEPT
from .wrk import Files, Load

LAG_LIMIT_MS = 100
READS_AN_UPLOAD = 5
PARTS = 5
# "Flat" leaves room for allocators, whose peaks differ from run to run.
MEMORY_RATIO = 1.25


def cache_memory(rig: Rig) -> Report:
    target = overfill_cache(rig, rig.files)
    workload = f"{rig.files.count:,} files of {FILE_BYTES // KIB} KiB, ten times the cache."
    return Report(workload, [], [target])


def overfill_cache(rig: Rig, files: Files) -> Target:
    """The proxy's peak over a scan, Zipf reads and uniform reads of ten times what it can cache."""
    cache_bytes = cache_for_a_tenth(files)
    rig.for_reads([rig.cluster], cache_bytes)
    wrk.read_each(rig.cluster, files, rig.wrk_core)
    for order in ("zipf", "random"):
        rig.read_round(rig.cluster, Load(files, order))
    peak, cache = rig.cluster.processes["proxy"].peak_memory() / MIB, cache_bytes / MIB
    name = f"Proxy memory with a cache of {cache:,.0f} MiB"
    return Target(name, peak, "at most", round(1.25 * cache + 64, 2), " MiB")


def large_file(rig: Rig) -> Report:
    mebibytes = rig.options.large_mib
    # The proxy also spools the file once on its way in.
    rig.sandbox.require_room(COPIES + 1, mebibytes * MIB, len(NODES))
    rig.for_uploads([rig.cluster])
    take_peak_memory(rig.cluster)
    send_large_file_up_and_down(rig.cluster, mebibytes)
    peaks = {name: peak / MIB for name, peak in sorted(take_peak_memory(rig.cluster).items())}
    largest = max(peaks.values())
    return Report(
        workload=f"one file of {mebibytes:,} MiB, up and down again.",
        tables=[Table(["Process", "Peak memory, MiB"], [[*peak] for peak in peaks.items()])],
        targets=[Target("Peak memory of any process", largest, "under", MEMORY_LIMIT_MIB, " MiB")],
    )


def lag(rig: Rig) -> Report:
    cluster, options = rig.cluster, rig.options
    rig.for_uploads([cluster])
    top = median(rig.upload_round(cluster).per_second for _ in range(options.shape_rounds))
    rate = round(top / 2)

    rig.for_uploads([cluster], ProxySettings(wait_for="one"))
    fresh = rig.new_files(cluster, rate * options.seconds * options.rounds)
    done = wrk.upload_each(cluster, fresh, options.cores, rate)
    lags = _lags_ms(rig, fresh)
    wrk.read_each(cluster, fresh, options.cores)

    p99 = quantiles(lags, n=100, method="inclusive")[-1]
    table = Table(["Top uploads a second", "Sent a second", "Lag p50, ms", "p99, ms", "Most, ms"])
    table.add(round(top), round(done.per_second), median(lags), p99, max(lags))
    return Report(
        workload=f"{fresh.count:,} uploads of {FILE_BYTES // KIB} KiB with `wait_for: one`.",
        tables=[table],
        targets=[
            Target("Replication lag p99", p99, "under", LAG_LIMIT_MS, " ms"),
            Target("Share of the rate kept up", done.per_second / rate, "at least", RATE_KEPT, ""),
        ],
        rounds={"Uploads": {cluster.name: [done]}},
    )


def _lags_ms(rig: Rig, files: Files) -> list[float]:
    """A rename sets a file's change time, so the disk records when each copy came into place."""
    lags: list[float] = []

    def all_copied() -> bool:
        copies = disk.copies_of(rig.cluster, files).values()
        times = [[path.stat().st_ctime_ns for path in paths] for paths in copies]
        lags[:] = [(max(each) - min(each)) / 1e6 for each in times if len(each) == COPIES]
        return len(lags) == files.count

    rig.cluster.wait_for_empty_inboxes()
    wait_until("every upload to have its copies", all_copied, seconds=60, every=1)
    return lags


def mixed(rig: Rig) -> Report:
    cluster, cores = rig.cluster, rig.options.cores
    rig.for_uploads([cluster], ProxySettings(cache_for_a_tenth(rig.files)))
    every = READS_AN_UPLOAD + 1
    requests = -(-rig.options.mixed_requests // PARTS)
    uploads = requests // every
    first = rig.stored[cluster]
    # New files up to ten times the set, which a later row needs, and overwrites from then on.
    wrap = max(rig.tenfold.count, first)
    fresh = rig.new_files(cluster, min(wrap - first, PARTS * uploads))

    parts, peaks = {}, []
    for part in range(PARTS):
        start = first + part * uploads
        load = Load(
            rig.files, "random", requests, upload_every=every, upload_from=start, upload_wrap=wrap
        )
        take_peak_memory(cluster)
        done = wrk.run_to_end(cluster, load, cores)
        say(f"part {part + 1}/{PARTS}: {done.per_second:,.0f} a second")
        parts[f"Part {part + 1}"] = [done]
        peaks.append(take_peak_memory(cluster))
    if fresh.count:
        wrk.read_each(cluster, fresh, cores)

    memory = Table(["Peak memory, MiB", *parts])
    for name in sorted(cluster.processes):
        memory.add(name, *(peak[name] / MIB for peak in peaks))
    # The first part fills the cache and the pools.
    rise = max(peaks[-1][name] / peaks[1][name] for name in cluster.processes)
    return Report(
        workload=f"{PARTS * requests:,} requests with no error, {READS_AN_UPLOAD} reads to each "
        f"upload; {fresh.count:,} uploads were new files and the rest overwrites.",
        tables=[rounds.table("Mixed requests", parts), memory],
        targets=[Target("Memory, last part beside second", rise, "at most", MEMORY_RATIO, "x")],
        rounds={"Mixed requests": parts},
    )
