"""The stacks that rows share. Each is started and filled when a row first asks for it."""

import shutil
import time
from collections.abc import Sequence
from functools import cached_property

from . import pair, rounds, wrk
from .cluster import COPIES, Cluster, ProxySettings
from .nginx import Nginx
from .options import Options
from .process import Cores
from .run import KIB, MIB, say, wait_until
from .sandbox import Sandbox
from .seaweed import Seaweed
from .stack import Stack, cpu_seconds
from .wrk import Files, Load, Round

FILE_BYTES = 20 * KIB
NODES = ("a", "b", "c")


class Rig:
    def __init__(self, options: Options, sandbox: Sandbox) -> None:
        self.options = options
        self.sandbox = sandbox
        self.files = Files(options.files, FILE_BYTES)
        self.tenfold = Files(10 * options.files, FILE_BYTES)
        self.wrk_core, self.server_cores = options.cores[:1], options.cores[1:]
        # Each stack holds the files of FILE_BYTES that are numbered below this.
        self.stored: dict[Stack, int] = {}
        self._cores: dict[Stack, Cores] = {}
        self._rates: dict[tuple[Stack, ...], int] = {}
        self._pairs: dict[int, Cluster] = {}

    @cached_property
    def cluster(self) -> Cluster:
        return Cluster(self.sandbox, self.options.binary, "thumbring", NODES)

    @cached_property
    def baseline(self) -> Cluster:
        assert self.options.baseline, "the command line requires it"
        cluster = Cluster(self.sandbox, self.options.baseline, "baseline", NODES)
        cluster.name = "Baseline"
        return cluster

    @cached_property
    def nginx(self) -> Nginx:
        many = self.options.many_connections if "connections" in self.options.rows else 0
        return Nginx(self.sandbox, clients=max(many, 4 * wrk.CONNECTIONS))

    @cached_property
    def stores(self) -> list[Stack]:
        """Every stack that takes uploads."""
        optional = [Seaweed(self.sandbox)] if shutil.which("weed") else []
        return [self.cluster, self.nginx, *optional]

    def pair_with(self, count: int) -> Cluster:
        """Two nodes that each hold `count` tiny files."""
        if count not in self._pairs:
            self._pairs[count] = pair.filled(self.options, self.sandbox, count)
        return self._pairs[count]

    def for_reads(
        self, stacks: Sequence[Stack], cache_bytes: int = 0, access_logs: bool = False
    ) -> None:
        """Fills the stacks, keeps them off wrk's core, and reads the files into the page cache."""
        for stack in stacks:
            self.fill(stack, self.files.count)
            if self.place(stack, self.server_cores):
                wrk.read_each(stack, self.files, self.wrk_core)
        self.cluster.set_proxy(ProxySettings(cache_bytes, access_log=access_logs))
        self.nginx.set_access_log(access_logs)
        self.sandbox.flush_disk()

    def for_uploads(self, stacks: Sequence[Stack], proxy: ProxySettings | None = None) -> None:
        """Fills the stacks and gives them all cores."""
        for stack in stacks:
            self.fill(stack, self.files.count)
            self.place(stack, self.options.cores)
        self.cluster.set_proxy(proxy or ProxySettings())
        self.nginx.set_access_log(False)
        self.sandbox.flush_disk()

    def fill(self, stack: Stack, count: int) -> None:
        if (missing := count - self.stored.get(stack, 0)) > 0:
            say(f"filling {stack.name} to {count:,} files")
            if stack is self.cluster:
                self.cluster.set_proxy(ProxySettings())
            self.place(stack, self.options.cores)
            wrk.upload_each(stack, self.new_files(stack, missing), self.options.cores)

    def new_files(self, stack: Stack, count: int) -> Files:
        """The next files that the stack lacks, which the caller must upload."""
        self.sandbox.require_room(count * COPIES * FILE_BYTES, inodes=count)
        first = self.stored.get(stack, 0)
        self.stored[stack] = first + count
        return Files(count, FILE_BYTES, first)

    def upload_round(self, stack: Stack, connections: int = wrk.CONNECTIONS) -> Round:
        # One connection is several times slower.
        count = self.options.uploads if connections > 1 else -(-self.options.uploads // 5)
        fresh = self.new_files(stack, count)
        self.sandbox.flush_disk()
        done = wrk.upload_each(stack, fresh, self.options.cores, connections=connections)
        wrk.read_each(stack, fresh, self.options.cores)
        return done

    def read_round(self, stack: Stack, load: Load) -> Round:
        done = wrk.run_timed(stack, load, self.wrk_core, self.options.seconds)
        self._wait_for_leftovers(stack, load)
        return done

    def check_round(self, stack: Stack, load: Load) -> None:
        """A round that is not timed, in which every body is compared. It also warms the stack."""
        wrk.run_checked(stack, load, self.wrk_core, seconds=1)
        self._wait_for_leftovers(stack, load)

    def read_in_turn(
        self, stacks: Sequence[Stack], load: Load, count: int
    ) -> dict[str, list[Round]]:
        for stack in stacks:
            self.check_round(stack, load)
        return rounds.interleave("reads", stacks, count, lambda s, _: self.read_round(s, load))

    def fixed_rate(self, stacks: Sequence[Stack]) -> int:
        """A rate of reads that all the stacks can keep up. It stays the same for the whole run."""
        if (key := tuple(stacks)) not in self._rates:
            tops = (self.read_round(it, Load(self.files, "random")).per_second for it in stacks)
            self._rates[key] = self.options.rate or round(min(tops) / 2)
        return self._rates[key]

    def _wait_for_leftovers(self, stack: Stack, load: Load) -> None:
        """wrk leaves a request on each connection, and the next round must not pay for them."""
        if load.connections > wrk.CONNECTIONS:
            wait_until(f"{stack.name} to go idle", lambda: is_idle(stack))
            self.cluster.wait_until_up()

    def place(self, stack: Stack, cores: Cores) -> bool:
        """Whether it had to start. Servers choose their number of threads then, so cannot move."""
        if self._cores.get(stack) == cores:
            return False
        stack.stop()
        stack.start(cores)
        self._cores[stack] = cores
        return True


def is_idle(stack: Stack) -> bool:
    before = cpu_seconds(stack)
    time.sleep(0.2)
    return cpu_seconds(stack) - before < 0.05


def describe(files: Files, count: int, connections: int = wrk.CONNECTIONS) -> str:
    return (
        f"{files.count:,} files of {files.size // KIB:,} KiB, {connections:,} "
        f"connection{'s' * (connections > 1)}, medians of {count} rounds."
    )


def cache_for_all(files: Files) -> int:
    return 2 * files.count * files.size + 64 * MIB


def cache_for_a_tenth(files: Files) -> int:
    return files.count * files.size // 10
