"""Resizing photos, beside libvips and NGINX's image_filter, and what that costs plain reads."""

import os
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from statistics import mean, median
from threading import Event

from . import rounds, wrk
from .client import call
from .cluster import ProxySettings
from .nginx import NginxFilter
from .report import Report, Table, Target
from .rig import Rig, cache_for_all
from .run import KIB, MIB, VoidRunError, say
from .stack import Stack
from .vips import Vips
from .wrk import Load, Round

SIDES = (150, 512, 1080)
QUALITY = 80
OURS, VIPS, FILTER = "Thumbring", "libvips", "NGINX image_filter"
RATIOS = {VIPS: 1.2, FILTER: 2.0}
# What counts as marginally worse than libvips.
MOST_DECIBELS_LOST = 0.5
MOST_SIZE = 1.05
AS_FAST = 0.95
FLOOD_CLIENTS = 16

# Makes the result for a photo's number. Each thread has its own.
Renderer = Callable[[int], bytes]


def resizes(rig: Rig) -> Report:
    photos, vips, cores = read_photos(rig), Vips(), rig.server_cores
    # Nothing is cached, so each request also fetches its original from a node.
    # Each client has its own copies, or two could share a render.
    copies = photos * 2 * len(cores)
    start_with(rig, copies, ProxySettings(render={"any_size": True, "disk": 0}))
    nginx = NginxFilter(rig.sandbox, copies, QUALITY)
    nginx.start(cores)
    columns = ["Fitted into", "Stack", "A second", "Thumbring's ratio, x", "PSNR, dB", "KiB"]
    table, targets = Table(columns), []

    @contextmanager
    def renderer(name: str, side: int) -> Iterator[Renderer]:
        if name == VIPS:
            os.sched_setaffinity(0, cores)
            yield lambda number: vips.thumbnail(copies[number], side, QUALITY)
        else:
            with _client(rig, rig.cluster if name == OURS else nginx, side) as render:
                yield render

    def rate(name: str, side: int, wanted: Sequence[bytes]) -> float:
        """Whole passes over the photos, so that no stack gets the easier ones."""
        # A server needs a request waiting to stay busy, and libvips does not.
        threads = len(cores) * (1 if name == VIPS else 2)

        def work(thread: int) -> int:
            done = 0
            with renderer(name, side) as render:
                while done % len(photos) or time.monotonic() < began + rig.options.seconds:
                    number = done % len(photos)
                    if render(thread * len(photos) + number) != wanted[number]:
                        raise VoidRunError(f"{name} gave two results for photo {number}")
                    done += 1
            return done

        began = time.monotonic()
        with ThreadPoolExecutor(threads) as pool:
            return sum(pool.map(work, range(threads))) / (time.monotonic() - began)

    def each(name: str, side: int) -> list[bytes]:
        with renderer(name, side) as render:
            return [render(number) for number in range(len(photos))]

    for side in SIDES:
        # On a thread of its own, since a renderer sets its thread's cores.
        with ThreadPoolExecutor(1) as pool:
            made = {name: pool.submit(each, name, side).result() for name in (OURS, *RATIOS)}
        rates: dict[str, list[float]] = {name: [] for name in made}
        for number in range(rig.options.slow_rounds):
            for name in reversed(made) if number % 2 else made:
                rates[name].append(rate(name, side, made[name]))
                say(f"into {side}, {name}: {rates[name][-1]:.1f} a second")
        psnr = {name: mean(map(vips.similarity, photos, made[name])) for name in made}
        size = {name: mean(map(len, made[name])) / KIB for name in made}
        for name in made:
            ratio = median(rates[OURS]) / median(rates[name])
            table.add(side, name, median(rates[name]), ratio, psnr[name], size[name])
            if name in RATIOS:
                targets.append(
                    Target(f"{side}: beside {name}", ratio, "at least", RATIOS[name], "x")
                )
        lost, larger = psnr[VIPS] - psnr[OURS], size[OURS] / size[VIPS]
        targets.append(
            Target(f"{side}: PSNR below {VIPS}", lost, "at most", MOST_DECIBELS_LOST, " dB")
        )
        targets.append(Target(f"{side}: size beside {VIPS}", larger, "at most", MOST_SIZE, "x"))
    nginx.stop()
    workload = f"{len(photos)} photos, JPEG of quality {QUALITY}, "
    return Report(f"{workload}medians of {rig.options.slow_rounds} rounds.", [table], targets)


