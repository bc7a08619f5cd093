"""This binary beside another build of Thumbring, to show what a change costs or gains."""

from collections.abc import Mapping, Sequence
from statistics import median

from . import rounds, wrk
from .cluster import Cluster, ProxySettings
from .report import Report, Table, Target
from .rig import NODES, Rig, cache_for_all, describe
from .wrk import Load, Round

# Below 1, because two clusters of one binary differ by a few percent too.
NO_LOSS = 0.95


def measure(rig: Rig) -> Report:
    assert rig.options.baseline, "the command line requires it"
    ours, theirs = rig.cluster, Cluster(rig.sandbox, rig.options.baseline, "baseline", NODES)
    theirs.name = "Baseline"
    both, count = [ours, theirs], rig.options.rounds
    done: dict[str, Mapping[str, Sequence[Round]]] = {}

    for title, cache_bytes in [("Cached reads", cache_for_all(rig.files)), ("Uncached reads", 0)]:
        rig.for_reads(both)
        for cluster in both:
            cluster.set_proxy(ProxySettings(cache_bytes))
            wrk.read_each(cluster, rig.files, rig.wrk_core)
        done[title] = rig.read_in_turn(both, Load(rig.files, "random"), count)
    rig.for_uploads(both)
    done["Uploads"] = rounds.interleave("uploads", both, count, lambda it, _: rig.upload_round(it))

    beside = Table(["Beside the baseline", "Requests a second, x", "Requests a CPU second, x"])
    targets = []
    for title, each in done.items():
        # The two halves of a pair ran one after the other, so the machine's drift cancels out.
        pairs = list(zip(each[ours.name], each[theirs.name], strict=True))
        faster = median(new.per_second / old.per_second for new, old in pairs)
        cheaper = median(old.server_cpu_us / new.server_cpu_us for new, old in pairs)
        beside.add(title, faster, cheaper)
        targets.append(Target(f"{title} beside the baseline", faster, "at least", NO_LOSS, "x"))
    return Report(
        workload=describe(rig.files, count),
        tables=[*(rounds.table(title, each) for title, each in done.items()), beside],
        targets=targets,
        rounds=done,
    )
