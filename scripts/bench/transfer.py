"""Import and export of awkwardly named files: speed beside wrk's uploads, memory, and fidelity."""

import os
import random
import re
import subprocess
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from . import wrk
from .cluster import COPIES, Cluster
from .options import Options
from .process import confined
from .report import Report, Table, Target
from .run import KIB, VoidRunError, say
from .sandbox import Sandbox
from .wrk import Files

FILE_BYTES = 20 * KIB
NODES = ("a", "b", "c")
FOLDERS = 256
FIRST_TIME = 1_000_000_000
RATE_RATIO = 0.7
MEMORY_LIMIT_MIB = 100
# Neighbours differ only in case or in Unicode form, and share a folder and a number.
NAMES = (
    b"photo.jpg",
    b"PHOTO.JPG",
    "caf\u00e9.jpg".encode(),
    "cafe\u0301.jpg".encode(),
    b"my cat+dog #1?&=.jpg",
    b"100% %2f%zz.jpg",
    b"line\nbreak\x1b[2J",
    b"latin \xe9\xff.jpg",
    b'back\\slash*:"<>|. ',
    b"long " + b"n" * 235,
)


@dataclass(frozen=True)
class Run:
    seconds: float
    cpu_seconds: float
    memory_mib: float


def measure(options: Options, sandbox: Sandbox) -> Report:
    count = options.transfer_files
    # Two clusters, the tree and its export.
    sandbox.require_room(count * (2 * COPIES + 2) * FILE_BYTES, inodes=2 * count)
    tree, out = sandbox.folder("tree"), sandbox.folder("export")
    say(f"writing {count:,} files")
    _write(tree, count)

    # Each side fills a new cluster of its own with as many files.
    say("uploading as many with wrk")
    cluster = Cluster(sandbox, options.binary, "wrk", NODES)
    cluster.start(options.cores)
    sandbox.flush_disk()
    uploads = wrk.upload_each(cluster, Files(count, FILE_BYTES), options.cores).per_second
    cluster.stop()

    cluster = Cluster(sandbox, options.binary, "transfer", NODES)
    cluster.start(options.cores)
    runs = {}
    for command, folder in (("import", tree), ("export", out)):
        for name, moved in ((command, count), (f"{command} again", 0)):
            say(name)
            sandbox.flush_disk()
            runs[name] = _run(options, cluster, [command, str(folder)], moved, count - moved)
    say("comparing")
    _compare(out, count)

    columns = ["Run", "Files a second", "Beside wrk's uploads, x", "Client CPU a file, µs"]
    table = Table([*columns, "Client memory, MiB"])
    ratios = {name: count / run.seconds / uploads for name, run in runs.items()}
    table.add("Uploads with wrk", round(uploads), 1.0, "", "")
    for name, run in runs.items():
        rate, cpu = round(count / run.seconds), round(run.cpu_seconds * 1e6 / count)
        table.add(name.capitalize(), rate, ratios[name], cpu, run.memory_mib)
    memory = max(run.memory_mib for run in runs.values())
    return Report(
        workload=f"{count:,} files of {FILE_BYTES // KIB} KiB with awkward names, "
        f"{wrk.CONNECTIONS} connections, one run each. Every name, byte and time came back.",
        tables=[table],
        targets=[
            Target("Import beside the upload rate", ratios["import"], "at least", RATE_RATIO, "x"),
            Target("Export beside the upload rate", ratios["export"], "at least", RATE_RATIO, "x"),
            Target("Peak client memory", memory, "under", MEMORY_LIMIT_MIB, " MiB"),
        ],
    )


def _files(root: Path, count: int) -> Iterator[tuple[Path, bytes, int]]:
    """Each file's path, bytes and modification time, which follow from its number."""
    noise = random.Random(0).randbytes(2 * FILE_BYTES)
    for number in range(count):
        group, kind = divmod(number, len(NAMES))
        name = b"album %d/%d %s" % (group % FOLDERS, group, NAMES[kind])
        start = number % FILE_BYTES
        body = number.to_bytes(8) + noise[start : start + FILE_BYTES - 8]
        yield root / os.fsdecode(name), body, FIRST_TIME + number


def _write(tree: Path, count: int) -> None:
    for folder in range(FOLDERS):
        (tree / f"album {folder}").mkdir()
    for path, body, modified in _files(tree, count):
        path.write_bytes(body)
        os.utime(path, (modified, modified))


def _compare(out: Path, count: int) -> None:
    for path, body, modified in _files(out, count):
        if path.read_bytes() != body or path.stat().st_mtime != modified:
            raise VoidRunError(f"{str(path)!a} came back with other bytes or another time")
    found = sum(len(names) for _, _, names in os.walk(out))
    if found != count + 1:
        raise VoidRunError(f"the export has {found:,} files, not {count:,} and a manifest")


def _run(options: Options, cluster: Cluster, words: list[str], moved: int, unchanged: int) -> Run:
    """Times the whole command, its listing and its last sync included."""
    command = cluster.command(*words)
    log = cluster.folder / "client.txt"
    began, peak_kib = time.monotonic(), 0
    with log.open("wb") as output:
        child = subprocess.Popen(confined(command, options.cores), stdout=output, stderr=output)
    # The peak that wait4 gives would include this interpreter's size at the fork.
    while not (ended := os.wait4(child.pid, os.WNOHANG))[0]:
        if peak := re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{child.pid}/status").read_text()):
            peak_kib = max(peak_kib, int(peak[1]))
        time.sleep(0.02)
    seconds = time.monotonic() - began
    _, status, usage = ended
    child.returncode = os.waitstatus_to_exitcode(status)
    # Anything more than the summary is a failure, or an upload with too few copies.
    said = log.read_text()
    wanted = rf"{moved} \w+ \(.*\), {unchanged} unchanged, 0 skipped, 0 failed, .*\n"
    if child.returncode or not re.fullmatch(wanted, said):
        raise VoidRunError(f"{words[0]} ended with status {child.returncode}: {said[-1000:]}")
    return Run(seconds, usage.ru_utime + usage.ru_stime, peak_kib / KIB)
