"""Rounds of load: taking turns between stacks, and the table of their medians."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import astuple
from statistics import median

from .report import Table
from .run import say
from .stack import Stack, take_peak_memory
from .wrk import Round


def interleave(
    work: str, stacks: Sequence[Stack], count: int, measure: Callable[[Stack, int], Round]
) -> dict[str, list[Round]]:
    """Measures each stack in turn, so that the machine's drift falls on all of them alike."""
    rounds: dict[str, list[Round]] = {stack.name: [] for stack in stacks}
    for number in range(count):
        for stack in reversed(stacks) if number % 2 else stacks:
            take_peak_memory(stack)
            done = measure(stack, number)
            say(f"{work} {number + 1}/{count}, {stack.name}: {done.per_second:,.0f} a second")
            rounds[stack.name].append(done)
    return rounds


def medians(rounds: Iterable[Round]) -> Round:
    return Round(*map(median, zip(*map(astuple, rounds), strict=True)))


def ratio(ours: Iterable[Round], theirs: Iterable[Round]) -> float:
    """The two rounds of a pair ran one after the other, so the machine's drift cancels out."""
    return median(a.per_second / b.per_second for a, b in zip(ours, theirs, strict=True))


def cpu_ratio(ours: Iterable[Round], theirs: Iterable[Round]) -> float:
    """As `ratio`, for requests in each second of the servers' CPU time."""
    return median(b.server_cpu_us / a.server_cpu_us for a, b in zip(ours, theirs, strict=True))


def table(title: str, rounds: Mapping[str, Sequence[Round]]) -> Table:
    columns = [title, "A second", "Slowest round", "Fastest round", "p50, ms", "p99, ms"]
    result = Table([*columns, "Server CPU a request, µs", "Peak memory, MiB", "Cores used by wrk"])
    for name, each in rounds.items():
        middle, rates = medians(each), [done.per_second for done in each]
        result.add(
            name,
            *map(round, [middle.per_second, min(rates), max(rates)]),
            middle.p50_ms,
            middle.p99_ms,
            round(middle.server_cpu_us),
            round(max(done.memory_mib for done in each)),
            middle.wrk_cores,
        )
    return result
