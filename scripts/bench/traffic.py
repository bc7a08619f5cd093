"""Uploads, uncached reads and a large file, beside NGINX in front of NGINX."""

from collections.abc import Mapping, Sequence

from . import rounds, wrk
from .client import send_large_file_up_and_down
from .cluster import COPIES, Cluster
from .nginx import Nginx
from .options import Options
from .report import Report, Table, Target
from .run import KIB, MIB, say
from .sandbox import Sandbox
from .stack import Stack, take_peak_memory
from .wrk import Files, Round

FILE_BYTES = 20 * KIB
NODES = ("a", "b", "c")
READ_RATIO = 0.65
MEMORY_LIMIT_MIB = 64


def measure(options: Options, sandbox: Sandbox) -> Report:
    stored = options.files + options.rounds * options.uploads
    # Each stack also spools the large file once on its way in.
    large_bytes = (COPIES + 3) * options.large_mib * MIB
    sandbox.require_room(stored * (COPIES + 1), FILE_BYTES, len(NODES), large_bytes)
    ours, theirs = Cluster(sandbox, options.binary, "thumbring", NODES), Nginx(sandbox)
    stacks: list[Stack] = [ours, theirs]
    files = Files(options.files, FILE_BYTES)

    for stack in stacks:
        say(f"filling {stack.name} with {files.count:,} files")
        stack.start(options.cores)
        wrk.upload_each(stack, files, options.cores)
    uploads = _uploads(options, sandbox, stacks)
    memory = {"Uploads": _peaks(stacks)}

    for stack in stacks:
        say(f"sending {options.large_mib:,} MiB up to {stack.name} and down again")
        send_large_file_up_and_down(stack, options.large_mib)
    memory[f"{options.large_mib:,} MiB file"] = _peaks(stacks)

    reads = _reads(options, sandbox, stacks, files)
    memory["Reads"] = _peaks(stacks)

    rate = {name: rounds.medians(each).per_second for name, each in reads.items()}
    ratio = rate[ours.name] / rate[theirs.name]
    largest = max(peaks[name] for peaks in memory.values() for name in ours.processes) / MIB
    return Report(
        workload=f"{files.count:,} files of {FILE_BYTES // KIB} KiB, {wrk.CONNECTIONS} "
        f"connections, medians of {options.rounds} rounds.",
        tables=[
            rounds.table("Uncached reads", reads),
            rounds.table("Uploads", uploads),
            _memory_table(memory),
        ],
        targets=[
            Target(f"Uncached reads beside {theirs.name}", ratio, "at least", READ_RATIO, "x"),
            Target("Peak memory of any process", largest, "under", MEMORY_LIMIT_MIB, " MiB"),
        ],
        rounds={"reads": reads, "uploads": uploads},
    )


def _uploads(options: Options, sandbox: Sandbox, stacks: Sequence[Stack]) -> dict[str, list[Round]]:
    def upload(stack: Stack, number: int) -> Round:
        fresh = Files(options.uploads, FILE_BYTES, options.files + number * options.uploads)
        sandbox.flush_disk()
        done = wrk.upload_each(stack, fresh, options.cores)
        wrk.read_each(stack, fresh, options.cores)
        return done

    return rounds.interleave("uploads", stacks, options.rounds, upload)


def _reads(
    options: Options, sandbox: Sandbox, stacks: Sequence[Stack], files: Files
) -> dict[str, list[Round]]:
    wrk_core, server_cores = options.cores[:1], options.cores[1:]
    for stack in stacks:
        # Restarted, not just moved, because servers choose their number of threads at start.
        stack.stop()
        stack.start(server_cores)
        wrk.read_each(stack, files, wrk_core)
    sandbox.flush_disk()

    def read(stack: Stack, _number: int) -> Round:
        return wrk.read_at_random(stack, files, wrk_core, options.seconds)

    return rounds.interleave("reads", stacks, options.rounds, read)


def _peaks(stacks: Sequence[Stack]) -> dict[str, int]:
    return {name: peak for stack in stacks for name, peak in take_peak_memory(stack).items()}


def _memory_table(memory: Mapping[str, Mapping[str, int]]) -> Table:
    table = Table(["Peak memory, MiB", *memory])
    for name in memory["Reads"]:
        table.add(name, *(peaks[name] / MIB for peaks in memory.values()))
    return table
