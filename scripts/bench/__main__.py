"""Runs the scenarios named on the command line, then prints and saves their results."""

import os
import re
import shlex
import signal
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from . import migration, scale, traffic
from .options import Options, parse
from .report import Report, Result
from .run import GIB, VoidRunError, say
from .sandbox import STOP_SIGNALS, Sandbox

SCENARIOS: dict[str, Callable[[Options, Sandbox], Report]] = {
    "traffic": traffic.measure,
    "migration": migration.measure,
    "scale": scale.measure,
}


def main() -> int:
    options = parse(SCENARIOS)
    for stop in STOP_SIGNALS:
        # As an exception, so that the sandbox is cleaned up on the way out.
        signal.signal(stop, lambda number, _frame: sys.exit(128 + number))
    options.output.mkdir(parents=True, exist_ok=True)

    passed = True
    for scenario in options.scenarios:
        result = _run(scenario, options)
        (options.output / f"{scenario}.json").write_text(result.json(), encoding="utf-8")
        (options.output / f"{scenario}.md").write_text(result.markdown(), encoding="utf-8")
        print(result.markdown(), end="", flush=True)
        passed &= result.passed()
    say(f"results are in {options.output}")
    return 0 if passed else 1


def _run(scenario: str, options: Options) -> Result:
    flags = [word for word in sys.argv[1:] if word not in SCENARIOS]
    result = Result(scenario, shlex.join(["python3", "-m", "scripts.bench", scenario, *flags]))
    try:
        with Sandbox(options.dir) as sandbox:
            result.machine = _describe_machine(options, sandbox)
            result.report = SCENARIOS[scenario](options, sandbox)
    except (VoidRunError, OSError, subprocess.SubprocessError) as error:
        result.report, result.void = None, str(error)
    return result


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
