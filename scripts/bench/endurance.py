"""What must stay bounded under load: memory, and the lag between a file's two copies."""

import time
from concurrent.futures import ThreadPoolExecutor
from statistics import median, quantiles

from . import rounds, wrk
from .client import call, send_large_file_up_and_down
from .cluster import COPIES, Cluster, ProxySettings
from .report import Report, Table, Target
from .rig import FILE_BYTES, Rig, cache_for_a_tenth
from .run import KIB, MIB, say, wait_until
from .stack import take_peak_memory
from .traffic import MEMORY_LIMIT_MIB, RATE_KEPT
from .wrk import Load

LAG_LIMIT_MS = 100
READS_AN_UPLOAD = 5
PARTS = 5
# "Flat" leaves room for allocators, whose peaks differ from run to run.
MEMORY_RATIO = 1.25


def cache_memory(rig: Rig) -> Report:
    """The proxy's peak over a scan, Zipf reads and uniform reads of ten times what it can cache."""
    cache_bytes = cache_for_a_tenth(rig.files)
    rig.for_reads([rig.cluster], cache_bytes)
    wrk.read_each(rig.cluster, rig.files, rig.wrk_core)
    for order in ("zipf", "random"):
        rig.read_round(rig.cluster, Load(rig.files, order))
    peak, cache = rig.cluster.processes["proxy"].peak_memory() / MIB, cache_bytes / MIB
    name = f"Proxy memory with a cache of {cache:,.0f} MiB"
    target = Target(name, peak, "at most", round(1.25 * cache + 64, 2), " MiB")
    workload = f"{rig.files.count:,} files of {FILE_BYTES // KIB} KiB, ten times the cache."
    return Report(workload, [], [target])


def large_file(rig: Rig) -> Report:
    mebibytes = rig.options.large_mib
    # The proxy also spools the file once on its way in.
    rig.sandbox.require_room((COPIES + 1) * mebibytes * MIB)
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
    top = median(rig.upload_round(cluster).per_second for _ in range(options.slow_rounds))
    rate = round(top / 2)

    rig.for_uploads([cluster], ProxySettings(wait_for="one"))
    fresh = rig.new_files(cluster, rate * options.seconds * options.rounds)
    lags: list[float] = []
    with ThreadPoolExecutor(max_workers=1) as pool:
        uploads = pool.submit(wrk.upload_each, cluster, fresh, options.cores, rate)
        while len(lags) < 2 or not uploads.done():
            lags.append(_lag_ms(cluster, f"/lag/{len(lags)}.jpg"))
    done = uploads.result()
    wrk.read_each(cluster, fresh, options.cores)

    p99 = quantiles(lags, n=100, method="inclusive")[-1]
    table = Table(["Top uploads a second", "Sent a second", "Lag p50, ms", "p99, ms", "Most, ms"])
    table.add(round(top), round(done.per_second), median(lags), p99, max(lags))
    return Report(
        workload=f"{fresh.count:,} uploads of {FILE_BYTES // KIB} KiB with `wait_for: one`, "
        f"and {len(lags):,} more that were watched.",
        tables=[table],
        targets=[
            Target("Replication lag p99", p99, "under", LAG_LIMIT_MS, " ms"),
            Target("Share of the rate kept up", done.per_second / rate, "at least", RATE_KEPT, ""),
        ],
        rounds={"Uploads": {cluster.name: [done]}},
    )


def _lag_ms(cluster: Cluster, path: str) -> float:
    """From an upload's reply until `locate` shows all its copies, so one such call at the least."""
    call(cluster.port, "PUT", path, bytes(FILE_BYTES), cluster.upload_headers)
    began = time.monotonic()
    wait_until(f"{path} to be copied", lambda: cluster.copies_held(path) == COPIES, every=0.002)
    return (time.monotonic() - began) * 1e3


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
