"""The command line."""

import argparse
import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

TARGET = Path(__file__).resolve().parents[2] / "target"


@dataclass(frozen=True)
class Options:
    scenarios: list[str]
    binary: Path
    dir: Path
    output: Path
    rounds: int
    seconds: int
    files: int
    uploads: int
    large_mib: int
    migration_files: int
    scale_files: list[int]
    cores: list[int]


def parse(scenarios: Collection[str]) -> Options:
    parser = argparse.ArgumentParser(
        prog="python3 -m scripts.bench",
        description="Measures Thumbring. Exits 1 if a run is void or a target is missed.",
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )

    def path(flag: str, default: Path, meaning: str) -> None:
        parser.add_argument(flag, type=Path, default=default, metavar="PATH", help=meaning)

    def number(flag: str, default: int, meaning: str) -> None:
        parser.add_argument(flag, type=_positive, default=default, metavar="N", help=meaning)

    parser.add_argument("scenarios", nargs="*", default=["traffic"], help=", ".join(scenarios))
    path("--binary", TARGET / "release/thumbring", "the thumbring to measure")
    path("--dir", TARGET / "bench", "where the temporary data goes; must be on a real disk")
    path("--output", TARGET / "bench", "where SCENARIO.md and SCENARIO.json go")
    number("--rounds", 5, "rounds behind each median")
    number("--seconds", 3, "length of a round of reads")
    number("--files", 20_000, "traffic: files to read from")
    number("--uploads", 5_000, "traffic: new files in a round of uploads")
    number("--large-mib", 1024, "traffic: size of the large file")
    number("--migration-files", 100_000, "migration: files in the cluster")
    parser.add_argument(
        "--scale-files",
        type=lambda text: sorted(set(map(_positive, text.split(",")))),
        default="100000,1000000",
        metavar="N,N",
        help="scale: numbers of files to measure at",
    )

    options = Options(**vars(parser.parse_args()), cores=sorted(os.sched_getaffinity(0)))
    for name in options.scenarios:
        if name not in scenarios:
            parser.error(f"no scenario is called {name}; choose from {', '.join(scenarios)}")
    if not options.binary.is_file():
        parser.error(f"there is no {options.binary}: use `make bench`, or pass --binary")
    if len(options.cores) < 2:
        parser.error("needs two cores: one for wrk and one for the servers")
    return options


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)
