"""Thumbring's rounds beside those of other stacks, gathered into a report of ratios."""

import time
from collections.abc import Mapping, Sequence
from operator import sub

from . import rounds, wrk
from .report import Report, Table, Target
from .rig import Rig
from .run import VoidRunError
from .stack import Stack
from .wrk import Load, Round

# Both sides flush their logs ten times a second.
LOG_FLUSH_SECONDS = 0.3


class Comparison:
    def __init__(self, rig: Rig) -> None:
        self.targets: list[Target] = []
        self._rig = rig
        self._works: dict[str, Mapping[str, Sequence[Round]]] = {}
        self._notes: list[str] = []

    def add(
        self, title: str, done: Mapping[str, Sequence[Round]], wanted: Mapping[str, float]
    ) -> None:
        """`wanted` gives the least ratio to each stack that it names."""
        self._works[title] = done
        for name, least in wanted.items():
            ratio = rounds.ratio(done[self._rig.cluster.name], done[name])
            self.targets.append(Target(f"{title}, beside {name}", ratio, "at least", least, "x"))

    def reads(
        self,
        title: str,
        load: Load,
        wanted: float | None,
        count: int,
        cache_bytes: int = 0,
        stacks: Sequence[Stack] = (),
    ) -> list[Round]:
        """Reads beside NGINX, with access logs as the options say. Returns Thumbring's rounds.

        Any other of the `stacks` takes part only while the logs are off.
        """
        rig, ours = self._rig, []
        both: list[Stack] = [rig.cluster, rig.nginx]
        for logs in rig.options.access_logs:
            name = f"{title}, with access logs" if logs else title
            taking_part = both if logs else stacks or both
            rig.for_reads(taking_part, cache_bytes, logs)
            if cache_bytes:
                wrk.read_each(rig.cluster, load.files, rig.wrk_core)
            before = rig.cluster.reads()
            done = rig.read_in_turn(taking_part, load, count)
            if cache_bytes and not self._notes:
                asked, passed_on = map(sub, rig.cluster.reads(), before)
                self._notes.append(f"{passed_on / asked:.1%} of Thumbring's reads reached a node.")
            if logs:
                _expect_logged(both, done)
            self.add(name, done, {} if wanted is None else {rig.nginx.name: wanted})
            ours += done[rig.cluster.name]
        return ours

    def report(self, workload: str) -> Report:
        beside = Table(["Thumbring's", "Beside", "Requests a second, x", "A CPU second, x"])
        for title, done in self._works.items():
            ours = done[self._rig.cluster.name]
            for name, theirs in done.items():
                if theirs is not ours:
                    ratios = rounds.ratio(ours, theirs), rounds.cpu_ratio(ours, theirs)
                    beside.add(title, name, *ratios)
        tables = [rounds.table(title, done) for title, done in self._works.items()]
        workload = " ".join([workload, *self._notes])
        return Report(workload, [*tables, beside], self.targets, self._works)


def _expect_logged(stacks: Sequence[Stack], done: Mapping[str, Sequence[Round]]) -> None:
    """Voids the run if a stack saved itself the work. Empties the logs for the next time."""
    time.sleep(LOG_FLUSH_SECONDS)
    for stack in stacks:
        log, reads = stack.folder / "access.log", sum(it.requests for it in done[stack.name])
        if (lines := log.read_bytes().count(b"\n")) < reads:
            raise VoidRunError(f"{stack.name} logged {lines:,} of {reads:,} reads")
        log.write_bytes(b"")
