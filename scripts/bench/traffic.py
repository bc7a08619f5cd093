"""Reads and uploads of thumbnails, beside NGINX, Varnish and, if it is installed, SeaweedFS."""

from collections.abc import Mapping, Sequence

from . import rounds, wrk
from .compare import Comparison
from .nginx import NginxCache
from .report import Report, Target
from .rig import NODES, Rig, cache_for_a_tenth, cache_for_all, describe
from .run import say
from .stack import Stack, take_peak_memory
from .varnish import Varnish
from .wrk import Load, Round

MEMORY_LIMIT_MIB = 64
# Short of 1, because a round's clock also runs while wrk connects and stops.
RATE_KEPT = 0.95


def cached(rig: Rig) -> Report:
    load, found = Load(rig.files, "random"), Comparison(rig)
    found.reads("Cached reads", load, 2.5, rig.options.rounds, cache_for_all(rig.files))
    return found.report(describe(rig.files, rig.options.rounds))


def caches(rig: Rig) -> Report:
    ours, nginx, load = rig.cluster, rig.nginx, Load(rig.files, "random")
    cache_bytes = cache_for_all(rig.files)
    rig.for_reads([ours, nginx], cache_bytes)
    rig.sandbox.require_room(rig.files.count * rig.files.size, inodes=rig.files.count)
    proxy_cache = NginxCache(rig.sandbox, nginx.back_port, 4 * wrk.CONNECTIONS)
    varnish = Varnish(rig.sandbox, nginx.back_port, cache_bytes)
    peers: list[Stack] = [proxy_cache, varnish]
    for peer in peers:
        peer.start(rig.server_cores)
    for stack in [ours, *peers]:
        wrk.read_each(stack, rig.files, rig.wrk_core)
    rig.sandbox.flush_disk()

    # With its origin frozen, a peer that is not really caching voids the run.
    nginx.back.freeze()
    done = rig.read_in_turn([ours, *peers], load, rig.options.rounds)
    nginx.back.thaw()
    for peer in peers:
        peer.stop()
    found = Comparison(rig)
    found.add("Cached reads", done, {proxy_cache.name: 1.0, varnish.name: 1.7})
    return found.report(describe(rig.files, rig.options.rounds))


def zipf(rig: Rig) -> Report:
    load, found = Load(rig.files, "zipf"), Comparison(rig)
    found.reads("Zipf reads", load, 1.4, rig.options.rounds, cache_for_a_tenth(rig.files))
    return found.report(describe(rig.files, rig.options.rounds))


def uncached(rig: Rig) -> Report:
    load, found = Load(rig.files, "random"), Comparison(rig)
    done = found.reads("Uncached reads", load, 1.3, rig.options.rounds, stacks=rig.stores)
    found.targets.append(_memory_target(done))
    return found.report(describe(rig.files, rig.options.rounds))


def serial_reads(rig: Rig) -> Report:
    load, found = Load(rig.files, "random", connections=1), Comparison(rig)
    found.reads("Uncached reads on one connection", load, 0.95, rig.options.rounds)
    return found.report(describe(rig.files, rig.options.rounds, 1))


def latency(rig: Rig) -> Report:
    stacks: list[Stack] = [rig.cluster, rig.nginx]
    rig.for_reads(stacks)
    rate = rig.fixed_rate(stacks)
    done = rig.read_in_turn(stacks, Load(rig.files, "random", rate=rate), rig.options.rounds)
    ours, theirs = (rounds.medians(done[stack.name]) for stack in stacks)
    title = f"Uncached reads at {rate:,} a second"
    return Report(
        workload=describe(rig.files, rig.options.rounds),
        tables=[rounds.table(title, done)],
        targets=[
            Target(f"p99 beside {rig.nginx.name}", ours.p99_ms / theirs.p99_ms, "at most", 1, "x"),
            rate_kept(done, rate),
        ],
        rounds={title: done},
    )


def rate_kept(done: Mapping[str, Sequence[Round]], rate: int) -> Target:
    kept = min(rounds.medians(each).per_second for each in done.values()) / rate
    return Target("Share of the rate kept up", kept, "at least", RATE_KEPT, "")


def dead_node(rig: Rig) -> Report:
    cluster = rig.cluster
    rig.for_reads([cluster])

    def read() -> Round:
        take_peak_memory(cluster)
        return rig.read_round(cluster, Load(rig.files, "random"))

    healthy, dead = [], []
    for number in range(rig.options.rounds):
        node = NODES[number % len(NODES)]
        healthy.append(read())
        cluster.kill_node(node)
        dead.append(read())
        say(
            f"{healthy[-1].per_second:,.0f} a second, and {dead[-1].per_second:,.0f} without {node}"
        )
        cluster.start_node(node)
        cluster.wait_until_up()
        # Or the healthy round would pay for the new node's first connections and reads.
        wrk.read_each(cluster, rig.files, rig.wrk_core)
    done, found = {cluster.name: dead, "Thumbring, healthy": healthy}, Comparison(rig)
    found.add("Uncached reads with a node dead", done, {"Thumbring, healthy": 0.9})
    return found.report(describe(rig.files, rig.options.rounds))


def uploads(rig: Rig) -> Report:
    return _uploads(rig, "Uploads", wrk.CONNECTIONS, 0.8)


def serial_uploads(rig: Rig) -> Report:
    return _uploads(rig, "Uploads on one connection", 1, 0.2)


def _uploads(rig: Rig, title: str, connections: int, wanted: float) -> Report:
    rig.for_uploads(rig.stores)
    count, found = rig.options.rounds, Comparison(rig)
    done = rounds.interleave(
        "uploads", rig.stores, count, lambda stack, _: rig.upload_round(stack, connections)
    )
    found.add(title, done, {rig.nginx.name: wanted})
    ours = done[rig.cluster.name]
    found.targets.append(_memory_target(ours))
    note = f" A round is {ours[0].requests:,} new files."
    return found.report(describe(rig.files, count, connections) + note)


def _memory_target(ours: Sequence[Round]) -> Target:
    largest = max(done.largest_mib for done in ours)
    return Target("Peak memory of any process", largest, "under", MEMORY_LIMIT_MIB, " MiB")
