"""Runs the scenarios and rows named on the command line, then prints and saves their results."""

import os
import re
import resource
import shlex
import signal
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from . import (
    anti_entropy,
    background,
    baseline,
    cards,
    chart,
    cold,
    costs,
    endurance,
    migration,
    pictures,
    scale,
    shapes,
    traffic,
    transfer,
)
from .options import Options, parse
from .report import Report, Result
from .rig import Rig
from .run import GIB, VoidRunError, say
from .s3 import listing as s3_listing
from .s3 import multipart as s3_multipart
from .s3 import traffic as s3_traffic
from .sandbox import STOP_SIGNALS, Sandbox

# Rows run in this order: those that add files come after those that want few.
SCENARIOS: dict[str, dict[str, Callable[[Rig], Report]]] = {
    "traffic": {
        "cached": traffic.cached,
        "caches": traffic.caches,
        "zipf": traffic.zipf,
        "uncached": traffic.uncached,
        "serial-reads": traffic.serial_reads,
        "connections": shapes.connections,
        "latency": traffic.latency,
        "dead-node": traffic.dead_node,
    },
    "background": {"migrating": background.migrating, "compacting": background.compacting},
    "writes": {"uploads": traffic.uploads, "serial-uploads": traffic.serial_uploads},
    "pictures": {
        "resizes": pictures.resizes,
        "cached-variants": pictures.cached,
        "flood": pictures.flood,
        "cards": cards.rate,
        "fairness": cards.fairness,
    },
    "endurance": {
        "cache-memory": endurance.cache_memory,
        "large-file": endurance.large_file,
        "lag": endurance.lag,
        "costs": costs.measure,
        "mixed": endurance.mixed,
    },
    "shapes": {
        "1kib": shapes.one_kibibyte,
        "1mib": shapes.one_mebibyte,
        "cold": cold.measure,
        "tenfold": shapes.tenfold,
    },
    "beside-baseline": {"baseline": baseline.thumbnails, "large": baseline.large_files},
    "migration": {"migration": lambda rig: migration.measure(rig.options, rig.sandbox)},
    "scale": {
        "listing": scale.listing,
        "start": scale.start,
        "rebuild": scale.rebuild,
        "verify": scale.verify,
        "anti-entropy": anti_entropy.measure,
        "node-memory": scale.memory,
    },
    "transfer": {"transfer": lambda rig: transfer.measure(rig.options, rig.sandbox)},
    # Last, since these move the benchmark into a network namespace for good.
    "s3": {
        "s3-multipart": s3_multipart.measure,
        "s3-reads": s3_traffic.reads,
        "s3-uploads": s3_traffic.uploads,
        "s3-listing": s3_listing.measure,
    },
}
ROWS = {name: row for rows in SCENARIOS.values() for name, row in rows.items()}
# The rows behind the first table of docs/benchmarks.md.
HEADLINE = [
    *("cached", "uncached", "serial-reads", "connections", "latency", "migrating", "compacting"),
    *("uploads", "serial-uploads", "tenfold", "listing", "start", "rebuild", "node-memory"),
]
# These build clusters of their own, and want the machine and the disk to themselves.
SOLITARY = ("beside-baseline", "migration", "scale", "transfer", "s3")
MOST_DESCRIPTORS = 1 << 20


def main() -> int:
    scenarios = {name: list(rows) for name, rows in SCENARIOS.items()}
    options = parse({**scenarios, "headline": HEADLINE})
    for stop in STOP_SIGNALS:
        # As an exception, so that the sandbox is cleaned up on the way out.
        signal.signal(stop, lambda number, _frame: sys.exit(128 + number))
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard, MOST_DESCRIPTORS), hard))
    options.output.mkdir(parents=True, exist_ok=True)

    results: list[Result] = []
    apart = [[row for row in options.rows if row in SCENARIOS[name]] for name in SOLITARY]
    shared = [row for row in options.rows if not any(row in rows for rows in apart)]
    for waiting in [shared, *apart]:
        while waiting:
            results += _run_until_void(waiting, options)
    _gather(options.output)
    say(f"results are in {options.output}")
    return 0 if all(result.passed() for result in results) else 1


def _run_until_void(waiting: list[str], options: Options) -> list[Result]:
    """Takes rows from `waiting` and runs them on one rig, which a void row leaves in doubt."""
    results = [_begin(waiting.pop(0))]
    try:
        with Sandbox(options.dir, options.keep) as sandbox:
            rig = Rig(options, sandbox)
            while True:
                result = results[-1]
                result.machine = _describe_machine(options, sandbox)
                result.report = ROWS[result.row](rig)
                _save(result, options.output)
                if not waiting:
                    break
                results.append(_begin(waiting.pop(0)))
    except (VoidRunError, OSError, subprocess.SubprocessError) as error:
        results[-1].report, results[-1].void = None, str(error)
        _save(results[-1], options.output)
    return results


def _begin(row: str) -> Result:
    say(f"measuring {row}")
    flags = [word for word in sys.argv[1:] if word not in (*SCENARIOS, *ROWS, "headline")]
    return Result(row, shlex.join(["python3", "-m", "scripts.bench", row, *flags]))


def _save(result: Result, output: Path) -> None:
    (output / f"{result.row}.json").write_text(result.json(), encoding="utf-8")
    (output / f"{result.row}.md").write_text(result.markdown(), encoding="utf-8")
    print(result.markdown(), end="", flush=True)


def _gather(output: Path) -> None:
    """Joins and draws the latest result of every row, from this run or an earlier one."""
    pages = (output / f"{row}.md" for row in ROWS)
    (output / "results.md").write_bytes(b"".join(p.read_bytes() for p in pages if p.exists()))
    (output / "benchmarks.svg").write_text(chart.draw(output), encoding="utf-8")


def _describe_machine(options: Options, sandbox: Sandbox) -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    system = os.uname()
    return (
        f"{len(options.cores)} cores of {model[1] if model else system.machine}, "
        f"{memory / GIB:.0f} GiB, Linux {system.release.partition('-')[0]}, {sandbox.filesystem}."
    )


if __name__ == "__main__":
    sys.exit(main())