def cached(rig: Rig) -> Report:
    """The originals are the variants' own bytes, uploaded again."""
    photos, cluster = read_photos(rig), rig.cluster
    start_with(rig, photos, ProxySettings(256 * MIB, render={"any_size": True}))
    lists: dict[str, dict[str, bytes]] = {"Cached variants": {}, "Cached originals": {}}
    for number in range(len(photos)):
        variant, copy = _target(number, SIDES[1]), f"/copies/{number}.jpg"
        body = call(cluster.port, "GET", variant)
        call(cluster.port, "PUT", copy, body, cluster.upload_headers)
        lists["Cached variants"][variant] = lists["Cached originals"][copy] = body
    done: dict[str, list[Round]] = {name: [] for name in lists}
    for number in range(rig.options.rounds):
        for name in reversed(lists) if number % 2 else lists:
            done[name].append(
                wrk.read_these(cluster, lists[name], rig.wrk_core, rig.options.seconds)
            )
    ratio = rounds.ratio(*done.values())
    return Report(
        f"{len(photos)} pictures of {SIDES[1]} pixels, medians of {rig.options.rounds} rounds.",
        [rounds.table("Reads", done)],
        [Target("Cached variants beside cached originals", ratio, "at least", AS_FAST, "x")],
    )


def flood(rig: Rig) -> Report:
    photos, cluster = read_photos(rig), rig.cluster
    start_with(rig, photos, ProxySettings(cache_for_all(rig.files), render={"any_size": True}))
    for _ in range(2):
        wrk.read_each(cluster, rig.files, rig.wrk_core)
    load = Load(rig.files, "random", rate=rig.fixed_rate([cluster]))
    # Each size is asked for once, so every request is a render.
    sizes, stop = iter(range(10**9)), Event()

    def render_until_stopped() -> int:
        count = 0
        while not stop.is_set():
            side, number = divmod(next(sizes), len(photos))
            call(cluster.port, "GET", _target(number, SIDES[1] + side))
            count += 1
        return count

    done: dict[str, list[Round]] = {"Alone": [], "Under a flood of renders": []}
    rates = []
    for _ in range(rig.options.rounds):
        done["Alone"].append(rig.read_round(cluster, load))
        stop.clear()
        began = time.monotonic()
        with ThreadPoolExecutor(FLOOD_CLIENTS) as pool:
            counts: list[Future[int]] = [
                pool.submit(render_until_stopped) for _ in range(FLOOD_CLIENTS)
            ]
            try:
                done["Under a flood of renders"].append(rig.read_round(cluster, load))
            finally:
                stop.set()
        rates.append(sum(count.result() for count in counts) / (time.monotonic() - began))
    workload = f"Cached reads at {load.rate:,} a second, medians of {rig.options.rounds} rounds."
    note = f" The flood is {FLOOD_CLIENTS} clients, who got {median(rates):.0f} renders a second."
    return Report(workload + note, [rounds.table("Reads", done)], [])


def read_photos(rig: Rig) -> list[bytes]:
    photos = [path.read_bytes() for path in sorted(rig.options.photos.glob("*.jpg"))]
    if not photos:
        raise VoidRunError(f"there is no .jpg file in {rig.options.photos}: pass --photos")
    return photos


def start_with(rig: Rig, photos: Sequence[bytes], settings: ProxySettings) -> None:
    cluster = rig.cluster
    rig.for_reads([cluster])
    cluster.set_proxy(settings)
    for number, photo in enumerate(photos):
        call(cluster.port, "PUT", f"/photos/{number}.jpg", photo, cluster.upload_headers)


def _target(number: int, side: int) -> str:
    return f"/photos/{number}.jpg?w={side}&h={side}&q={QUALITY}"


@contextmanager
def _client(rig: Rig, stack: Stack, side: int) -> Iterator[Renderer]:
    os.sched_setaffinity(0, rig.wrk_core)
    with closing(HTTPConnection("127.0.0.1", stack.port, timeout=60)) as connection:

        def render(number: int) -> bytes:
            connection.request("GET", _target(number, side))
            reply = connection.getresponse()
            body = reply.read()
            if reply.status != 200 or reply.getheader("X-Cache") == "HIT":
                raise VoidRunError(f"{stack.name} did not render: {reply.status} {body[:100]!r}")
            return body

        yield render
