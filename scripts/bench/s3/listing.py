"""The time for one page of ListObjectsV2, beside the fastest peer."""

import random
import time
from collections.abc import Sequence
from statistics import median
from xml.etree import ElementTree

from ..report import Report, Table, Target
from ..rig import Rig
from ..run import VoidRunError
from ..stack import Stack
from ..wrk import Files
from . import signing
from .stores import let_settle, stores_of

BUCKET = "listing"
PAGE = 1000
OBJECT_BYTES = 16
# A walk seeks to a random key, and then follows this many continuation tokens.
LATER_PAGES = 3
CASES = ("A page from a random key", "A page from a token")


def measure(rig: Rig) -> Report:
    stores, options = stores_of(rig), rig.options
    stores.set_garage_syncs(False)
    keys: dict[Stack, list[str]] = {}
    for stack in stores.all:
        count = options.s3_keys if stack is stores.ours else options.s3_peer_keys
        stores.fill(stack, BUCKET, Files(count, OBJECT_BYTES), _key_of)
        keys[stack] = sorted(map(_key_of, range(count)))
    rig.sandbox.flush_disk()
    page = max(1, min(PAGE, min(options.s3_keys, options.s3_peer_keys) // (LATER_PAGES + 2)))

    walks: dict[Stack, list[tuple[float, float]]] = {stack: [] for stack in stores.all}
    count, places = 2 * options.rounds, random.Random(0)
    for number in range(count):
        for stack in reversed(stores.all) if number % 2 else stores.all:
            start = places.randrange(max(1, len(keys[stack]) - (LATER_PAGES + 1) * page))
            walks[stack].append(_walk(stack, keys[stack], start, page))
            let_settle(stack)

    times = {it: [median(case) for case in zip(*walks[it], strict=True)] for it in stores.all}
    table = Table(["Store", "Keys in the bucket", *(f"{case}, ms" for case in CASES)])
    for stack in stores.all:
        table.add(stack.name, len(keys[stack]), *times[stack])
    targets = []
    for index, case in enumerate(CASES):
        theirs, name = min((times[peer][index], peer.name) for peer in stores.peers)
        ratio = times[stores.ours][index] / theirs
        targets.append(Target(f"{case}, beside {name}", ratio, "at most", 1, "x"))
    workload = f"pages of {page:,} keys, one at a time, medians of {count} walks."
    return Report(workload, [table], targets)


def _key_of(number: int) -> str:
    """Folders have a fixed size, so that a page crosses as many of them in any size of bucket."""
    return f"{number // PAGE}/{number}.jpg"


def _walk(stack: Stack, keys: Sequence[str], start: int, page: int) -> tuple[float, float]:
    """Milliseconds for the page after `keys[start]`, and for a later one. Every key is checked."""
    times, position = [], {"start-after": keys[start]}
    for first in range(start + 1, start + 1 + (LATER_PAGES + 1) * page, page):
        query = {"list-type": "2", "max-keys": str(page), **position}
        began = time.perf_counter()
        body = signing.call(stack.port, "GET", f"/{BUCKET}", query)
        times.append((time.perf_counter() - began) * 1e3)
        reply = ElementTree.fromstring(body)
        if [it.text for it in reply.iterfind("{*}Contents/{*}Key")] != keys[first : first + page]:
            raise VoidRunError(f"{stack.name} listed the wrong keys after {keys[first - 1]}")
        position = {"continuation-token": reply.findtext("{*}NextContinuationToken", "")}
    return times[0], median(times[1:])
