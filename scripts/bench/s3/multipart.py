"""The memory of the proxy and the nodes during a multipart upload, at two sizes."""

import random
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from xml.etree import ElementTree

from ..client import exchange
from ..cluster import COPIES
from ..report import Report, Table, Target
from ..rig import Rig
from ..run import MIB, VoidRunError, say
from ..stack import Stack, take_peak_memory
from . import namespace, signing
from .stores import Thumbring, create_bucket

# The defaults of aws-cli and boto3.
PART_MIB, PARTS_AT_ONCE = 8, 10
# What counts as flat: ten times the bytes may take this much more memory in a process.
GROWTH_MIB = 32
SLOWEST_SECONDS = 900


def measure(rig: Rig) -> Report:
    namespace.enter()
    large = -(-rig.options.s3_multipart_mib // PART_MIB)
    small = max(1, large // 10)
    # The parts and the joined object are on the disks together.
    rig.sandbox.require_room(COPIES * (2 * large + small) * PART_MIB * MIB)
    stack = Thumbring(rig.sandbox, rig.options.binary, "multipart")
    stack.start(rig.options.cores)
    create_bucket(stack, "large")

    speeds = Table(["Object, MiB", "Parts, s", "Completion, s", "Download, s"])
    peaks: list[dict[str, float]] = []
    for parts in (small, large):
        say(f"uploading {parts * PART_MIB:,} MiB in parts")
        take_peak_memory(stack)
        speeds.add(parts * PART_MIB, *_up_and_down(stack, f"/large/{len(peaks)}.bin", parts))
        peaks.append({name: peak / MIB for name, peak in take_peak_memory(stack).items()})
    stack.stop()
    shutil.rmtree(stack.folder)

    memory = Table(["Process", *(f"Peak for {it * PART_MIB:,} MiB, MiB" for it in (small, large))])
    for name in sorted(peaks[0]):
        memory.add(name, peaks[0][name], peaks[1][name])
    growth = max(peaks[1][name] - peaks[0][name] for name in peaks[0])
    return Report(
        f"parts of {PART_MIB} MiB, {PARTS_AT_ONCE} at a time. Every byte is read back.",
        [memory, speeds],
        [Target("The most that a process's peak grows", growth, "at most", GROWTH_MIB, " MiB")],
    )


@cache
def _noise() -> bytes:
    return random.Random(0).randbytes(PART_MIB * MIB - 8)


def _part(number: int) -> bytes:
    return number.to_bytes(8) + _noise()


def _up_and_down(stack: Stack, path: str, parts: int) -> tuple[float, float, float]:
    created = ElementTree.fromstring(signing.call(stack.port, "POST", path, {"uploads": ""}))
    upload = {"uploadId": created.findtext("{*}UploadId", "")}

    def send(method: str, query: dict[str, str], body: bytes) -> tuple[str, bytes]:
        target, headers = signing.sign(stack.port, method, path, query, "UNSIGNED-PAYLOAD")
        with exchange(stack.port, method, target, body, headers, SLOWEST_SECONDS) as reply:
            return reply.headers.get("ETag", ""), reply.read()

    def send_part(number: int) -> str:
        etag, _ = send("PUT", {**upload, "partNumber": str(number)}, _part(number))
        return f"<Part><PartNumber>{number}</PartNumber><ETag>{etag}</ETag></Part>"

    numbers, began = range(1, parts + 1), time.monotonic()
    with ThreadPoolExecutor(PARTS_AT_ONCE) as pool:
        listed = "".join(pool.map(send_part, numbers))
    sent = time.monotonic()
    document = f"<CompleteMultipartUpload>{listed}</CompleteMultipartUpload>"
    # A slow completion gets a 200 at once, so its failure shows only in the body.
    if b"<Error>" in (outcome := send("POST", upload, document.encode())[1]):
        raise VoidRunError(f"the completion failed: {outcome.decode()}")
    completed = time.monotonic()
    target, headers = signing.sign(stack.port, "GET", path, {})
    with exchange(stack.port, "GET", target, None, headers, SLOWEST_SECONDS) as reply:
        if any(reply.read(PART_MIB * MIB) != _part(it) for it in numbers) or reply.read(1):
            raise VoidRunError(f"{stack.name} returned wrong bytes for the joined object")
    return sent - began, completed - sent, time.monotonic() - completed
