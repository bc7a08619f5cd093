"""The command line."""

import argparse
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

TARGET = Path(__file__).resolve().parents[2] / "target"
ACCESS_LOGS = {"off": [False], "on": [True], "both": [False, True]}


@dataclass(frozen=True)
class Options:
    rows: list[str]
    binary: Path
    fill: Path
    baseline: Path | None
    dir: Path
    keep: bool
    photos: Path
    output: Path
    rounds: int
    slow_rounds: int
    seconds: int
    rate: int | None
    files: int
    uploads: int
    large_mib: int
    mixed_requests: int
    many_connections: int
    migration_files: int
    transfer_files: int
    s3_files: int
    s3_keys: int
    s3_peer_keys: int
    s3_multipart_mib: int
    scale_files: list[int]
    memory_files: list[int]
    access_logs: list[bool]
    cores: list[int]


def parse(scenarios: Mapping[str, Sequence[str]]) -> Options:
    """`scenarios` gives the names of each scenario's rows."""
    parser = argparse.ArgumentParser(
        prog="python3 -m scripts.bench",
        description="Measures Thumbring. Exits 1 if a run is void or a target is missed.",
        epilog="Rows. "
        + " ".join(f"{name}: {', '.join(rows)}." for name, rows in scenarios.items()),
        formatter_class=argparse.ArgumentDefaultsHelpFormatter,
    )

    def path(flag: str, default: Path | None, meaning: str) -> None:
        parser.add_argument(flag, type=Path, default=default, metavar="PATH", help=meaning)

    def number(flag: str, default: int | None, meaning: str) -> None:
        parser.add_argument(flag, type=_positive, default=default, metavar="N", help=meaning)

    def sizes(flag: str, default: str, meaning: str) -> None:
        parser.add_argument(flag, type=_sizes, default=default, metavar="N,N", help=meaning)

    parser.add_argument("names", nargs="*", default=["headline"], help="scenarios, or single rows")
    path("--binary", TARGET / "release/thumbring", "the thumbring to measure")
    path("--baseline", None, "baseline, large: another thumbring to compare with")
    path("--fill", None, "scale: the `fill` example; if not given, examples/fill beside the binary")
    path("--dir", TARGET / "bench", "where the temporary data goes; must be on a real disk")
    parser.add_argument("--keep", action="store_true", help="leave that data in place afterwards")
    path("--output", TARGET / "bench", "where ROW.md, ROW.json and the chart go")
    path("--photos", Path("/usr/share/backgrounds/mate/nature"), "pictures: a folder of .jpg files")
    number("--rounds", 5, "rounds behind each median")
    number("--slow-rounds", 3, "the same for rows with slow rounds, such as connections and start")
    number("--seconds", 3, "length of a round of reads")
    parser.add_argument(
        "--access-logs",
        choices=ACCESS_LOGS,
        default="both",
        help="whether reads beside NGINX run with the access logs of both off, on, or each in turn",
    )
    number("--rate", None, "fixed reads a second; if not given, half the slower stack's top rate")
    number("--files", 20_000, "files to read from")
    number("--uploads", 5_000, "new files in a round of uploads")
    number("--large-mib", 1024, "large-file: its size")
    number("--mixed-requests", 2_000_000, "mixed: requests in all")
    number("--many-connections", 5_000, "connections: how many")
    number("--migration-files", 100_000, "migration: files in the cluster")
    number("--transfer-files", 100_000, "transfer: files to import and export")
    number("--s3-files", 5_000, "s3-reads: objects to read from")
    number("--s3-keys", 1_000_000, "s3-listing: keys in Thumbring's bucket")
    number("--s3-peer-keys", 10_000, "s3-listing: keys in each peer's bucket, which fills slowly")
    number("--s3-multipart-mib", 5 * 1024, "s3-multipart: the object's size")
    sizes("--scale-files", "100000,1000000", "scale: the numbers of files on a node")
    sizes("--memory-files", "1000000,10000000", "node-memory: the numbers of files on a node")

    given = vars(parser.parse_intermixed_args())
    known = list(dict.fromkeys(row for rows in scenarios.values() for row in rows))
    chosen = {row for name in given.pop("names") for row in scenarios.get(name, [name])}
    for name in chosen.difference(known):
        parser.error(f"no scenario or row is called {name}; --help lists them")
    given["fill"] = given["fill"] or given["binary"].parent / "examples/fill"
    given["access_logs"] = ACCESS_LOGS[given["access_logs"]]
    options = Options(
        **given,
        rows=[row for row in known if row in chosen],
        cores=sorted(os.sched_getaffinity(0)),
    )
    if options.files < 100 or options.mixed_requests < 100:
        parser.error("--files and --mixed-requests must be at least 100")
    if not options.binary.is_file():
        parser.error(f"there is no {options.binary}: use `make bench`, or pass --binary")
    for row in chosen.intersection(scenarios["beside-baseline"]):
        if not (options.baseline and options.baseline.is_file()):
            parser.error(f"the {row} row needs --baseline, with the path of another thumbring")
    if chosen.intersection(scenarios["scale"]) and not options.fill.is_file():
        parser.error(f"there is no {options.fill}: use `make bench`, or pass --fill")
    if len(options.cores) < 2:
        parser.error("needs two cores: one for wrk and one for the servers")
    return options


def _sizes(text: str) -> list[int]:
    return sorted(set(map(_positive, text.split(","))))


def _positive(text: str) -> int:
    if not text.isdecimal() or int(text) == 0:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number above zero")
    return int(text)
