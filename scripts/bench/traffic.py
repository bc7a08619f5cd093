"""Reads and uploads of thumbnails, beside NGINX, Varnish and, if it is installed, SeaweedFS."""

from collections.abc import Mapping, Sequence

from . import rounds, wrk
from .nginx import NginxCache
from .report import Report, Table, Target
from .rig import NODES, Rig, cache_for_a_tenth, cache_for_all, describe
from .run import say
from .stack import Stack, take_peak_memory
from .varnish import Varnish
from .wrk import Load, Round

MEMORY_LIMIT_MIB = 64
# Short of 1, because a round's clock also runs while wrk connects and stops.
RATE_KEPT = 0.95

Rounds = Mapping[str, Sequence[Round]]


def cached(rig: Rig) -> Report:
    ours, nginx = rig.cluster, rig.nginx
    cache_bytes = cache_for_all(rig.files)
    rig.for_reads([ours, nginx], cache_bytes)
    rig.sandbox.require_room(rig.files.count, rig.files.size, nodes=1)
    proxy_cache = NginxCache(rig.sandbox, nginx.back_port, 4 * wrk.CONNECTIONS)
    varnish = Varnish(rig.sandbox, nginx.back_port, cache_bytes)
    peers: list[Stack] = [proxy_cache, varnish]
    for peer in peers:
        peer.start(rig.server_cores)
    for stack in [ours, *peers]:
        wrk.read_each(stack, rig.files, rig.wrk_core)
    rig.sandbox.flush_disk()

    def read(stack: Stack, _number: int) -> Round:
        # With its origin frozen, a peer that is not really caching voids the run.
        if stack in peers:
            nginx.back.freeze()
        done = rig.read_round(stack, Load(rig.files, "random"))
        nginx.back.thaw()
        return done

    hits = ours.cache_hits()
    done = rounds.interleave("reads", [ours, nginx, *peers], rig.options.rounds, read)
    note = _hit_share(rig, done, hits)
    for peer in peers:
        peer.stop()
    wanted = {nginx.name: 2.0, proxy_cache.name: 1.0, varnish.name: 1.7}
    return _report(rig, "Cached reads", done, wanted, note)


def zipf(rig: Rig) -> Report:
    stacks: list[Stack] = [rig.cluster, rig.nginx]
    rig.for_reads(stacks, cache_for_a_tenth(rig.files))
    load = Load(rig.files, "zipf")
    rig.read_round(rig.cluster, load)
    hits = rig.cluster.cache_hits()
    done = rig.read_in_turn(stacks, load, rig.options.rounds)
    return _report(rig, "Zipf reads", done, {rig.nginx.name: 1.4}, _hit_share(rig, done, hits))


def uncached(rig: Rig) -> Report:
    rig.for_reads(rig.stores)
    done = rig.read_in_turn(rig.stores, Load(rig.files, "random"), rig.options.rounds)
    report = _report(rig, "Uncached reads", done, {rig.nginx.name: 0.85})
    report.targets.append(_memory_target(done[rig.cluster.name]))
    return report


def latency(rig: Rig) -> Report:
    stacks: list[Stack] = [rig.cluster, rig.nginx]
    rig.for_reads(stacks)
    rate = rig.fixed_rate(stacks)
    done = rig.read_in_turn(stacks, Load(rig.files, "random", rate=rate), rig.options.rounds)
    ours, theirs = (rounds.medians(done[stack.name]) for stack in stacks)
    kept = min(ours.per_second, theirs.per_second) / rate
    title = f"Uncached reads at {rate:,} a second"
    return Report(
        workload=describe(rig.files, rig.options.rounds),
        tables=[rounds.table(title, done)],
        targets=[
            Target(f"p99 beside {rig.nginx.name}", ours.p99_ms / theirs.p99_ms, "at most", 1, "x"),
            Target("Share of the rate that both kept up", kept, "at least", RATE_KEPT, ""),
        ],
        rounds={title: done},
    )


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
    done = {cluster.name: dead, "Thumbring, healthy": healthy}
    return _report(rig, "Uncached reads with a node dead", done, {"Thumbring, healthy": 0.9})


def uploads(rig: Rig) -> Report:
    rig.for_uploads(rig.stores)
    count = rig.options.rounds
    done = rounds.interleave("uploads", rig.stores, count, lambda stack, _: rig.upload_round(stack))
    note = f" A round is {rig.options.uploads:,} new files."
    report = _report(rig, "Uploads", done, {rig.nginx.name: 0.25}, note)
    report.targets.append(_memory_target(done[rig.cluster.name]))
    return report


def _report(
    rig: Rig, title: str, done: Rounds, wanted: Mapping[str, float], note: str = ""
) -> Report:
    ours = done[rig.cluster.name]
    our_cpu = rounds.medians(ours).server_cpu_us
    beside = Table(["Thumbring beside", "Requests a second, x", "Requests a CPU second, x"])
    for name, theirs in done.items():
        if theirs is not ours:
            cheaper = rounds.medians(theirs).server_cpu_us / our_cpu
            beside.add(name, rounds.ratio(ours, theirs), cheaper)
    return Report(
        workload=describe(rig.files, rig.options.rounds) + note,
        tables=[rounds.table(title, done), beside],
        targets=[
            Target(f"{title} beside {name}", rounds.ratio(ours, done[name]), "at least", limit, "x")
            for name, limit in wanted.items()
        ],
        rounds={title: done},
    )


def _hit_share(rig: Rig, done: Rounds, hits_before: float) -> str:
    reads = sum(each.requests for each in done[rig.cluster.name])
    # wrk leaves a few replies uncounted when its time is up.
    share = min(1, (rig.cluster.cache_hits() - hits_before) / reads)
    return f" Thumbring's cache answered {share:.0%}."


def _memory_target(ours: Sequence[Round]) -> Target:
    largest = max(done.largest_mib for done in ours)
    return Target("Peak memory of any process", largest, "under", MEMORY_LIMIT_MIB, " MiB")
