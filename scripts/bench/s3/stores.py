"""The four stores that the S3 rows share, and the buckets in them."""

from collections.abc import Mapping
from functools import cache
from pathlib import Path

from .. import wrk
from ..client import is_listening
from ..cluster import COPIES, Cluster, ProxySettings
from ..process import Cores
from ..rig import NODES, Rig, is_idle
from ..run import KIB, VoidRunError, say, wait_until
from ..sandbox import Sandbox
from ..seaweed import START_SECONDS
from ..stack import Stack
from ..wrk import Files
from . import namespace, signing
from .peers import Garage, Minio, SeaweedS3, find_programs
from .signing import Naming, spread

# wrk holds the signed heads of one batch in memory.
BATCH = 100_000
# A store that is still busy after this long is measured as it is.
IDLE_POLLS = 10


class Thumbring:
    """A cluster with no cache, seen through its S3 listener."""

    def __init__(self, sandbox: Sandbox, binary: Path, folder: str) -> None:
        self._cluster = Cluster(sandbox, binary, folder, NODES)
        self.name, self.folder = self._cluster.name, self._cluster.folder
        self.processes = self._cluster.processes
        self.port = sandbox.free_port()
        self.upload_headers: Mapping[str, str] = {}
        self.copies: int | None = COPIES

    def start(self, cores: Cores) -> None:
        credential = {"id": signing.ACCESS_KEY, "secret": signing.SECRET_KEY}
        other = {
            "s3": {"listen": f"127.0.0.1:{self.port}"},
            "credentials": [{**credential, "create_buckets": True}],
        }
        self._cluster.set_proxy(ProxySettings(other=other))
        self._cluster.start(cores)
        wait_until("the S3 listener", lambda: is_listening(self.port))

    def stop(self) -> None:
        self._cluster.stop()


class Stores:
    """All of them run on every core, beside wrk."""

    def __init__(self, rig: Rig) -> None:
        find_programs()
        namespace.enter()
        self._rig = rig
        self._garage = Garage(rig.sandbox)
        self.ours: Stack = Thumbring(rig.sandbox, rig.options.binary, "thumbring-s3")
        self.peers: list[Stack] = [SeaweedS3(rig.sandbox), Minio(rig.sandbox), self._garage]
        self.all = [self.ours, *self.peers]
        for stack in self.all:
            say(f"starting {stack.name}")
            stack.start(rig.options.cores)

    def set_garage_syncs(self, syncs: bool) -> None:
        """Syncs make a fill many times slower, and make no difference to reads or listings."""
        if self._garage.syncs != syncs:
            self._garage.stop()
            self._garage.syncs = syncs
            self._garage.start(self._rig.options.cores)

    def fill(self, stack: Stack, bucket: str, files: Files, key_of: Naming = spread) -> None:
        say(f"filling {stack.name} with {files.count:,} objects")
        # MinIO gives each object a folder and a file on each of its three drives.
        blocks = 0 if stack is self.ours else 6 * files.count
        self._rig.sandbox.require_room(COPIES * files.count * files.size + blocks * 4 * KIB, blocks)
        create_bucket(stack, bucket)
        for first in range(0, files.count, BATCH):
            batch = Files(min(BATCH, files.count - first), files.size, first)
            load = signing.uploads(stack, bucket, batch, key_of)
            wrk.run_to_end(stack, load, self._rig.options.cores)


@cache
def stores_of(rig: Rig) -> Stores:
    return Stores(rig)


def create_bucket(stack: Stack, bucket: str) -> None:
    """Returns once the bucket takes an upload. SeaweedFS makes its volumes at the first one."""
    failures: list[VoidRunError] = []

    def succeeds(method: str, path: str, body: bytes = b"") -> bool:
        try:
            signing.call(stack.port, method, path, body=body)
        except VoidRunError as error:
            failures.append(error)
            return False
        return True

    def is_ready() -> bool:
        exists = succeeds("HEAD", f"/{bucket}") or succeeds("PUT", f"/{bucket}")
        probe = f"/{bucket}/probe"
        return exists and succeeds("PUT", probe, bytes(8 * KIB)) and succeeds("DELETE", probe)

    try:
        wait_until(f"a bucket in {stack.name}", is_ready, START_SECONDS, every=0.5)
    except VoidRunError as error:
        raise VoidRunError(f"{error}: {failures[-1]}") from None


def let_settle(stack: Stack) -> None:
    """Some stores go on working after they reply, and the next store must not pay for that."""
    for _ in range(IDLE_POLLS):
        if is_idle(stack):
            return
