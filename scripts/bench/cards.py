"""Drawing cards beside ImageMagick, and what one tenant's flood costs another."""

import itertools
import os
import shlex
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median, quantiles
from threading import Event, get_ident
from urllib.parse import urlencode

from .client import call
from .cluster import ProxySettings
from .magick import Magick
from .pictures import FLOOD_CLIENTS, OURS, QUALITY, read_photos, start_with
from .report import Report, Table, Target
from .rig import Rig
from .run import KIB, VoidRunError, say
from .vips import Vips

PEER = "ImageMagick"
FONT = Path("/usr/share/fonts/truetype/dejavu/DejaVuSans.ttf")
NAME = "Waterproof walking boots with a padded collar"
RATIO = 3.0
# Text is not placed to the same pixel, so this shows only that both drew the same card.
LEAST_DECIBELS = 18
QUIET_RENDERS = 100
MOST_SLOWDOWN = 3.0

# Draws the card of a photo's number and a price.
Drawer = Callable[[int, int], bytes]


def rate(rig: Rig) -> Report:
    photos, cores = read_photos(rig), rig.server_cores
    magick, folder = Magick(), rig.sandbox.folder("cards")
    _start(rig, photos, magick, folder)
    for number, photo in enumerate(photos):
        (folder / f"{number}.jpg").write_bytes(photo)
    corners = "-size 960x700 xc:black -fill white -draw 'roundrectangle 0,0 959,699 40,40'"
    magick.convert([*shlex.split(corners), "-depth", "8", str(folder / "corners.pgm")])

    def ours(number: int, price: int) -> bytes:
        os.sched_setaffinity(0, rig.wrk_core)
        return _card(rig, f"photos/{number}.jpg", "card", price)

    def theirs(number: int, price: int) -> bytes:
        os.sched_setaffinity(0, cores)
        result = folder / f"result-{get_ident()}.jpg"
        magick.convert([*_command(folder, number, price), str(result)])
        return result.read_bytes()

    drawers: dict[str, Drawer] = {OURS: ours, PEER: theirs}
    # On a thread of its own, since a drawer sets its thread's cores.
    with ThreadPoolExecutor(1) as pool:
        made = {
            name: list(pool.map(draw, range(len(photos)), itertools.repeat(0)))
            for name, draw in drawers.items()
        }
    likeness = min(map(Vips().similarity, made[PEER], made[OURS]))
    if likeness < LEAST_DECIBELS:
        raise VoidRunError(f"the two cards differ: {likeness:.1f} dB")

    # Each price is asked for once, so every request is a render.
    prices = itertools.count(1)

    def passes(draw: Drawer, until: float) -> int:
        done = 0
        while done % len(photos) or time.monotonic() < until:
            draw(done % len(photos), next(prices))
            done += 1
        return done

    rates: dict[str, list[float]] = {name: [] for name in drawers}
    for number in range(rig.options.rounds):
        for name in reversed(drawers) if number % 2 else drawers:
            # A server needs a request waiting to stay busy, and ImageMagick does not.
            threads, began = len(cores) * (2 if name == OURS else 1), time.monotonic()
            with ThreadPoolExecutor(threads) as pool:
                ends = [began + rig.options.seconds] * threads
                done = sum(pool.map(passes, [drawers[name]] * threads, ends))
            rates[name].append(done / (time.monotonic() - began))
            say(f"cards, {name}: {rates[name][-1]:.1f} a second")
    table = Table(["Stack", "Cards a second", "Slowest round", "Fastest round", "KiB"])
    for name, each in rates.items():
        size = sum(map(len, made[name])) / len(photos) / KIB
        table.add(name, median(each), min(each), max(each), size)
    ratio = median(rates[OURS]) / median(rates[PEER])
    return Report(
        f"1080 x 1080 with five layers, from {len(photos)} photos, medians of "
        f"{rig.options.rounds} rounds. The least alike pair has a PSNR of {likeness:.1f} dB.",
        [table],
        [Target(f"Cards beside {PEER}", ratio, "at least", RATIO, "x")],
    )


