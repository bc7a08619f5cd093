"""The costs that bound a large cluster: the work of an upload and of idling, and connections."""

import re
import time
from collections import Counter
from dataclasses import dataclass

from . import wrk
from .cluster import Cluster, ProxySettings
from .report import Report, Table
from .rig import FILE_BYTES, Rig
from .run import KIB

# So slow that events are seldom batched, as when a hundred nodes share the uploads.
TRICKLE = 200


@dataclass(frozen=True)
class Usage:
    commands: Counter[str]
    redis_seconds: float
    proxy_seconds: float
    node_seconds: float

    def since(self, earlier: "Usage") -> "Usage":
        return Usage(
            self.commands - earlier.commands,
            self.redis_seconds - earlier.redis_seconds,
            self.proxy_seconds - earlier.proxy_seconds,
            self.node_seconds - earlier.node_seconds,
        )

    def each(self, count: float) -> list[float]:
        """Commands, then microseconds of CPU in Redis, the proxy and all nodes."""
        seconds = (self.redis_seconds, self.proxy_seconds, self.node_seconds)
        return [self.commands.total() / count, *(round(cpu * 1e6 / count) for cpu in seconds)]


def measure(rig: Rig) -> Report:
    cluster, options = rig.cluster, rig.options
    rig.for_uploads([cluster])
    work = Table(["Cost of", "Redis commands", "Redis CPU, µs", "Proxy CPU, µs", "Nodes' CPU, µs"])
    before = _usage(cluster)
    time.sleep(options.seconds)
    work.add("An idle second", *_usage(cluster).since(before).each(options.seconds))

    commands = Table(["Redis commands for an upload", "Commands"])
    for wait_for in ("all", "one"):
        rig.for_uploads([cluster], ProxySettings(wait_for=wait_for))
        for rate, count in (TRICKLE, TRICKLE * options.seconds), (0, options.uploads):
            fresh = rig.new_files(cluster, count)
            before = _usage(cluster)
            done = wrk.upload_each(cluster, fresh, options.cores, rate)
            cluster.wait_for_empty_inboxes()
            used = _usage(cluster).since(before)
            case = f"wait_for: {wait_for}, at {done.per_second:,.0f} a second"
            work.add(f"An upload, {case}", *used.each(count))
            each = ((name.upper(), calls / count) for name, calls in used.commands.most_common())
            commands.add(case, ", ".join(f"{n:.2f} {name}" for name, n in each if n >= 0.01))

    return Report(
        workload=f"{len(cluster.members)} nodes and a proxy, files of {FILE_BYTES // KIB} KiB, "
        f"{wrk.CONNECTIONS} connections.",
        tables=[work, commands, _connections(cluster)],
        targets=[],
    )


def _usage(cluster: Cluster) -> Usage:
    info = cluster.redis("INFO", "all")
    calls = re.findall(r"^cmdstat_(\S+):calls=(\d+)", info, re.M)
    return Usage(
        commands=Counter({name.replace("|", " "): int(n) for name, n in calls if name != "info"}),
        # Redis's own figure is finer than the kernel's ticks.
        redis_seconds=sum(map(float, re.findall(r"^used_cpu_(?:sys|user):(\S+)", info, re.M))),
        proxy_seconds=cluster.processes["proxy"].cpu_seconds(),
        node_seconds=sum(cluster.node(node).cpu_seconds() for node in cluster.members),
    )


def _connections(cluster: Cluster) -> Table:
    table = Table(["Connections after the uploads", "To Redis", "To nodes"])
    nodes = list(cluster.node_ports.values())
    for name, process in sorted(cluster.processes.items()):
        if name != "redis":
            to_redis = process.connections_to([cluster.redis_port])
            table.add(name, to_redis, process.connections_to(nodes))
    return table
