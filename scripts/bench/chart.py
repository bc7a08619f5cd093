"""The docs' chart: median requests a second, drawn as SVG from the saved JSON."""

import json
from collections.abc import Iterator
from html import escape
from pathlib import Path
from statistics import median

ROWS = ("cached", "caches", "uncached", "serial-reads", "uploads", "serial-uploads")
WIDTH, MARGIN, BARS_FROM, LONGEST_BAR, LINE = 720, 16, 180, 460, 22
OURS, THEIRS, INK = "#0b6bcb", "#9aa4af", "#1f2328"


def draw(results: Path) -> str:
    groups = list(_groups(results))
    fastest = max((rate for _, rates in groups for rate in rates.values()), default=1)
    y = MARGIN + 12
    shapes = [_text(MARGIN, y, "Requests a second; longer is better")]
    for title, rates in groups:
        y += LINE + 10
        shapes.append(_text(MARGIN, y, title, "bold"))
        for name, rate in rates.items():
            y += LINE
            length = round(LONGEST_BAR * rate / fastest)
            colour = OURS if name == "Thumbring" else THEIRS
            shapes += [
                _text(2 * MARGIN, y, name),
                f'<rect x="{BARS_FROM}" y="{y - 13}" width="{length}" height="16" '
                f'fill="{colour}"/>',
                _text(BARS_FROM + length + 6, y, f"{rate:,.0f}"),
            ]
    height = y + MARGIN
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
            f'viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" role="img">',
            "<title>Requests a second, Thumbring beside its peers</title>",
            # A ground of its own keeps it legible on a dark page.
            f'<rect width="{WIDTH}" height="{height}" fill="#fff"/>',
            *shapes,
            "</svg>\n",
        ]
    )


def _groups(results: Path) -> Iterator[tuple[str, dict[str, float]]]:
    for row in ROWS:
        saved = results / f"{row}.json"
        if not saved.exists() or not (report := json.loads(saved.read_bytes())["report"]):
            continue
        for title, stacks in report["rounds"].items():
            yield title, {name: median(r["per_second"] for r in stacks[name]) for name in stacks}


def _text(x: int, y: int, words: str, weight: str = "normal") -> str:
    return f'<text x="{x}" y="{y}" fill="{INK}" font-weight="{weight}">{escape(words)}</text>'