def fairness(rig: Rig) -> Report:
    photos, cluster = read_photos(rig), rig.cluster
    _start(rig, photos, Magick(), rig.sandbox.folder("tenants"))
    cluster.put_template("heavy", _template(scale=2))
    prices, stop = itertools.count(), Event()
    call(cluster.port, "PUT", "/quiet/0.jpg", photos[0], cluster.upload_headers)

    def quiet() -> list[float]:
        """With pauses, in which the flood takes the whole pool again."""
        times = []
        for number in range(QUIET_RENDERS):
            time.sleep(0.01 * (number % 8))
            began = time.monotonic()
            _card(rig, "quiet/0.jpg", "card", next(prices))
            times.append(1000 * (time.monotonic() - began))
        return times

    def flood(template: str) -> int:
        done = 0
        while not stop.is_set():
            done, price = done + 1, next(prices)
            _card(rig, f"photos/{price % len(photos)}.jpg", template, price)
        return done

    floods = {"Alone": "", "Beside the same card": "card", "Beside one of 4x the pixels": "heavy"}
    times: dict[str, list[float]] = {name: [] for name in floods}
    flooded: dict[str, list[float]] = {name: [] for name in floods}
    for _ in range(rig.options.slow_rounds):
        for name, template in floods.items():
            stop.clear()
            began = time.monotonic()
            with ThreadPoolExecutor(FLOOD_CLIENTS) as pool:
                counts = pool.map(flood, [template] * FLOOD_CLIENTS if template else [])
                try:
                    times[name] += quiet()
                finally:
                    stop.set()
                flooded[name].append(sum(counts) / (time.monotonic() - began))
            say(f"{name}: median {median(times[name]):.0f} ms")

    p99 = {name: quantiles(each, n=100)[-1] for name, each in times.items()}
    table, targets = Table(["The quiet tenant", "p50, ms", "p99, ms", "Flood's cards a second"]), []
    for name, template in floods.items():
        table.add(name, median(times[name]), p99[name], median(flooded[name]))
        if template:
            slowdown = p99[name] / p99["Alone"]
            targets.append(Target(f"p99 {name.lower()}", slowdown, "at most", MOST_SLOWDOWN, "x"))
    count = len(times["Alone"])
    workload = f"{count} cards, one at a time. The flood is {FLOOD_CLIENTS} clients of one tenant."
    return Report(workload, [table], targets)


def _start(rig: Rig, photos: Sequence[bytes], magick: Magick, folder: Path) -> None:
    """Nothing is cached, so each card also fetches its template, photo and logo from nodes."""
    cluster, logo = rig.cluster, folder / "logo.png"
    start_with(rig, photos, ProxySettings(render={"any_size": True, "disk": 0}))
    disc = "-size 400x400 xc:none -fill teal -draw 'circle 200,200 200,4'"
    magick.convert([*shlex.split(disc), f"PNG32:{logo}"])
    call(cluster.port, "PUT", "/logo.png", logo.read_bytes(), cluster.upload_headers)
    cluster.put_template("card", _template(scale=1))


def _card(rig: Rig, key: str, template: str, price: int) -> bytes:
    query = urlencode({"template": template, "name": NAME, "price": price, "q": QUALITY})
    card = call(rig.cluster.port, "GET", f"/{key}?{query}")
    if not (card.startswith(b"\xff\xd8") and card.endswith(b"\xff\xd9")):
        raise VoidRunError(f"the card of {key} is not a whole JPEG")
    return card


def _template(scale: int) -> dict[str, object]:
    def box(*sides: int) -> list[int]:
        return [scale * side for side in sides]

    return {
        "canvas": {"width": 1080 * scale, "height": 1080 * scale},
        "variables": {"name": None, "price": None},
        "layers": [
            {"picture": "requested", "box": box(60, 60, 960, 700), "fit": "cover", "radius": 40},
            {"picture": "/logo.png", "box": box(860, 860, 160, 160)},
            {"rectangle": "crimson", "box": box(680, 110, 500, 80), "rotate": 45, "opacity": 0.9},
            {"text": "{name}", "box": box(60, 790, 780, 140), "size": 52 * scale},
            {"text": "${price}", "box": box(60, 940, 780, 100), "size": 80 * scale},
        ],
    }


def _command(folder: Path, number: int, price: int) -> list[str]:
    """The same card. Its corners' mask is made beforehand, and its text need not shrink."""
    at = shlex.quote(str(folder))
    return shlex.split(f"""
        -size 1080x1080 xc:white -alpha off
        ( -define jpeg:size=1920x1400 {at}/{number}.jpg -auto-orient -resize 960x700^
          -gravity center -extent 960x700 {at}/corners.pgm -alpha off
          -compose CopyOpacity -composite )
        -gravity northwest -compose Over -geometry +60+60 -composite
        ( {at}/logo.png -resize 160x160 ) -geometry +860+860 -composite
        -fill rgba(220,20,60,0.9) -draw 'translate 930,150 rotate 45 rectangle -250,-40 250,40'
        -fill black -font {FONT}
        ( -background none -pointsize 52 -size 780x140 'caption:{NAME}' )
        -geometry +60+790 -composite
        -pointsize 80 -annotate +60+941 '${price}'
        -strip -sampling-factor 2x2 -quality {QUALITY}
    """)
